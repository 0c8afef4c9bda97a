# pgbench with runaways, terminations and sessions that read every backend.
# LOAD_SECONDS sets the length.
use strict;
use warnings;

use AsetAlt;
use IPC::Run;
use List::Util qw(max);
use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes qw(sleep time);

my $seconds = $ENV{LOAD_SECONDS} // 10;
my $limit = 200 * $MB;
my $node = start_node('main', 'work_mem = 1GB', "aset_alt.cluster_limit = '200MB'", 'max_connections = 100');
my $admin = session($node);
my @server = ('-h', $node->host, '-p', $node->port);
my $total = sub { $admin->value('SELECT current_bytes FROM aset_alt.cluster') };

$node->command_ok([ 'pgbench', '-iq', 'postgres' ], 'pgbench is set up');
wait_until_alone($admin);
my $baseline = $total->();

my ($output, $errors) = ('', '');
my $pgbench = IPC::Run::start([ 'pgbench', @server, '-nN', '-c32', "-T$seconds", '-R400', 'postgres' ],
	'>', \$output, '2>', \$errors);

my $poll = 'SELECT count(*) FROM pg_stat_activity a, aset_alt.contexts(a.pid)';
my (@runaways, @pollers, %is_terminated, @surprises);
my ($highest, $refusals, $polls, $next_runaway, $next_kill) = (0) x 5;

# Only a runaway may be refused, and only a session that was terminated may end.
sub judge
{
	my ($s, $result, $is_runaway) = @_;
	my $ending = "$result->{severity} $result->{sqlstate} $result->{message}";

	if ($is_runaway && $ending =~ /^ERROR 53200 .*cluster_limit/)
	{
		$refusals++;
	}
	elsif (!$is_terminated{ $s->pid } || $result->{sqlstate} !~ /^(57P01|08006)$/)
	{
		push @surprises, ($is_runaway ? 'a runaway' : 'a poller') . ": $ending";
	}
	return;
}

# A slow machine gets more time to show each thing once.
my $end = time + $seconds;
my $deadline = $end + $PostgreSQL::Test::Utils::timeout_default;
srand 1;
for (; time < ($refusals && $polls && $highest > 0.5 * $limit ? $end : $deadline); sleep 0.005)
{
	$highest = max($highest, $total->());
	if (time > $next_runaway)
	{
		push @runaways, session($node, 'SET enable_sort = off', 'SET aset_alt.allocator = ' . qw(alt stock) [ rand 2 ]);
		$runaways[-1]->send_simple(hog(rand 2 < 1 ? 1000 : 120, 600));
		$next_runaway = time + 1;
	}
	for my $runaway (splice @runaways)
	{
		$runaway->has_answered(0) ? judge($runaway, $runaway->receive, 1) : push @runaways, $runaway;
	}

	for my $poller (@pollers[ 0, 1 ])
	{
		next if $poller && !$poller->has_answered(0);
		my $result = $poller ? $poller->receive : { sqlstate => 'none yet' };
		my $sqlstate = $result->{sqlstate};
		$polls++ if $sqlstate eq '' && $result->{rows}[0] > 0;
		judge($poller, $result, 0) if $poller && $sqlstate ne '';
		$poller = session($node) if $sqlstate ne '';
		local $SIG{PIPE} = 'IGNORE';
		$poller->send_simple($poll);
	}

	if (time > $next_kill)
	{
		my @targets = (@pollers, @runaways);
		my $pid = $targets[ rand @targets ]->pid;

		$is_terminated{$pid} = 1;
		$admin->value("SELECT pg_terminate_backend($pid)");
		$next_kill = time + rand 1.5;
	}
}

ok($pgbench->finish, 'pgbench ends well') or diag $errors;
like($output, qr/number of failed transactions: 0 /, 'none of its transactions failed');
cmp_ok($refusals, '>', 0, 'runaways were refused');
cmp_ok($polls, '>', 0, 'the pollers got answers');
is(join("\n", @surprises), '', 'nothing else went wrong');
cmp_ok($highest, '>', 0.5 * $limit, 'the total showed the runaways');
cmp_ok($highest, '<=', 1.1 * $limit, 'the total stayed near the limit');
note "highest total: $highest of $limit; polls: $polls";

$admin->simple("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()");
eventually(sub { abs($total->() - $baseline) < $MB }, 'the total returns to its baseline');
unlike(slurp_file($node->logfile), qr/reinitializing/, 'the server never restarted');
no_crash($node);
done_testing();
