# The scripts of test/finish, which stock finishes at its defaults, finish at a large work_mem.
use strict;
use warnings;

use AsetAlt::Script;
use Test::More;

check_scripts('test/finish');
done_testing();
