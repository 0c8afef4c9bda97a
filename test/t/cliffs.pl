# The scripts of test/cliffs fit in memory, and spill makes them write no more to disk.
use strict;
use warnings;

use AsetAlt::Script;
use Test::More;

# That one can lose only time, which the benchmark judges.
check_scripts('test/cliffs', fits => 1, except => 'fetch_by_row');
done_testing();
