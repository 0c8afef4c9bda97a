# Everything that can use the disk does so before a limit is reached.  Each case
# is refused without aset_alt.spill, and gives stock's answer with it.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Case;
use AsetAlt::Spill;
use Test::More;

my $node = start_spill_node('parallel_setup_cost = 0', 'parallel_tuple_cost = 0');
my $admin = session($node, <<'SQL');
CREATE UNLOGGED TABLE t AS
SELECT i AS id, (hashint4(i) & 2147483647) % 110000 AS k, md5(i::text) || repeat('t', (hashint4(-i) & 2147483647) % 280) AS v
FROM generate_series(1, 150000) i;
CREATE UNLOGGED TABLE keyed AS TABLE t;
ALTER TABLE keyed ADD PRIMARY KEY (id);
CREATE UNLOGGED TABLE lookups AS SELECT k AS id FROM t;
ALTER TABLE lookups ALTER id SET (n_distinct = 100);
CREATE TABLE parted (LIKE t) PARTITION BY HASH (id);
DO $$ BEGIN FOR i IN 0..49 LOOP
  EXECUTE format('CREATE UNLOGGED TABLE part%s PARTITION OF parted FOR VALUES WITH (MODULUS 50, REMAINDER %1$s)', i);
END LOOP; END $$;
INSERT INTO parted TABLE t;
CREATE UNLOGGED TABLE buckets AS SELECT k % 300 AS k, v FROM t;
CREATE UNLOGGED TABLE copy (LIKE t);

CREATE FUNCTION by_next() RETURNS SETOF t LANGUAGE plpgsql AS $$
DECLARE r t; BEGIN FOR r IN SELECT * FROM t WHERE id % 3 > 0 ORDER BY v LOOP RETURN NEXT r; END LOOP; END $$;
CREATE FUNCTION by_query(n int) RETURNS SETOF t LANGUAGE plpgsql AS $$
BEGIN RETURN QUERY SELECT * FROM t WHERE id % n = 0 ORDER BY v; END $$;
CREATE FUNCTION by_sql() RETURNS SETOF t VOLATILE LANGUAGE sql AS 'SELECT * FROM t ORDER BY v';
CREATE FUNCTION nested(depth int) RETURNS SETOF t LANGUAGE plpgsql AS $$
BEGIN
  RETURN QUERY SELECT * FROM t WHERE id % 5 = depth;
  IF depth > 0 THEN RETURN QUERY SELECT * FROM nested(depth - 1); END IF;
END $$;
CREATE FUNCTION generous() RETURNS text SET work_mem = '2GB' LANGUAGE plpgsql AS $$
BEGIN RETURN (SELECT sum(hashtext(v) / n) || current_setting('work_mem') FROM (SELECT v, row_number() OVER (ORDER BY v) n FROM t) s); END $$;
CREATE FUNCTION collect() RETURNS int LANGUAGE plpgsql AS $$
DECLARE a text[]; r record;
BEGIN
  FOR r IN SELECT v FROM t WHERE id <= 80000 ORDER BY v LOOP a := a || left(r.v, 40); END LOOP;
  RETURN cardinality(a);
END $$;
CREATE FUNCTION count_both() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN ASSERT (SELECT sum(length(v)) FROM old_rows) = (SELECT sum(length(v)) FROM new_rows); RETURN NULL; END $$;
CREATE TRIGGER count_both AFTER UPDATE ON copy REFERENCING OLD TABLE old_rows NEW TABLE new_rows EXECUTE FUNCTION count_both();
SQL
$admin->value('VACUUM ANALYZE');

sub digest { return "SELECT count(*), sum(hashtext(s::text)) FROM ($_[0] OFFSET 0) s"; }
my $sort = digest('SELECT v, row_number() OVER (ORDER BY v) FROM t');
my $hash_join = digest('SELECT a.v, b.v FROM t a JOIN t b ON a.id = b.k');
my $parallel = 'SET max_parallel_workers_per_gather = 2';
my $big_union = join ' UNION ALL ', map { "SELECT * FROM c$_" } 1 .. 6;

