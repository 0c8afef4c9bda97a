# Hash tables keep within their allowances, and take no buckets that would not fit.
#
# Narrow rows are the hard case, since the buckets are then much of the table.  Large
# tables are too, since collisions make them double long before they are full.  The
# limits fall just short of a doubling, on one version of the server or another.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Spill;
use Test::More;

my $ROWS = 1_500_000;
my $node = start_spill_node('enable_sort = off', 'enable_mergejoin = off', 'jit = off');

# The planner expects far too few distinct values of numbers, and far too many of repeated.
# It is right about counted, except under a condition such as n + 0 = n.  The hash values of
# lopsided put most of its rows into a join's last batch.
$node->safe_psql('postgres', <<"SQL");
CREATE UNLOGGED TABLE numbers AS SELECT generate_series(1, $ROWS) AS n;
ALTER TABLE numbers ALTER n SET (n_distinct = 100);
CREATE UNLOGGED TABLE repeated AS SELECT n % 100 AS n FROM numbers;
ALTER TABLE repeated ALTER n SET (n_distinct = 400000);
CREATE UNLOGGED TABLE counted AS TABLE numbers;
CREATE UNLOGGED TABLE lopsided AS SELECT n, repeat('x', 200) AS filler FROM (SELECT n FROM numbers WHERE n <= 150000
  UNION ALL SELECT n FROM numbers, generate_series(1, 5) WHERE (hashint4(n) >> 15) & 31 = 31) s;
CREATE UNLOGGED TABLE keyed AS SELECT generate_series(1, 10000) AS n;
ALTER TABLE keyed ADD PRIMARY KEY (n);
VACUUM ANALYZE;
SQL

my $underestimated = '(SELECT n FROM counted WHERE n + 0 = n)';

# The additions make this costly enough to be cached.
my $growing = 'CASE WHEN n <= 200000 THEN 1000 WHEN n <= 300000 THEN 2000 ELSE 4000 END' . ' + 0' x 6;

# Each case has the nodes that its plan must have, its query, its number of rows, and its limits in megabytes.
my %cases = (
	'a hash aggregate' => [ 'HashAggregate', 'SELECT n FROM numbers GROUP BY n', $ROWS, 28, 34, 40, 48, 68 ],
	'two large grouping sets' => [ 'HashAggregate', 'SELECT n FROM numbers GROUP BY GROUPING SETS (n, -n)', 2 * $ROWS, 28, 48, 68 ],
	'a large and a smaller one' => [ 'HashAggregate', 'SELECT n FROM numbers GROUP BY GROUPING SETS (n, n / 4)', 1.25 * $ROWS + 1, 28, 40 ],
	'aggregates in a row' => [ 'HashAggregate.*HashAggregate', 'SELECT -n FROM (SELECT n FROM numbers GROUP BY n) g GROUP BY 1', $ROWS, 40, 68 ],
	'a Memoize cache' => [ 'Memoize', 'SELECT keyed.ctid FROM numbers LEFT JOIN keyed USING (n)', $ROWS, 28, 48 ],
	'two caches' => [ 'Memoize.*Memoize', 'SELECT a.ctid, b.ctid FROM numbers LEFT JOIN keyed a USING (n) LEFT JOIN keyed b USING (n)', $ROWS, 28 ],
	'an aggregate over a cache' =>
	  [ 'HashAggregate.*Memoize', 'SELECT n, max(keyed.ctid) FROM numbers LEFT JOIN keyed USING (n) GROUP BY n', $ROWS, 48 ],
	'caches that are expected to be large' => [ '(Memoize.*){6}',
		'SELECT ' . join(', ', map { "k$_.ctid" } 1 .. 6) . ' FROM repeated' . join('', map { " LEFT JOIN keyed k$_ USING (n)" } 1 .. 6), $ROWS, 40 ],
	'a cache whose entries grow' =>
	  [ 'Memoize', "SELECT length(t) FROM numbers, LATERAL (SELECT repeat('x', $growing) t OFFSET 0) l WHERE n <= 360000", 360000, 52, 64 ],
	'a hash join' => [ 'Hash Join', 'SELECT FROM counted a JOIN counted b USING (n)', $ROWS, 27, 28, 56 ],
	'a join with a large last batch' => [ 'Hash Join', 'SELECT length(filler) FROM counted JOIN (SELECT * FROM lopsided WHERE n + 0 = n) l USING (n)',
		$node->safe_psql('postgres', 'SELECT count(*) FROM lopsided'), 28 ],
	'a join that gets its rows batch by batch' =>
	  [ 'Hash Join.*Hash Join', "SELECT FROM counted a JOIN $underestimated b USING (n) JOIN $underestimated c USING (n)", $ROWS, 24, 48 ]);

for my $name (sort keys %cases)
{
	my ($plan, $query, $rows, @limits) = @{ $cases{$name} };
	my $joins = 'SET enable_hashjoin = ' . ($plan =~ /Hash Join/ ? 'on' : 'off');
	my $count = "SELECT count(*) FROM ($query OFFSET 0) s WHERE s::text <> ''";

	like($node->safe_psql('postgres', "$joins; EXPLAIN $count"), qr/$plan/s, "the plan has $name");
	spills_within($node, "$name in $_ MB", "$count;\n", "$rows\n", $_, $joins, "SET aset_alt.statement_limit = '${_}MB'") for @limits;
}

# The tables of grouping sets double one at a time, so they need room for only the largest jump.
my $sets = 'SELECT count(*) FROM (SELECT FROM numbers WHERE n <= 270000 GROUP BY GROUPING SETS (n, -n, n / 2, n / 3)) s';
my $twice = 2 + int(2 * session($node, $sets)->value('SELECT peak_bytes FROM aset_alt.last_statement()') / $MB);
my $run = spills_within($node, 'four grouping sets', "$sets;\n", "765002\n", $twice, "SET aset_alt.statement_limit = '${twice}MB'");
is($run->{spilled}, 0, 'and below half of their room they stay in memory');

no_crash($node);
done_testing();
