# A hash table takes no buckets that would not fit, at its start or by doubling.
#
# Narrow rows are the hard case, since the buckets are then much of the table.  Large
# tables are too, since collisions make them double long before they are full.  Each
# case runs under several limits, so that one of them falls just short of a doubling.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Spill;
use Test::More;

my $ROWS = 1_500_000;
my $node = start_spill_node('enable_sort = off', 'enable_hashjoin = off', 'enable_mergejoin = off');

# The planner expects far too few distinct values of numbers, and far too many of repeated.
$node->safe_psql('postgres', <<"SQL");
CREATE UNLOGGED TABLE numbers AS SELECT generate_series(1, $ROWS) AS n;
ALTER TABLE numbers ALTER n SET (n_distinct = 100);
CREATE UNLOGGED TABLE repeated AS SELECT n % 100 AS n FROM numbers;
ALTER TABLE repeated ALTER n SET (n_distinct = 400000);
CREATE UNLOGGED TABLE keyed AS SELECT generate_series(1, 10000) AS n;
ALTER TABLE keyed ADD PRIMARY KEY (n);
VACUUM ANALYZE;
SQL

# Each case has the nodes that its plan must have, its query and its number of rows.
my %cases = (
	'a hash aggregate' => [ 'HashAggregate', 'SELECT n FROM numbers GROUP BY n', $ROWS ],
	'two large grouping sets' => [ 'HashAggregate', 'SELECT n FROM numbers GROUP BY GROUPING SETS (n, -n)', 2 * $ROWS ],
	'a large and a smaller one' => [ 'HashAggregate', 'SELECT n FROM numbers GROUP BY GROUPING SETS (n, n / 4)', 1.25 * $ROWS + 1 ],
	'a Memoize cache' => [ 'Memoize', 'SELECT keyed.ctid FROM numbers LEFT JOIN keyed USING (n)', $ROWS ],
	'two caches' => [ 'Memoize.*Memoize', 'SELECT a.ctid, b.ctid FROM numbers LEFT JOIN keyed a USING (n) LEFT JOIN keyed b USING (n)', $ROWS ],
	'an aggregate over a cache' => [ 'HashAggregate.*Memoize', 'SELECT n, max(keyed.ctid) FROM numbers LEFT JOIN keyed USING (n) GROUP BY n', $ROWS ],
	'aggregates in a row' => [ 'HashAggregate.*HashAggregate', 'SELECT -n FROM (SELECT n FROM numbers GROUP BY n) g GROUP BY 1', $ROWS ],
	'caches that are expected to be large' => [ '(Memoize.*){6}',
		'SELECT ' . join(', ', map { "k$_.ctid" } 1 .. 6) . ' FROM repeated' . join('', map { " LEFT JOIN keyed k$_ USING (n)" } 1 .. 6), $ROWS ]);

for my $name (sort keys %cases)
{
	my ($plan, $query, $rows) = @{ $cases{$name} };
	my $count = "SELECT count(*) FROM ($query OFFSET 0) s WHERE s::text <> ''";

	like($node->safe_psql('postgres', "EXPLAIN $count"), qr/$plan/s, "the plan has $name");
	for my $megabytes (28, 40, 48, 68)
	{
		spills_within($node, "$name in $megabytes MB", "$count;\n", "$rows\n", $megabytes, "SET aset_alt.statement_limit = '${megabytes}MB'");
	}
}

no_crash($node);
done_testing();