my %cases = (
	'a sort' => [$sort],
	'a sort of numbers' => [ digest('SELECT hashint4(generate_series(1, 1200000)) ORDER BY 1') ],
	'a sort with a large LIMIT' => [ digest('(SELECT * FROM t ORDER BY v LIMIT 100000)') ],
	'an incremental sort' => [ digest('SELECT * FROM (SELECT id / 100000 AS g, v FROM t ORDER BY 1 OFFSET 0) i ORDER BY g, v') ],
	'sorts under a merge join' => [ 'SET enable_hashjoin = off', $hash_join ],
	'sorts inside aggregates' => ['SELECT count(DISTINCT v), count(DISTINCT v || k), percentile_disc(0.5) WITHIN GROUP (ORDER BY v) FROM t'],
	'sorted grouping sets' => [ 'SET enable_hashagg = off', digest('SELECT v, k, count(*) FROM t GROUP BY GROUPING SETS (v, k, id)') ],
	'hashed grouping sets' => [ 'SET enable_sort = off', digest('SELECT v, k, count(*) FROM t GROUP BY GROUPING SETS (v, k, id)') ],
	'a hash aggregate of small groups' => [ digest('SELECT n, count(*) FROM (SELECT generate_series(1, 700000) n OFFSET 0) g GROUP BY n') ],
	'hash aggregates side by side' => [ 'SET enable_sort = off', digest(join ' UNION ALL ', map { "SELECT max(v) FROM t WHERE id % 2 = 0 GROUP BY k + $_" } 1 .. 4) ],
	'a hash aggregate that gathers rows' => [ digest("SELECT length(string_agg(v, '')), cardinality(array_agg(v)) FROM buckets GROUP BY k") ],
	'a temporary table' => [ "SET temp_buffers = '1GB'", 'CREATE TEMP TABLE scratch AS TABLE t', digest('TABLE scratch') ],
	'a hash join' => [ 'SET enable_mergejoin = off', $hash_join ],
	'a chain of hash joins' => [ 'SET enable_mergejoin = off',
		digest('SELECT a.v, b.v, c.v, d.v FROM t a JOIN t b ON a.k = b.id JOIN t c ON b.k = c.id FULL JOIN t d ON c.k = d.id') ],
	'Memoize' => [ 'SET enable_hashjoin = off', 'SET enable_mergejoin = off', digest('SELECT v FROM lookups LEFT JOIN keyed USING (id)') ],
	'a join of each partition' => [ 'SET enable_partitionwise_join = on', 'SET enable_mergejoin = off',
		digest('SELECT a.v, b.v FROM parted a JOIN parted b USING (id)') ],
	'an aggregate of each partition' => [ 'SET enable_partitionwise_aggregate = on', 'SET enable_sort = off', digest('SELECT max(v) FROM parted GROUP BY id') ],
	'a materialized CTE' => [ 'WITH c AS MATERIALIZED (TABLE t) ' . digest('TABLE c UNION ALL TABLE c') ],
	'six of them' => [ 'WITH ' . join(', ', map { "c$_ AS MATERIALIZED (SELECT * FROM t WHERE id % 6 = $_ - 1)" } 1 .. 6) . ' ' . digest($big_union) ],
	'a materialized subplan' => ["SELECT count(*) FROM generate_series(1, 3) n WHERE 'z' || n > ALL (SELECT v FROM t)"],
	'a recursive CTE' => [ 'WITH RECURSIVE r AS (SELECT 1 AS n, v FROM t UNION ALL SELECT n + 1, v FROM r WHERE n < 2) ' . digest('TABLE r') ],
	'a window frame' => [ digest('SELECT v, count(*) OVER () FROM t') ],
	'EXCEPT' => [ digest('(SELECT v FROM t EXCEPT SELECT v FROM t WHERE id < 10)') ],
	'RETURN NEXT from a sort' => [ digest('SELECT * FROM by_next()') ],
	'RETURN QUERY' => [ digest('SELECT * FROM by_query(1)') ],
	'several functions' => [ digest(join ' UNION ALL ', map { "SELECT * FROM by_query($_)" } 3, 4, 3, 5) ],
	'nested functions' => [ digest('SELECT * FROM nested(4)') ],
	'an SQL function' => [ digest('SELECT * FROM by_sql()') ],
	'a built-in function' => [ digest('SELECT * FROM generate_series(1, 800000)') ],
	"a function's own work_mem" => ['SELECT generous()'],
	'a function that collects sorted rows' => ['SELECT collect()'],
	'an aggregate after a sort that would fit' => ["SELECT md5(string_agg(left(v, 70), '')) FROM (SELECT v FROM t WHERE id <= 50000 ORDER BY v OFFSET 0) s"],
	'a cached plan' => [ 'SET plan_cache_mode = force_generic_plan', "PREPARE p(int) AS $hash_join WHERE \$1 > 0", 'EXECUTE p(1)', 'EXECUTE p(2)' ],
	'a held cursor' => [ 'DECLARE c CURSOR WITH HOLD FOR SELECT * FROM t ORDER BY v', 'FETCH ABSOLUTE 140000 FROM c' ],
	'a scroll cursor' => [ 'BEGIN', 'DECLARE c SCROLL CURSOR FOR SELECT * FROM t ORDER BY v', 'FETCH LAST FROM c', 'FETCH ABSOLUTE 7 FROM c', 'COMMIT' ],
	'transition tables' => [ 'BEGIN', 'INSERT INTO copy TABLE t', 'UPDATE copy SET k = 0', 'ROLLBACK' ],
	'an INSERT in WITH' => [ 'BEGIN', 'WITH i AS (INSERT INTO copy SELECT max(id), k, max(v) FROM t GROUP BY k) SELECT 1', digest('TABLE copy'), 'ROLLBACK' ],
	'a parallel sort' => [ $parallel, $sort ],
	'a parallel hash aggregate' => [ $parallel, 'SET enable_sort = off', digest('SELECT max(v) FROM t GROUP BY k') ],
	'a B-tree build' => [ 'BEGIN', 'CREATE UNIQUE INDEX ON t (v)', 'ROLLBACK' ],
	'a parallel one' => [ 'SET max_parallel_maintenance_workers = 2', 'BEGIN', 'ALTER TABLE t SET (parallel_workers = 2)', 'CREATE INDEX ON t (v)', 'ROLLBACK' ],
	'a GIN build' => [ 'BEGIN', 'CREATE INDEX ON t USING gin ((ARRAY[id, -id]))', 'ROLLBACK' ],
	'CLUSTER' => [ 'SET enable_indexscan = off', 'BEGIN', 'CLUSTER keyed USING keyed_pkey', 'ROLLBACK' ]);

