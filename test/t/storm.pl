# A storm in 1 GB, where the limit is about 440 MB and the sessions take a third of it.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Storm;
use Test::More;

storm(1024 * $MB);
done_testing();
