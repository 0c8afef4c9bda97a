# Generated joins, sorts, aggregates and windows give stock's answers under random
# small limits.  SPILL_SEED and SPILL_QUERIES choose others, and more.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Spill;
use Test::More;

my $queries = $ENV{SPILL_QUERIES} // 60;
my $node = start_spill_node('parallel_setup_cost = 0', 'parallel_tuple_cost = 0', 'min_parallel_table_scan_size = 0');
my $admin = session($node, <<'SQL');
CREATE UNLOGGED TABLE t AS
SELECT i AS id, abs(hashint4(i) % 20000) AS k, md5(i::text) || repeat('t', abs(hashint4(-i) % 200)) AS v FROM generate_series(1, 30000) i;
CREATE FUNCTION rows_of(query text) RETURNS SETOF t STABLE LANGUAGE plpgsql AS $$ BEGIN RETURN QUERY EXECUTE query; END $$;
SQL
$admin->value('VACUUM ANALYZE t');
srand($ENV{SPILL_SEED} // 1);

sub pick { return $_[ rand @_ ]; }

# Each gives the columns of t, with a unique id and about as many rows as it gets.
my @operators = (
	sub { "SELECT * FROM ($_[0]) a ORDER BY " . pick('v', 'k, v', 'k DESC') . ' OFFSET 0' },
	sub { "SELECT * FROM ($_[0]) a ORDER BY v, id LIMIT " . (5000 + int rand 25000) },
	sub { "SELECT a.id, coalesce(b.k, a.k) AS k, greatest(a.v, b.v) AS v FROM ($_[0]) a " . pick('JOIN', 'LEFT JOIN') . " ($_[1]) b ON b.id = a.k" },
	sub { "SELECT id, coalesce(a.k, b.k) AS k, least(a.v, b.v) AS v FROM ($_[0]) a FULL JOIN ($_[1]) b USING (id)" },
	sub { "SELECT * FROM ($_[0]) a WHERE " . pick('', 'NOT') . " EXISTS (SELECT FROM ($_[1]) b WHERE b.k = a.id AND b.v <> a.v)" },
	sub { "SELECT min(id) AS id, k, max(v) AS v FROM ($_[0]) a GROUP BY k" },
	sub { "SELECT min(id) AS id, count(DISTINCT v)::int + min(k) AS k, max(v) AS v FROM ($_[0]) a GROUP BY id / 2" },
	sub { "SELECT 2 * min(id) + grouping(v) AS id, min(k) AS k, max(v) AS v FROM ($_[0]) a GROUP BY GROUPING SETS (v, k)" },
	sub { "SELECT id, (rank() OVER (ORDER BY v))::int AS k, v FROM ($_[0]) a" },
	sub { "SELECT id, k, max(v) OVER (PARTITION BY k % " . pick(2, 5000) . ") AS v FROM ($_[0]) a" },
	sub { "SELECT id, k, coalesce(lag(v, 3) OVER (ORDER BY id), v) AS v FROM ($_[0]) a" },
	sub { "WITH c AS MATERIALIZED ($_[0]) SELECT * FROM c WHERE id % 2 = 0 UNION ALL SELECT * FROM c WHERE id % 2 <> 0" },
	sub { "SELECT * FROM rows_of('" . ($_[0] =~ s/'/''/gr) . "')" });

sub generate
{
	my ($depth) = @_;
	return $depth == 0 ? 'SELECT * FROM t' : pick(@operators)->(generate($depth - 1), generate(int rand $depth));
}

my $spills = 0;
for my $number (1 .. $queries)
{
	my $sql = 'SELECT count(*), sum(hashtext(s::text)) FROM (' . generate(1 + int rand 3) . ') s';
	my $workers = pick(0, 0, 0, 2);
	my ($limit, $base_kb) = @{ pick([ statement_limit => 3072 * ($workers + 1) ], [ backend_limit => 5120 ]) };
	my @planner = ('SET enable_nestloop = off', "SET max_parallel_workers_per_gather = $workers",
		'SET enable_' . pick(qw(sort hashagg hashjoin mergejoin memoize)) . ' = off');
	my @limits = ('SET aset_alt.spill = on', 'SET aset_alt.allocator = ' . pick(qw(alt alt classic stock)),
		"SET aset_alt.$limit = " . ($base_kb + int rand 8192));

	# The test mode shrinks the consumers by itself, and further than any limit would.
	pop @limits if $ENV{PRESSURE};

	my $expected = session($node, 'SET aset_alt.allocator = stock', 'SET aset_alt.spill = off', @planner)->value($sql);
	my $s = session($node, @planner, @limits);
	my $result = $s->simple($sql);
	is("$result->{message}@{ $result->{rows} }", $expected, "query $number") or diag join ";\n", @planner, @limits, $sql, $result->{detail} // ();
	$spills++ if $s->value('SELECT spilled_bytes FROM aset_alt.last_statement()') > 0;
}
cmp_ok($spills, '>', $queries / 2, 'most of them spilled');

no_crash($node);
done_testing();
