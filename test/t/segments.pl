# Dynamic shared memory is shown, counted, and kept within a small /dev/shm.
use strict;
use warnings;

use AsetAlt;
use List::Util qw(max);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', 'work_mem = 1GB', 'parallel_setup_cost = 0', 'parallel_tuple_cost = 0',
	'enable_mergejoin = off', 'max_parallel_workers = 16', 'max_worker_processes = 16');
my $limit = "SET aset_alt.statement_limit = '48MB'";
my $join = 'SELECT count(*), max(a.t || b.t) FROM pairs a JOIN pairs b USING (n)';
my $expected = session($node,
	'CREATE TABLE pairs AS SELECT n, repeat(md5(n::text), 6) AS t FROM generate_series(1, 400000) n',
	'VACUUM ANALYZE pairs')->value($join);

sub restart_with
{
	$node->stop;
	$node->append_conf('postgresql.conf', "dynamic_shared_memory_type = $_[0]");
	$node->start;
	return;
}

for my $type (qw(mmap sysv posix))
{
	restart_with($type);
	my $admin = session($node);
	my $figures = sub { split /\|/, $admin->value("SELECT shared_bytes, outside_bytes, current_bytes FROM aset_alt.backends WHERE pid = $_[0]") };

	for my $setting (qw(off on))
	{
		my $s = session($node, "SET aset_alt.count_all = $setting", 'SELECT client_segment(30)');
		my ($shared, $outside, $current) = $figures->($s->pid);

		is(int($shared / $MB), 30, "$type, count_all = $setting: a segment is shown");
		cmp_ok($outside, '>=', $shared, 'as a part of what is outside contexts');
		is($current > 30 * $MB ? 'on' : 'off', $setting, 'and counted if the setting is on');
		like($s->value('SELECT aset_alt.tree()'), qr/^    dynamic shared memory +30 MB/m, 'tree() has it');
		$s->value($_) for 'SELECT client_segment(0)', '';
		cmp_ok(max(($figures->($s->pid))[ 0, 2 ]), '<', 5 * $MB, 'until it is dropped');
	}

	my $s = session($node, $limit);
	is($s->value($join), $expected, 'without count_all a shared hash table passes the limit');
	$s->value('SET aset_alt.count_all = on');
	is_refused($s->simple($join), 'statement_limit', 'with it the join is refused');
	$s->value('SET aset_alt.spill = on');
	is($s->value($join), $expected, 'and with spill it finishes');

	$s->value($_) for 'RESET aset_alt.statement_limit', $join;
	my $once = $s->value('SELECT peak_bytes FROM aset_alt.last_statement()');
	ok($once > 85 * $MB && $once < 170 * $MB, 'a table of 90 MB counts once for three processes') or diag $once;
}

{
	my $s = session($node, 'SET aset_alt.count_all = on', 'SET aset_alt.spill = on', "SET aset_alt.statement_limit = '40MB'", <<'SQL');
CREATE TABLE narrow AS SELECT n, md5(n::text) AS t FROM generate_series(1, 600000) n;
CREATE TABLE few WITH (parallel_workers = 1) AS SELECT generate_series(1, 10) n;
ANALYZE narrow, few;
CREATE FUNCTION in_parallel() RETURNS int PARALLEL SAFE LANGUAGE plpgsql AS $$ BEGIN PERFORM count(*) FROM few; RETURN 0; END $$;
SQL
	my $self_join = 'SELECT count(a.t), count(b.t) FROM narrow a JOIN narrow b USING (n)';

	like($s->value("EXPLAIN (ANALYZE, TIMING OFF) $self_join WHERE b.n + 0 > 0"), qr/Parallel Hash .*Batches: (8|16) \(originally 1\)/s,
		'an underestimated table is split no further than its first allowance calls for') for 1 .. 3;
	$s->value("SET aset_alt.statement_limit = '60MB'");
	is($s->value("$self_join WHERE b.n > (SELECT in_parallel())"), '600000|600000', 'a parallel plan inside another leaves the room divided');
}

sub group_of { return 'FROM aset_alt.backends JOIN pg_stat_activity USING (pid) WHERE ' . $_[0]->pid . ' IN (pid, leader_pid)'; }

