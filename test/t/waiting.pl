# Near cluster_limit, growing statements take turns.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Turns;
use List::Util qw(max min sum0 uniq);
use Test::More;
use Time::HiRes qw(time);

my $limit = 200 * $MB;
my $node = start_node('main', "aset_alt.cluster_limit = '200MB'", 'aset_alt.spill = on', 'work_mem = 1GB', 'compute_query_id = on');

my $admin = set_up_turns($node);
$admin->value('CREATE TABLE wanted ()');

# One session may give its memory to another between two readings, which would count it
# twice.  So each is read again after all have been, and the lesser figure counts.
sub held_at_once
{
	my @before = map { rss_anon($_->pid) } @_;
	return sum0(map { min(shift @before, rss_anon($_->pid)) } @_);
}

# Runs eight statements at once.  Each holds its memory at a gate of its own, until
# all the others have ended, wait for memory, or are at their gates too.  Returns
# their outcomes, the most that the kernel gave them together, and the most that
# waited at once.
sub crowd
{
	my ($sql, @settings) = @_;
	my @sessions = map { session($node, @settings) } 1 .. 8;
	my %is_gated = map { $_->pid => 1 } @sessions;
	my ($peak, $most_waiting) = (0, 0);

	$admin->value("SELECT pg_advisory_lock($_)") for keys %is_gated;
	$_->send_simple($sql) for @sessions;
	wait_until(sub {
		my @running = map { $_->pid } grep { !$_->has_answered(0) } @sessions or return 1;
		my %is_waiting = split /[|\n]/, $admin->value('SELECT pid, waiting::int FROM aset_alt.backends JOIN pg_stat_activity USING (pid)'
			  . " WHERE pid IN (@{[ join ',', @running ]}) AND (waiting OR wait_event = 'PgSleep')");

		$peak = max($peak, held_at_once(@sessions));
		$most_waiting = max($most_waiting, sum0(values %is_waiting));
		return 0 if keys %is_waiting < @running;
		$admin->value("SELECT pg_advisory_unlock($_)") for grep { !$is_waiting{$_} && delete $is_gated{$_} } @running;
		return 0;
	}, 'the crowd has ended');
	$admin->value('SELECT pg_advisory_unlock_all()');
	return ([ map { outcome($_) } @sessions ], $peak, $most_waiting);
}

my $gate = 'client_gate(pg_backend_pid())';
my %crowds = (
	'small pieces' => [ "SELECT take(60, 100, 'SELECT $gate')", 60 ],
	'large pieces' => [ "SELECT take(40, 20480, 'SELECT $gate')", 40 ],
	'one value' => [ "SELECT length(v) / $MB, $gate FROM (SELECT repeat(repeat('x', 1024), 70 * 1024 + 0 * pg_backend_pid()) v OFFSET 0) s", '70|' ],
	'over half the limit' => [ "SELECT take(110, 100, 'SELECT $gate')", 110 ]);
for my $name (sort keys %crowds)
{
	my ($sql, $answer) = @{ $crowds{$name} };
	my ($outcomes) = crowd($sql, 'SET aset_alt.spill = off');
	is(join(' ', uniq grep { $_ ne $answer } @$outcomes), $refused, "without spill, some of a crowd of $name are refused");

	($outcomes, my $peak, my $most_waiting) = crowd($sql);
	is("@$outcomes", join(' ', ($answer) x 8), 'with it, all finish');
	cmp_ok($most_waiting, '>', 0, 'by taking turns');

	# limit/policy.h allows a twentieth more for a moment, a sixteenth in pools, and 2 MB in each pool.
	cmp_ok($peak, '<=', $limit + $limit / 20 + $limit / 16 + 8 * 2 * $MB, 'within bounds');
}

