# A lower priority spills, waits and is refused before a higher one.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Turns;
use Test::More;

my $node = start_node('main', "aset_alt.cluster_limit = '200MB'", 'aset_alt.spill = on', 'work_mem = 1GB');
my $admin = set_up_turns($node);
my ($low, $normal, $high) = map { "SET aset_alt.priority = $_" } qw(low normal high);
my $last = 'SELECT spilled_bytes > 0, wait_ms FROM aset_alt.last_statement()';

sub sorting { return "SELECT count(v) / 1000 FROM (SELECT repeat('x', 950) || i AS v FROM (SELECT generate_series(1, $_[0] * 1000) i) g ORDER BY i DESC OFFSET 0) s; $last"; }

is(outcome(started(sorting(140), $low)) . ' ' . outcome(started('SELECT take(170)', $low)), '140 f|0 170', 'a low priority has all the room while it is alone');

my $first = first_in_line(50);
is(outcome(started(sorting(70))), '70 f|0', 'a sort fits beside an equal');
is(outcome(started(sorting(70), $high)), '70 f|0', 'and beside a lower one');
is(outcome(started(sorting(70), $low)), '70 t|0', 'but spills beside a higher one');
release();
is(outcome($first), 50, 'which finishes');
is(outcome(started(sorting(70), $low)), '70 t|0', 'the room stays free for a while');
eventually(sub { outcome(started('SELECT pg_sleep(1); ' . sorting(140), $low)) =~ /f\|0$/ }, 'but not for good');

# The same rules hold at a group's limit.
for my $place ('cluster_limit', 'group_limits')
{
	my @in = $place eq 'group_limits' ? ('SET aset_alt.group_name = all_of_them') : ();

	if (@in)
	{
		set_cluster_limit($admin, 0);
		reconfigure('aset_alt.group_limits', 'all_of_them=200MB');
	}

	$first = first_in_line(90, undef, @in, $low);
	is(outcome(started("SELECT take(80); $last", @in, $high)), '80 f|0', "$place: a high priority does not queue behind a low one");
	my $waiter = started('SELECT take(80)', @in, $low);
	waits($waiter, 'as another low one does');
	like(session($node, @in, $high)->simple("SELECT repeat('x', $_ * $MB)")->{message}, qr/$place/, "a request for $_ MB can never fit") for 199, 500;
	release();
	is(outcome($first) . ' ' . outcome($waiter), '90 80', 'and evicts no one');

	$first = first_in_line(80, undef, @in, $high);
	$waiter = started('SELECT take(100)', @in);
	waits($waiter, 'a lower one waits while a higher one grows, although it is the larger');
	$admin->value('SELECT pg_terminate_backend(' . $first->pid . ')');
	is(outcome($first) . ' ' . outcome($waiter), 'FATAL:57P01 100', 'and finishes when that is killed');
	release();

	for my $spill (qw(on off))
	{
		my @settings = (@in, "SET aset_alt.spill = $spill");

		$admin->value('SELECT pg_advisory_lock(1)');
		my @holders = map { started("SELECT take($_->[0], 100, 'SELECT pg_advisory_xact_lock_shared(1)')", @in, 'SET aset_alt.spill = off', $_->[1]) }
		  [ 50, $normal ], [ 40, $low ], [ 35, $low ];
		wait_until_blocked($admin, $_) for @holders;
		is(outcome(started('SELECT take(130)', @settings, $high)), 130, "spill $spill: the largest statement finishes, if its priority is high");
		release();
		my @results = map { $_->receive } @holders;
		is(join(' ', map { $_->{sqlstate} || 'ok' } @results), 'ok 53200 53200', 'the lowest are ended for it, and no more');
		like($results[1]{hint}, qr/^Statements of a higher priority go first/, 'and are told why');
	}

	$first = first_in_line(150, undef, @in, $high);
	is(outcome(started('SELECT take(70)', @in, $low, 'SET aset_alt.spill = off')), $refused, 'a low one cannot have a larger high one ended');
	$waiter = started('SELECT take(70)', @in, $low);
	waits($waiter, 'with spill it waits');
	reconfigure("aset_alt.$place", @in ? 'all_of_them=1GB' : '1GB');
	is(outcome($waiter), 70, 'until a reload makes room');
	release();
	is(outcome($first), 150, 'and the high one finishes');
}

reconfigure('aset_alt.group_limits', '');
set_cluster_limit($admin, 200);
$admin->value('CREATE TABLE numbers WITH (parallel_workers = 2) AS SELECT generate_series(1, 1000) n; ALTER FUNCTION take PARALLEL SAFE');
my @parallel = ('SET parallel_setup_cost = 0', 'SET parallel_leader_participation = off');
$first = first_in_line(90, undef, $low);
is(outcome(started('SELECT sum(take(CASE WHEN n = 1 THEN 140 ELSE 0 END)) FROM numbers', @parallel, $high)) . ' ' . outcome($first), "140 $refused",
	"a parallel worker has its leader's priority");
release();
$first = started("SELECT sum(take(CASE WHEN n = 1 THEN 70 ELSE 0 END, 100, 'SELECT pg_sleep(' || (n = 1)::int * 600 || ')')) FROM numbers", @parallel, $low);
holds($first, 70);
is(outcome(started('SELECT take(150)')) . ' ' . outcome($first), "150 $refused", 'and a parallel query is ended as one');

# A stream of higher statements, of which the second never stops growing.
$admin->value('SELECT pg_advisory_lock(2)');
my $earlier = started("SELECT take(50, 100, 'SELECT client_gate(2)')");
holds($earlier, 50);
my $patient = started('SELECT take(90)', $low);
waits($patient, 'a low one lets a higher one finish');
$first = first_in_line(50);
$admin->value('SELECT pg_advisory_unlock(2)');
is(outcome($earlier) . ' ' . outcome($patient), '50 90', 'but one that came later does not starve it');
is(about($first, "statement_bytes < 65 * $MB"), 't', 'which has hardly grown meanwhile');
release();
is(outcome($first), 50, 'and finishes too');

no_session_ended($node);
no_crash($node);
done_testing();
