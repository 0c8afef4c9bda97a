# The monitor acts when the container fills, and no one depends on its life.
use strict;
use warnings;

use AsetAlt;
use PostgreSQL::Test::Utils;
use Test::More;

my $folder = control_group(512 * $MB);

# Sets the group's use.  A reader must never find the file empty.
sub in_use
{
	my ($megabytes) = @_;

	append_to_file("$folder/new", "anon @{[ $megabytes * $MB ]}\nshmem 0\n");
	rename "$folder/new", "$folder/memory.stat" or die $!;
	return;
}

in_use(0);
my $node = start_node('main', 'aset_alt.cluster_limit = -1', "aset_alt.cgroup_path = '$folder'", 'aset_alt.count_all = on');
my $admin = session($node, 'SELECT pg_advisory_lock(1)');

sub monitor { return $admin->value("SELECT pid FROM pg_stat_activity WHERE backend_type = 'aset_alt monitor'"); }

sub holding
{
	my ($megabytes) = @_;
	my $s = session($node);

	$s->send_simple("SELECT client_grow($megabytes, $MB), pg_advisory_xact_lock(1)");
	wait_until_blocked($admin, $s);
	return $s;
}

eventually(\&monitor, 'the monitor starts with the server');

my ($small, $large) = (holding(10), holding(100));
in_use(420);
is_refused($large->receive, 'cluster_limit', 'when a neighbour arrives, the largest statement is ended though it asks for nothing');
in_use(0);
ok(!$small->has_answered(0), 'and a smaller one is not');
$admin->value('SELECT pg_terminate_backend(' . $_->pid . ', 60000)') for $small, $large;

my ($bystander, $idle) = (session($node), session($node, 'SELECT client_hoard(100, keep => true)'));
my $blocked = session($node);
$blocked->send_simple("SELECT repeat('x', 20 * $MB + 0 * pg_backend_pid())");
wait_until(sub { $admin->value('SELECT wait_event FROM pg_stat_activity WHERE pid = ' . $blocked->pid) eq 'ClientWrite' }, 'a statement is blocked');
in_use(505);
my $result = $idle->receive;
like("$result->{severity} $result->{sqlstate} $result->{detail}", qr/^FATAL 53200 .*session is ended/, 'if the container stays full, the largest session is ended');
eventually(sub { !kill 0, $blocked->pid }, 'and then one that is blocked on its client');
is($bystander->value('SELECT 1'), 1, 'a small one stays');
is(session($node)->value('SELECT count(*) > 1 FROM aset_alt.backends JOIN pg_stat_activity USING (pid)'), 't', 'and an administrator can log in and look');
in_use(0);

my $pid = monitor();
kill 'STOP', $pid;
is(session($node)->simple("SELECT client_grow(300, $MB)")->{message}, '', 'a statement does not wait for a stalled monitor');
in_use(400);
is_refused(session($node)->simple("SELECT client_grow(1, 300 * $MB) FROM pg_sleep(1)"), 'cluster_limit', 'nor goes by its stale figure');
in_use(0);
kill 'CONT', $pid;

$admin->value("SELECT pg_terminate_backend($pid, 60000)");
is_refused($bystander->simple("SELECT client_grow(500, $MB)"), 'cluster_limit', 'the limit holds when it is ended');
eventually(sub { (monitor() || $pid) != $pid }, 'and it comes back');
is_refused($bystander->simple('SELECT client_reserve(1000, 1000)'), 'cluster_limit', 'to watch the sessions that were there');
is(scalar(() = slurp_file($node->logfile) =~ /cluster_limit is \d/g), 1, 'none of this is news to the log');

$node->append_conf('postgresql.conf', 'max_worker_processes = 0');
$node->restart;
$admin = session($node, "SET aset_alt.statement_limit = '32MB'");
is($admin->value("SELECT severity, sql, takes_effect FROM aset_alt.advise() WHERE setting = 'max_worker_processes'"),
	"warning|ALTER SYSTEM SET max_worker_processes = '2'|restart", 'advise() tells when there is no monitor');
is_refused($admin->simple('SELECT client_reserve(100, 1)'), 'statement_limit', 'then a mapping counts whole');
$node->append_conf('postgresql.conf', 'max_worker_processes = 2');
$node->restart;
$admin = session($node);
eventually(\&monitor, 'and its advice brings one');

no_crash($node);
done_testing();