my $limit = "SET aset_alt.statement_limit = '16MB'";
my %expected;
for my $name (sort keys %cases)
{
	my @statements = @{ $cases{$name} };

	$expected{$name} = answer_on_stock($node, @statements);
	like(run_and_watch($node, session($node, $limit), @statements)->{answer}, qr/statement_limit/, "$name is refused without spill");
	spills_within($node, $name, join(";\n", @statements, ''), $expected{$name}, 16, $limit);
}

# A bitmap of 30,000 pages needs a smaller limit to matter.
$admin->value(<<'SQL');
CREATE UNLOGGED TABLE sparse WITH (fillfactor = 10) AS SELECT i, repeat('s', 500) FROM generate_series(1, 30000) i;
CREATE INDEX ON sparse (i);
ANALYZE sparse;
SQL
my @bitmap = ('SET enable_seqscan = off', 'SET enable_indexscan = off', 'SELECT sum(i) FROM sparse WHERE i > 0');
for my $megabytes (2 .. 4)
{
	my $small = "SET aset_alt.statement_limit = '${megabytes}MB'";

	like(run_and_watch($node, session($node, $small), @bitmap)->{answer}, qr/statement_limit/, 'a bitmap is refused without spill');
	spills_within($node, 'a bitmap', join(";\n", @bitmap, ''), "450015000\n", $megabytes, $small);
}
$admin->value('DROP TABLE sparse');

# A resumed hash aggregate must get more than its buckets, or it writes its input
# again for each few groups.  Here another statement takes the room meanwhile.
$node->append_conf('postgresql.conf', "aset_alt.cluster_limit = '64MB'");
$node->restart;
my $cursor = session($node, 'SET aset_alt.spill = on', 'SET enable_sort = off', 'BEGIN',
	'DECLARE c CURSOR FOR SELECT n FROM (SELECT generate_series(1, 1200000) n OFFSET 0) g GROUP BY n', 'FETCH c');
