# A storm in 1.75 GB, where every case that finishes alone in storm.pl needs less than half.
# The clients have priorities, and some are in groups.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Storm;
use Test::More;

storm(1792 * $MB, ranked => 1);
done_testing();