# A wait at a check for interrupts, and one inside a large request.
for my $piece (100, 40960)
{
	my $second = "SELECT take(80, $piece)";
	my $first = first_in_line(120);

	my $waiter = started($second);
	waits($waiter, "pieces of $piece kB: a second statement waits");
	my $event = $admin->value('SHOW server_version_num') >= 170000 ? 'AsetAltMemory' : 'Extension';
	eventually(sub { about($waiter, 'wait_event') eq $event }, 'under its name');
	my $small = session($node);
	is($small->value('SELECT take(2)') . ' ' . $small->value('SELECT wait_ms FROM aset_alt.last_statement()'), '2 0', 'a small one does not');

	$admin->value('SELECT pg_cancel_backend(' . $waiter->pid . ')');
	is(outcome($waiter), $cancelled, 'a waiter can be cancelled');
	is(about($waiter, 'waiting, wait_ms > 0'), 'f|t', 'and then waits no more');

	# On a slow machine the time can run out before the wait has begun.
	my ($timeout_ms, @results) = (100);
	eventually(sub {
		$waiter = started('SET statement_timeout = ' . ($timeout_ms *= 2) . "; $second");
		push @results, $waiter->receive;
		($results[-1]{context} // '') =~ /^while waiting for memory under aset_alt\.cluster_limit/ && about($waiter, 'wait_ms > 0') eq 't';
	}, 'another waits, and its error says so');
	is(join(' ', uniq map { "$_->{severity}:$_->{sqlstate}" } @results), $cancelled, 'when it times out');

	$waiter = started($second);
	waits($waiter, 'another waits');
	$admin->value('SELECT pg_terminate_backend(' . $waiter->pid . ')');
	is(outcome($waiter), 'FATAL:57P01', 'and can be terminated');

	my $start = time;
	$waiter = started("SELECT take(60, $piece / 4)", "SET aset_alt.max_wait = '300ms'");
	is(outcome($waiter), 60, 'after max_wait, a statement goes on');
	my $waited_ms = $waiter->value('SELECT wait_ms FROM aset_alt.last_statement()');
	ok($waited_ms >= 300 && $waited_ms <= 1000 * (time - $start), 'and tells how long it waited') or diag $waited_ms;

	$waiter = started($second);
	waits($waiter, 'another waits');
	release();
	is(outcome($first) . ' ' . outcome($waiter), '120 80', 'and finishes after the first');
}

my $first = first_in_line(120);
is(outcome(started('SELECT count(*) FROM (SELECT md5(generate_series(1, 1000000)::text) ORDER BY 1 OFFSET 0) s;'
	  . ' SELECT spilled_bytes > 0, wait_ms FROM aset_alt.last_statement()')), '1000000 t|0', 'a statement that can spill does not wait');
release();
is(outcome($first), 120, 'and the first finishes');

$first = first_in_line(60);
my $waiter = started("SELECT repeat('x', 500 * $MB)");
is(outcome($waiter) . ' ' . about($waiter, 'wait_ms'), "$refused 0", 'a request that can never fit does not wait');
$waiter = started('SELECT take(120, 120 * 1024)');
waits($waiter, 'a large request waits');
is($admin->simple($_)->{message}, '', "and does not hold up $_") for 'CREATE DATABASE other', 'DROP DATABASE other';
$admin->value('SELECT pg_terminate_backend(' . $waiter->pid . ', 60000)');
release();
is(outcome($first), 60, 'the first finishes');

# One that only churns loses its place.
$admin->value('SELECT pg_advisory_lock(1)');
$first = started("SELECT take(80, 100, 'DO \$\$ BEGIN WHILE NOT pg_try_advisory_xact_lock_shared(1) LOOP"
	  . " PERFORM client_churn(1, 600000), pg_sleep(0.02); END LOOP; END \$\$')");
holds($first, 80);
is(outcome(started('SELECT take(70)')), 70, 'a statement that has stopped growing does not keep another waiting');
release();
is(outcome($first), 80, 'and finishes too');

$first = first_in_line(120);
$waiter = started('EXPLAIN ANALYZE SELECT take(80)', 'SET aset_alt.explain = on');
waits($waiter, 'a statement waits');
cmp_ok($admin->value('SELECT count(*) FROM aset_alt.contexts(' . $waiter->pid . ')'), '>', 10, 'and still shows its contexts');
wait_until(sub { about($waiter, 'wait_ms >= 1') eq 't' }, 'the wait is long enough to be shown');
$admin->value('SELECT pg_terminate_backend(' . $first->pid . ')');
like(outcome($waiter), qr/Memory Wait Time: [1-9]\d* ms/, 'it goes on when the first is killed, and EXPLAIN tells of the wait');
release();

# The first in line wants a lock that a waiter holds.  That one needs more than
# those behind the first may have, so it waits however little the sessions hold.
$first = first_in_line(100, 'LOCK wanted');
$waiter = started('SELECT take(80); COMMIT', 'BEGIN', 'LOCK wanted');
waits($waiter, 'the holder of a lock waits');
release();
is(outcome($waiter) . ' ' . outcome($first), '80 100', 'it moves up when the first wants that lock, and both finish');

# The same, but there is no room for both.
$first = first_in_line(140, 'LOCK wanted');
$waiter = started('SELECT take(90); COMMIT', 'BEGIN', 'LOCK wanted');
waits($waiter, 'the holder of a lock waits');
release();
is(outcome($waiter) . ' ' . outcome($first), "90 $refused", 'if they do not fit together, the larger is ended');

# The first in line only polls for that lock, and there is just room for both.
$first = first_in_line(100, 'SELECT client_gate(2)');
$waiter = started('SELECT take(93); SELECT pg_advisory_unlock(2)', 'SELECT pg_advisory_lock(2)', "SET aset_alt.max_wait = '1h'");
waits($waiter, 'the holder of a lock waits');
release();
is(outcome($waiter) . ' ' . outcome($first), '93 t 100', 'it goes on when the first has stopped growing');

# A client that does not read its result.
$first = started('SELECT take(100, 100, \'DO $$ BEGIN FOR i IN 1..100 LOOP RAISE NOTICE \'\'%\'\', repeat(\'\'n\'\', 100000); END LOOP; END $$\')');
eventually(sub { about($first, 'wait_event') eq 'ClientWrite' }, 'a large statement stalls on its client');
is(outcome(started('SELECT take(70)')), 70, 'and does not block the queue');
is(outcome($first), 100, 'nor is it ended');

# A statement that is only slow is waited for.  The second passes a quarter of the
# limit only when the first has lost its place.
$admin->value('SELECT pg_advisory_lock(1)');
$first = started("SELECT take(130, 100, 'SELECT client_gate(1)')");
holds($first, 130);
$waiter = started('SELECT take(130)');
eventually(sub { about($waiter, "waiting AND statement_bytes > $limit / 4") eq 't' }, 'the first in line waits for the memory of one that sleeps');
release();
is(outcome($waiter) . ' ' . outcome($first), '130 130', 'and both finish');

$first = first_in_line(120, 'SELECT take(10000)');
my @waiters = map { started('SELECT take(80)') } 1 .. 3;
waits($_, 'a statement waits behind a runaway') for @waiters;
release();
is(join(' ', map { outcome($_) } $first, @waiters), "$refused 80 80 80", 'the runaway is refused, and the others finish');

# A library serves no interrupt.  It stops waiting when one comes, and goes on to the limit.
for my $blow ([ cancel => $cancelled, 'persist' ], [ cancel => $cancelled, 'report' ], map { [ terminate => 'FATAL:57P01', $_ ] } qw(persist report exit))
{
	my ($verb, $ending, $reaction) = @$blow;

	$first = first_in_line(120);
	$waiter = started("SELECT client_hoard(150, 'malloc', 100000, '$reaction')", 'SET aset_alt.count_all = on');
	waits($waiter, "a library that would react with \"$reaction\" waits");
	$admin->value("SELECT pg_${verb}_backend(" . $waiter->pid . ')');
	is(outcome($waiter), $ending, "it reports the request to $verb it");
	release();
	is(outcome($first), 120, 'and the first does not pay for what it took meanwhile');
}

# A parallel query waits as one.  Each worker's part would fit, so the first keeps its part until the second has come.
$admin->value('CREATE TABLE numbers WITH (parallel_workers = 2) AS SELECT generate_series(1, 1000) n; ALTER FUNCTION take PARALLEL SAFE');
$first = first_in_line(120);
$waiter = started("SELECT sum(CASE WHEN n % 400 = 1 THEN take(40, 100, 'SELECT restless()') END) FROM numbers",
	'SET parallel_setup_cost = 0', 'SET parallel_leader_participation = off');
eventually(sub { $admin->value('SELECT bool_or(waiting) FROM aset_alt.backends JOIN pg_stat_activity USING (pid) WHERE leader_pid = ' . $waiter->pid) eq 't' },
	'a parallel worker waits');
release();
is(outcome($first) . ' ' . outcome($waiter), '120 120', 'and its query finishes');

# A session takes part of the first's half while another statement waits.  It may not be there for long.
for my $stays (0, 1)
{
	$first = first_in_line(80, 'SELECT take(15)');
	$waiter = started('SELECT take(80)');
	waits($waiter, 'a statement waits');
	my $hoarder = session($node, 'SET aset_alt.spill = off');
	$hoarder->value("SELECT client_leak(1, $MB)") while $admin->value('SELECT current_bytes <= limit_bytes FROM aset_alt.cluster') eq 't';

	# This brings it to a check that its own growth has not asked for.
	$admin->value('SELECT count(*) FROM aset_alt.contexts(' . $first->pid . ')');
	release();
	waits($first, 'the first in line waits too, though no running statement can give way');
	$admin->value('SELECT pg_terminate_backend(' . $hoarder->pid . ')') unless $stays;
	is(outcome($first) . ' ' . outcome($waiter), $stays ? "$refused 80" : '80 80', $stays ? 'but not for good' : 'and finishes when the session has gone');
	$admin->value('SELECT pg_terminate_backend(' . $hoarder->pid . ', 60000)') if $stays;
}

# One that waits inside a request cannot be asked for its pool.
$first = first_in_line(80);
$waiter = started("SELECT take(40), length(repeat(repeat('x', 1024), 100 * 1024 + 0 * pg_backend_pid())) / $MB");
eventually(sub { about($waiter, "waiting AND current_bytes + pooled_bytes < $limit / 10") eq 't' }, 'so it gives that back first');
release();
is(outcome($first) . ' ' . outcome($waiter), '80 40|100', 'and both finish');

# A sort that seems to need more for a single pass than is free.  The holder is not going to finish.
$admin->value('CREATE FUNCTION overrated() RETURNS SETOF int ROWS 1e9 LANGUAGE plpgsql AS $$ BEGIN RETURN NEXT 1; END $$');
$admin->value('SELECT pg_advisory_lock(1)');
$first = started("SELECT take(160, 100, 'SELECT pg_advisory_xact_lock_shared(1)')");
wait_until_blocked($admin, $first);
$admin->value('SELECT pg_sleep(0.3)');    # it keeps its place for AA_BLOCKED_AFTER_MS
$waiter = started('SELECT count(m) FROM (SELECT md5(generate_series(1, 1000000)::text) AS m FROM overrated() ORDER BY 1 OFFSET 0) s',
	'SET jit = off');
is(outcome($waiter) . ' ' . $waiter->value('SELECT wait_ms FROM aset_alt.last_statement()'), '1000000 0', 'a sort spills instead of waiting');
release();
is(outcome($first), 160, 'and the holder finishes');

for my $value ("'2GB'", 0)
{
	$first = first_in_line(120, 'SELECT take(100)');
	@waiters = map { started("SELECT take(80, $_)") } 100, 40960;
	waits($_, 'a statement waits') for @waiters;
	$admin->value("ALTER SYSTEM SET aset_alt.cluster_limit = $value");
	$node->reload;
	is(join(' ', map { outcome($_) } @waiters), '80 80', "a reload to $value lets them go on");
	release();
	is(outcome($first), 120, 'and the first may pass the old limit');
	$admin->value('ALTER SYSTEM RESET aset_alt.cluster_limit');
	$node->reload;
	eventually(sub { $admin->value('SHOW aset_alt.cluster_limit') eq '200MB' }, 'the limit is back');
}

$first = first_in_line(120);
$waiter = started('SELECT take(60)');
waits($waiter, 'a statement waits');
$admin->value("ALTER SYSTEM SET aset_alt.cluster_limit = '100MB'");
$node->reload;
is(outcome($first) . ' ' . outcome($waiter), "$refused 60", 'a lower limit ends the one that no longer fits');
release();

is($admin->value('SELECT waits > 20, wait_ms > 1000, refusals > 0 FROM aset_alt.cluster'), 't|t|t', 'the cluster has counted it all');
is($admin->value('SELECT sum(wait_ms) > 1000 FROM aset_alt.statements'), 't', 'and so have the statements');
is($admin->value('SELECT count(*) FROM aset_alt.backends WHERE waiting'), 0, 'no one is left waiting');

no_crash($node);
done_testing();
