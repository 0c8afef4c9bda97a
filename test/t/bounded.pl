# The scripts of test/bounded keep the server within its limit; its README has the format.
use strict;
use warnings;

use AsetAlt::Script;
use Test::More;

check_scripts('test/bounded');
done_testing();