my $other = session($node);
$other->send_simple(hog(8, 600));
eventually(sub { session($node)->value("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'") }, 'another statement holds memory');
my $resumed = run_and_watch($node, $cursor, "SET statement_timeout = '120s'", ('MOVE 100000 c') x 11, 'MOVE 99998 c', 'FETCH ALL c');
like($resumed->{answer}, qr/^\d+\n$/, 'a hash aggregate is fetched to its end');
cmp_ok($resumed->{spilled}, '<', 100 * $MB, 'in large batches');
$node->append_conf('postgresql.conf', 'aset_alt.cluster_limit = 0');
$node->restart;

# The other limits and kinds.  No limit counts the quarantine of guard, but under
# one it holds at most 4 MB and an eighth of the room, so the same bound applies.
sub spills_to_disk
{
	my ($name, $where, $megabytes, @settings) = @_;
	my $run = spills_within($node, "$name under $where", join(";\n", @{ $cases{$name} }, ''), $expected{$name}, $megabytes, @settings);

	return cmp_ok($run->{spilled}, '>', $MB, 'by spilling');
}

my $backend_limit = "SET aset_alt.backend_limit = '16MB'";
for my $name ('a sort', 'a hash join', 'hashed grouping sets', 'six of them', 'RETURN QUERY', 'a parallel sort')
{
	spills_to_disk($name, 'backend_limit', 16, $backend_limit) unless $name =~ /parallel/;
	spills_to_disk($name, $_, 16, $limit, "SET aset_alt.allocator = $_") for qw(classic guard stock);
}

# Each of three processes has that limit, so the rows fit if they are shared out evenly.
spills_within($node, 'a parallel sort under backend_limit', join(";\n", @{ $cases{'a parallel sort'} }, ''),
	$expected{'a parallel sort'}, 48, $backend_limit);

# Those cases free few large blocks.  This frees enough to fill the quarantine.
$admin = session($node, 'SELECT pg_advisory_lock(1)');
my $guarded = session($node, $limit, 'SET aset_alt.allocator = guard', 'SELECT client_churn(1, 1)');
my $before = rss_anon($guarded->pid);
$guarded->send_simple("SELECT client_churn(100, $MB / 2), client_churn(100, 3 * $MB / 2), pg_advisory_xact_lock(1)");
wait_until_blocked($admin, $guarded);
cmp_ok(rss_anon($guarded->pid) - $before, '<=', (4 + 16 / 8 + 2) * $MB, 'a full quarantine is small beside the limit');
$admin->value('SELECT pg_advisory_unlock(1)');
is($guarded->receive->{message}, '', 'and its statement finishes');

$node->append_conf('postgresql.conf', "aset_alt.cluster_limit = '32MB'");
$node->restart;
spills_to_disk($_, 'cluster_limit', 32) for 'a sort', 'a chain of hash joins', 'nested functions', 'a parallel sort', 'a B-tree build';

$node->append_conf('postgresql.conf', "aset_alt.cluster_limit = 0\nwal_level = logical");
$node->restart;

# The large transaction is still open, because the server keeps all that it outputs for one.
session($node, 'CREATE TABLE logged (v text)', "SELECT pg_create_logical_replication_slot('changes', 'test_decoding')");
my $writer = session($node, 'BEGIN', "INSERT INTO logged SELECT repeat('l', 1000) FROM generate_series(1, 30000)");
session($node, "INSERT INTO logged VALUES ('one')");
my @decode = ("SET logical_decoding_work_mem = '1GB'", "SELECT count(*) FROM pg_logical_slot_peek_changes('changes', NULL, NULL)");
like(run_and_watch($node, session($node, $limit), @decode)->{answer}, qr/statement_limit/, 'logical decoding is refused without spill');
spills_within($node, 'logical decoding', join(";\n", @decode, ''), "3\n", 16, $limit);

no_session_ended($node);
no_crash($node);
done_testing();
