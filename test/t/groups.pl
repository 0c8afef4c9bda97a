# A group's sessions share one limit, and the rest of the server does not feel them.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Turns;
use List::Util qw(sum0);
use Test::More;

my $list = 'reports=100MB, web=40MB';
my $node = start_node('main', "aset_alt.group_limits = '$list'", 'aset_alt.spill = on', 'aset_alt.count_all = on', 'work_mem = 1GB');
my $admin = set_up_turns($node);
my $reports = 'SET aset_alt.group_name = reports';
my $sort = 'SELECT count(v) FROM (SELECT repeat(\'x\', 1000) || i AS v FROM generate_series(1, 120000) i ORDER BY i DESC OFFSET 0) s;'
  . ' SELECT spilled_bytes > 0, wait_ms FROM aset_alt.last_statement()';

sub group { return $admin->value("SELECT $_[1] FROM aset_alt.groups WHERE name = '$_[0]'"); }
sub is_refused_in { return like("$_[0]{sqlstate} $_[0]{message}", qr/^53200 .*aset_alt\.group_limits \(\d+MB\) of group "$_[1]"/, $_[2]); }

is($admin->value('SELECT name, limit_bytes, current_bytes, sessions, refusals FROM aset_alt.groups'),
	'reports|' . 100 * $MB . "|0|0|0\nweb|" . 40 * $MB . '|0|0|0', 'the view shows the list');

my $s = session($node, $reports);
is(about($s, 'group_name, priority') . ' ' . about($admin, 'group_name IS NULL'), 'reports|normal t', "backends shows each process's group");
is(group(reports => 'current_bytes, sessions'), about($s, 'current_bytes, 1'), 'all that a member holds counts');
is_refused_in($s->simple('SELECT take(120)'), 'reports', 'a runaway is refused, with no cluster_limit');
is_refused_in($s->simple('SELECT client_hoard(120)'), 'reports', 'and so is a library');
is_refused_in($s->simple("SELECT client_hoard(120, place => 'thread')"), 'reports', 'also in a thread');
is_refused_in(session($node, $reports)->simple("SELECT client_reserve(2000, 1000)"), 'reports', 'and one that fills what it has reserved');
is(outcome(started($sort, $reports)), '120000 t|0', 'a sort spills');
is(outcome(started($sort)), '120000 f|0', 'which it does not outside the group');
is(group(reports => 'refusals, early_spills') . ' ' . group(web => 'refusals, early_spills'), '4|1 0|0', 'each group has its own counters');

my $first = first_in_line(70, undef, $reports, 'SET aset_alt.spill = off');
is(outcome(started('SELECT take(45)', $reports, 'SET aset_alt.spill = off')) . ' ' . outcome($first), "45 $refused",
	'without spill, the largest of the group is ended');
release();

for my $cluster_limit (0, 220)
{
	set_cluster_limit($admin, $cluster_limit);
	$first = first_in_line(60, undef, $reports);
	my @waiters = map { started("SELECT take(36, $_)", $reports) } 100, 100, 9 * 1024;
	waits($_, "cluster_limit $cluster_limit: a member waits for its turn") for @waiters;
	is(group(reports => 'waiting'), 3, 'which the view shows');
	is(outcome(started('SELECT take(80); SELECT wait_ms FROM aset_alt.last_statement()')), '80 0', 'a statement outside does not wait');
	is(outcome(started('SELECT take(25); SELECT wait_ms FROM aset_alt.last_statement()', 'SET aset_alt.group_name = web')), '25 0', 'nor one of another group');
	$admin->value('SELECT pg_terminate_backend(' . $first->pid . ')');
	is(join(' ', map { outcome($_) } $first, @waiters), 'FATAL:57P01 36 36 36', 'the waiters finish when the first is killed');
	release();
}

set_cluster_limit($admin, 240);
$first = first_in_line(85, undef, $reports);
my $second = started("SELECT take(30, 100, 'SELECT restless()')", 'SET aset_alt.group_name = web');
holds($second, 30);
is(outcome(started('SELECT take(45); SELECT wait_ms FROM aset_alt.last_statement()')), '45 0', 'nor does one wait behind groups that may have over half, while all fits');
release();
is(outcome($first) . ' ' . outcome($second), '85 30', 'and they finish');
set_cluster_limit($admin, 220);

