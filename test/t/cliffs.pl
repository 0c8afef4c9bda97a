# The scripts of test/cliffs fit in memory, and spill makes them write no more to disk.
use strict;
use warnings;

use AsetAlt::Script;
use Test::More;

check_scripts('test/cliffs', fits => 1);
done_testing();
