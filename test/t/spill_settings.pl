# aset_alt.spill changes no setting, takes nothing while there is room, tells what
# it did, and leaves the disk's errors to the server.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Spill;
use Test::More;

my $node = start_spill_node('aset_alt.spill = on', 'aset_alt.explain = on', 'compute_query_id = on');
my $admin = session($node, <<'SQL');
CREATE UNLOGGED TABLE t AS SELECT i AS id, md5(i::text) || repeat('t', 150) AS v FROM generate_series(1, 150000) i;
CREATE FUNCTION settings() RETURNS text LANGUAGE sql AS $$
SELECT concat_ws(' ', current_setting('work_mem'), current_setting('maintenance_work_mem'), current_setting('hash_mem_multiplier')) $$;
CREATE FUNCTION safe_int(t text) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN RETURN (SELECT t::int); EXCEPTION WHEN OTHERS THEN RETURN 0; END $$;
CREATE FUNCTION sets_work_mem() RETURNS void LANGUAGE plpgsql AS $$ BEGIN SET work_mem = '700MB'; END $$;
SQL
$admin->value('VACUUM ANALYZE t');

sub limited { return session($node, "SET aset_alt.statement_limit = '$_[0]'", @_[ 1 .. $#_ ]); }
sub sort_of { return "SELECT count(*) FROM (SELECT * FROM t WHERE id <= $_[0] ORDER BY v OFFSET 0) s"; }
my $sort = sort_of(150000);

# Settings
my $s = limited('8MB');
is($s->value('SELECT DISTINCT settings() FROM (SELECT v FROM t ORDER BY v OFFSET 0) s WHERE v < \'001\''), '1GB 1GB 2',
	'a statement that spills sees the settings as they were set');
is($s->value("SHOW work_mem; SELECT setting FROM pg_settings WHERE name = 'work_mem'"), "1GB\n1048576", 'and so do SHOW and pg_settings');
is($s->value("SELECT sets_work_mem(), ($sort); SELECT settings()") =~ s/.*\n//r, '700MB 1GB 2', 'a SET inside a function lasts');
is($s->value("BEGIN; SET LOCAL work_mem = '5MB'; $sort; ROLLBACK; SELECT settings()") =~ s/.*\n//r, '700MB 1GB 2', 'a rollback restores it');
is($s->value('RESET work_mem; SELECT settings()'), '1GB 1GB 2', 'and so does RESET');
$s = limited('8MB', 'SET max_parallel_workers_per_gather = 2', 'SET parallel_setup_cost = 0', 'SET parallel_leader_participation = off');
my $in_worker = "SELECT count(*) FROM t WHERE current_setting('work_mem') = '1GB'";
like($s->value("EXPLAIN $in_worker") . $s->value($in_worker), qr/Gather.*150000$/s, "a parallel worker has the user's setting");

# Room to spare
like(limited('4GB')->value("EXPLAIN ANALYZE $sort"), qr/quicksort.*Spilled Early: 0 kB/s, 'far from the limit, a sort stays in memory');
like(limited('48MB')->value("EXPLAIN ANALYZE $sort"), qr/quicksort +Memory: 3\d{4}kB/, 'a lone sort gets most of the room');
$admin->value('CREATE TABLE empty (v text); CREATE INDEX ON empty (v)');
like(limited('48MB')->value("EXPLAIN ANALYZE SELECT v FROM t UNION ALL SELECT v FROM empty WHERE v = '' ORDER BY 1"), qr/quicksort.*Bitmap/s,
	'also beside a bitmap');
like(limited('4GB', "SET work_mem = '1MB'")->value("EXPLAIN ANALYZE $sort"), qr/external merge.*Spilled Early: 0 kB/s,
	'a low work_mem still holds, and that is no early spill');
$s = limited('8MB', $sort, 'RESET aset_alt.statement_limit');
like($s->value("EXPLAIN ANALYZE $sort"), qr/quicksort/, 'without the limit, work_mem is whole again');
$s = limited('8MB', $sort, 'SET aset_alt.spill = off');
like($s->simple($sort)->{hint}, qr/aset_alt\.spill/, 'without spill, the error hints at it');
unlike(limited('8MB')->simple('SELECT array_agg(v) FROM t')->{hint}, qr/aset_alt\.spill|^$/, 'and with it, not');

# Plans
for my $query ('SELECT * FROM t a JOIN t b USING (v) ORDER BY a.id', 'SELECT v FROM t EXCEPT SELECT v FROM t', 'SELECT DISTINCT v FROM t')
{
	is(limited('4GB')->value("EXPLAIN $query"), session($node, 'SET aset_alt.spill = off')->value("EXPLAIN $query"), "the usual plan: $query");
}
my $union = join ' UNION ', map { "SELECT id / 2 FROM t WHERE id <= 9000 + $_" } 1 .. 10;
is(limited('16MB')->value("EXPLAIN $union"), session($node, 'SET aset_alt.spill = off')->value("EXPLAIN $union"), 'and for a UNION of many that fits');
my $not_in = 'SELECT v FROM t WHERE v NOT IN (SELECT v FROM t WHERE id > 5)';
like(limited('8MB')->value("EXPLAIN $not_in"), qr/hashed SubPlan/, 'a subplan stays hashed');
like(limited('8MB')->value("EXPLAIN SELECT FROM (SELECT * FROM t WHERE id > safe_int('x') OFFSET 0) a, ($not_in OFFSET 0) b"),
	qr/hashed SubPlan/, 'also when a function has caught an error in the planner');
like(limited('8MB')->value("EXPLAIN SELECT v FROM t EXCEPT $not_in"), qr/^\s*(->\s*)?SetOp Except.*hashed SubPlan/ms,
	'also under a set operation, which is not hashed if it would not fit');
like(limited('32MB')->value('EXPLAIN WITH c AS MATERIALIZED (SELECT * FROM t WHERE id <= 90000)'
	  . ' SELECT FROM c WHERE id = 1 AND id NOT IN (SELECT id FROM t WHERE id <= 140000)'), qr/hashed SubPlan/, 'a CTE takes nothing from its room');
like(limited('8MB')->value('EXPLAIN SELECT FROM (VALUES (1), (2)) v (i) WHERE i::text NOT IN (SELECT v FROM t)'), qr/\(SubPlan|[(]ALL.*SubPlan/,
	'one that would not fit is not hashed for a few rows');

# The executor starts such a table small, through a copy of its plan.
my $doubted = 'SELECT FROM (VALUES (1), (2)) v (i) WHERE i NOT IN (SELECT b.id FROM (VALUES (3), (4)) a (id), LATERAL (SELECT id FROM t WHERE id > a.id OFFSET 0) b)';
my $estimates = sub { join ' ', $_[0] =~ /(SubPlan \S+$|cost=\S+ rows=\d+|\(id > \S+)/mg };
my $planned = $estimates->(session($node, 'SET aset_alt.spill = off')->value("EXPLAIN $doubted"));
$s = limited('32MB', "LOAD 'auto_explain'");
is($estimates->($s->value("$_ $doubted")), $planned, "$_ shows the planner's estimates") for 'EXPLAIN', 'EXPLAIN ANALYZE';
$s->value('SET auto_explain.log_level = notice; SET auto_explain.log_min_duration = 0');
is($estimates->($s->simple($doubted)->{notices}[0]), $planned, 'and so does auto_explain');

$s = limited('8MB');
$s->value('DO $$ BEGIN PERFORM FROM t WHERE id = 1 / 0; EXCEPTION WHEN division_by_zero THEN NULL; END $$');
is($s->value($sort), 150000, "an error in the planner leaves nothing of the planner's work_mem");

# Telling of it
$s = limited('8MB');
my %figures = (
	text => qr/^Spilled Early: [1-9]\d{4} kB\nMemory Wait Time: 0 ms\nPeak Memory: \d{4} kB$/m,
	json => qr/"Spilled Early": [1-9]\d{4},\n +"Memory Wait Time": 0,\n +"Peak Memory": \d{4}\n/,
	xml => qr{<Spilled-Early>[1-9]\d{4}</Spilled-Early>\n +<Memory-Wait-Time>0</},
	yaml => qr/^  Spilled Early: [1-9]\d{4}\n  Memory Wait Time: 0\n/m);
like($s->value("EXPLAIN (ANALYZE, FORMAT $_) $sort"), $figures{$_}, "EXPLAIN tells of it in $_") for sort keys %figures;

my $counters = 'SELECT early_spills, spilled_bytes FROM aset_alt.cluster';
$admin->value('SELECT aset_alt.statements_reset()');
my @before = split /\|/, $admin->value($counters);
$s->value(sort_of($_)) for 10, 150000;
my ($spilled, $id) = split /\|/, $s->value('SELECT spilled_bytes, queryid FROM aset_alt.last_statement()');
cmp_ok($spilled, '>', 25 * $MB, 'last_statement() tells of it');
is($admin->value("SELECT calls, early_spills, spilled_bytes FROM aset_alt.statements WHERE queryid = $id"), "2|1|$spilled", 'and statements');
is($admin->value($counters), ($before[0] + 1) . '|' . ($before[1] + $spilled), 'and cluster');

# A command's error is copied, to see whether it names maintenance_work_mem.  Here the
# refusal finds so many unused contexts that each copy would be refused too.
$s = limited('8MB', <<'SQL');
CREATE PROCEDURE nest(depth int) LANGUAGE plpgsql AS $$ BEGIN
  IF depth > 0 THEN CALL nest(depth - 1); ELSE EXECUTE 'SELECT client_grow(90, 100000, true, 2000) -- ' || repeat('x', 100000); END IF;
END $$
SQL
for my $depth (0, 30)
{
	like($s->simple("CALL nest($depth)")->{detail}, qr/^The statement held \d+ .B\. /, "a refusal comes unchanged through $depth nested calls");
	is($s->value($sort), 150000, 'and the session goes on');
}

# The disk's errors.  A cap on the size of files stands in for a full disk.
my $files = 'SELECT count(*) FROM pg_ls_tmpdir()';
my $hash_join = 'SELECT count(a.v || b.v) FROM t a JOIN t b USING (id)';
for my $sql ($sort, $hash_join, 'WITH c AS MATERIALIZED (TABLE t) SELECT count(*) FROM c')
{
	$s = limited('8MB', "SET temp_file_limit = '1MB'");
	is($s->simple($sql)->{sqlstate}, '53400', "temp_file_limit stops $sql");
	is($s->value($files), 0, 'and leaves no file');

	$s = limited('8MB');
	PostgreSQL::Test::Utils::system_or_bail('prlimit', '--pid', $s->pid, '--fsize=500000');
	like($s->simple($sql)->{message}, qr/could not write to file/, 'so does a write that fails');
	is($s->value($files), 0, 'and leaves no file');
	cmp_ok($s->value('SELECT current_bytes FROM aset_alt.status()'), '<', 3 * $MB, 'nor any memory');
}

no_crash($node);
done_testing();