# A statement that stands in both lines.
$first = first_in_line(150);
my $waiter = started('SELECT take(70)', $reports);
waits($waiter, 'a member waits at cluster_limit too');
for my $spill (qw(on off))
{
	$s = session($node, $reports, "SET aset_alt.spill = $spill");
	is_refused_in($s->simple("SELECT repeat('x', 110 * $MB)"), 'reports', "spill $spill: what can never fit the group is refused");
	is(about($s, 'wait_ms'), 0, 'at once');
}
release();
is(outcome($first) . ' ' . outcome($waiter), '150 70', 'and both finish');
set_cluster_limit($admin, 0);

for my $new ('reports=400MB', 'web=40MB')
{
	$first = first_in_line(60, undef, $reports);
	my @waiters = map { started("SELECT take(50, $_)", $reports) } 100, 25 * 1024;
	waits($_, 'a member waits') for @waiters;
	reconfigure('aset_alt.group_limits', $new);
	is(join(' ', map { outcome($_) } @waiters), '50 50', "a reload to $new lets them go on");
	reconfigure('aset_alt.group_limits', 'reports=40MB');
	is(outcome($first), $refused, 'and a lower limit ends one that no longer fits');
	release();
	reconfigure('aset_alt.group_limits', $list);
}

$admin->value('CREATE TABLE numbers WITH (parallel_workers = 2) AS SELECT generate_series(1, 1000) n; ALTER FUNCTION take PARALLEL SAFE');
my @parallel = ($reports, 'SET parallel_setup_cost = 0', 'SET parallel_leader_participation = off');
$first = first_in_line(60, undef, $reports);
$waiter = started('SELECT sum(take(CASE WHEN n = 1 THEN 50 ELSE 0 END)) FROM numbers', @parallel);
eventually(sub { $admin->value("SELECT bool_or(waiting AND group_name = 'reports') FROM aset_alt.backends JOIN pg_stat_activity USING (pid) WHERE leader_pid = " . $waiter->pid) eq 't' },
	"a parallel worker waits in its leader's group");
release();
is(outcome($first) . ' ' . outcome($waiter), '60 50', 'and its query finishes');
is_refused_in($waiter->simple('SELECT sum(take(CASE WHEN n = 1 THEN 120 ELSE 0 END)) FROM numbers'), 'reports', "a worker is held to the group's limit");

# Only members are asked for their caches.
my $cursor = 'DECLARE c CURSOR WITH HOLD FOR SELECT repeat(\'x\', 1000) || i FROM generate_series(1, 30000) i';
my ($member, $outsider) = (session($node, $reports, $cursor), session($node, $cursor));
is(session($node, $reports)->value('SELECT take(70)'), 70, "a statement gets what an idle member's cursor held");
is(join(' ', map { about($_, "current_bytes > 25 * $MB") } $member, $outsider), 'f t', 'and a session outside keeps its own');

# By the kernel's figures, pools included.
my @members = map { session($node, 'SET aset_alt.group_name = web') } 1 .. 6;
my $before = sum0(map { rss_anon($_->pid) } @members);
$_->value('SELECT take(20)') for @members;
cmp_ok(sum0(map { rss_anon($_->pid) } @members) - $before, '<=', 40 * $MB, "members do not keep more in their pools than the group's limit");

# A group that is not listed.
$s = session($node, "SET aset_alt.group_name = 'night-shift.2'", "SELECT aset_alt.alloc(aset_alt.create_context('hoard'), 30 * $MB)");
is($s->value('SELECT take(120)') . ' ' . group('night-shift.2', "limit_bytes IS NULL, current_bytes > 30 * $MB"), '120 t|t', 'a group that is not listed has no limit');
reconfigure('aset_alt.group_limits', "$list, night-shift.2 = 50MB");
is_refused_in(session($node, "SET aset_alt.group_name = 'night-shift.2'")->simple('SELECT take(30)'), 'night-shift.2', 'once it is, its idle sessions count');

$admin->value("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()");
wait_until_alone($admin);
is($admin->value('SELECT sum(abs(current_bytes)), sum(abs(pooled_bytes)), sum(sessions), sum(waiting) FROM aset_alt.groups'), '0|0|0|0', 'the totals come back to zero');

no_crash($node);
done_testing();