# A join starts while there is room.  Another statement takes all but so many megabytes
# of that, and keeps them until it is terminated.  Returns the two.
sub join_beside_holder
{
	my ($admin, $left) = @_;
	my ($s, $holder) = map { session($node, 'SET aset_alt.count_all = on', 'SET aset_alt.spill = on') } 1, 2;
	my $group = group_of($s);

	$admin->value('SELECT pg_advisory_lock(1)');
	$s->send_simple("$join WHERE (a.n % 1000 > 0 OR passes_gate(a.n)) AND (b.n % 1000 > 0 OR passes_gate(b.n))");
	wait_until(sub { $admin->value("SELECT count(*) $group AND wait_event = 'PgSleep'") == 3 }, 'the join has made its table');
	$holder->send_simple("SELECT client_leak(((limit_bytes - current_bytes) / $MB - $left)::int, $MB), pg_sleep(1000) FROM aset_alt.cluster");
	wait_until(sub { $admin->value("SELECT wait_event FROM pg_stat_activity WHERE pid = " . $holder->pid) eq 'PgSleep' }, 'the room has gone');
	$admin->value('SELECT pg_advisory_unlock(1)');
	return ($s, $holder);
}

# The same with no room left.  Returns when the join waits for a segment.
sub join_behind_holder
{
	my ($admin) = @_;
	my ($s, $holder) = join_beside_holder($admin, 4);
	my $group = group_of($s);
	my $stuck;

	eventually(sub {
		$stuck = $admin->value("SELECT min(pid) FILTER (WHERE wait_event_type = 'LWLock') $group HAVING bool_or(waiting)");
	}, 'one process of a join waits for a segment, and another for its locks');
	return ($s, $holder, $stuck);
}

{
	my $admin = session($node, "ALTER SYSTEM SET aset_alt.max_wait = '1h'", <<'SQL');
CREATE FUNCTION passes_gate(n int) RETURNS bool LANGUAGE plpgsql PARALLEL SAFE COST 1 AS $$ BEGIN PERFORM client_gate(1); RETURN true; END $$;
SQL

	# The table of 90 MB fits five eighths of this statement_limit, but not of half of it.
	set_cluster_limit($admin, 1024);
	like(session($node, 'SET aset_alt.count_all = on', 'SET aset_alt.spill = on', "SET aset_alt.statement_limit = '240MB'")
		  ->value("EXPLAIN (ANALYZE, TIMING OFF) $join"), qr/Parallel Hash .*Batches: 1 /s, 'a distant cluster_limit does not halve a shared table');
	set_cluster_limit($admin, 400);

	my ($s, $holder) = join_beside_holder($admin, 120);
	ok($s->has_answered($PostgreSQL::Test::Utils::timeout_default), 'a table that no longer fits goes into batches, and does not wait for the holder');
	$admin->value('SELECT pg_terminate_backend(' . $holder->pid . ', 60000)');
	is("@{ $s->receive->{rows} }", $expected, 'and gives the right answer');
	$s->value('SELECT aset_alt.trim()');
	set_cluster_limit($admin, 300);

	($s, $holder, my $stuck) = join_behind_holder($admin);
	$admin->value('SELECT pg_terminate_backend(' . $holder->pid . ')');
	is("@{ $s->receive->{rows} }", $expected, 'the join finishes when the memory is back');

	($s, $holder, $stuck) = join_behind_holder($admin);
	$admin->value("SELECT pg_cancel_backend($stuck)");
	ok($s->has_answered($PostgreSQL::Test::Utils::timeout_default), 'a cancel to the process that is stuck ends the wait');
	is($s->receive->{sqlstate}, '57014', 'and the query');
	$admin->value($_) for 'SELECT pg_terminate_backend(' . $holder->pid . ')', 'ALTER SYSTEM RESET ALL';
}

{
	local $ENV{LD_PRELOAD} = session($node)->value("SELECT setting FROM pg_config WHERE name = 'PKGLIBDIR'") . '/small_shm.so';
	local $ENV{SMALL_SHM} = PostgreSQL::Test::Utils::tempdir();
	restart_with('posix');
}
like(session($node)->simple($join)->{message}, qr/could not resize shared memory segment/, 'the join does not fit a /dev/shm of 64 MB');

my @crowd = map { session($node, 'SET aset_alt.spill = on') } 1 .. 6;
my $explain = "EXPLAIN (ANALYZE, TIMING OFF) $join";
like($crowd[0]->value($explain), qr/Workers Launched: 2.*Parallel Hash .*Batches: (?!1 )/s, 'with spill it runs in parallel, in batches');
my $starter = session($node, 'BEGIN', 'LOCK pairs');
$_->send_simple($join) for @crowd;
wait_until_blocked($starter, $_) for @crowd;
$starter->value('COMMIT');
is("@{ $_->receive->{rows} }", $expected, 'also six at once') for @crowd;
$crowd[1]->value('SELECT client_segment(56)');
like($crowd[0]->value($explain), qr/Workers Launched: 0/, 'with hardly any space it runs without workers');
is($crowd[0]->value($join), $expected, 'and gives the same answer');

no_crash($node);
done_testing();
