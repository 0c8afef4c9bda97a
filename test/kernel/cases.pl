# Usage: cases.pl CASE...
#
# Runs each case on a new server in a new container, of 512 MB with 128 MB of buffers
# unless the case says otherwise.  A case fails if it dies, and also if the kernel has
# killed a process, the server has restarted, or it no longer answers.
#
# "stock_CASE" is a control.  It runs the case without the extension, and passes if
# the kernel kills a process.
use strict;
use warnings;

use AsetAlt::Container;
use Time::HiRes qw(time);

$| = 1;

my $refusal = qr/^ERROR 53200 .*aset_alt\.cluster_limit/;

sub expect
{
	my ($what, $result, $pattern) = @_;

	ending($result) =~ $pattern or die "$what ended with: " . ending($result) . "\n";
	return;
}

# Returns a session whose statement holds this much and sleeps.  It wakes and finishes
# when the second session that is returned gives up its advisory lock.
sub start_holder
{
	my ($container, $megabytes) = @_;
	my $gate = $container->session('SELECT pg_advisory_lock(1)');
	my $holder = $container->session;
	my $sleeps = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep' HAVING count(*) = 1";

	$holder->send_simple("SELECT 'finished', client_grow($megabytes, $MB), client_gate(1)");
	wait_until(sub { $holder->has_answered(0) || @{ $gate->simple($sleeps)->{rows} } }, 'the statement sleeps');
	die "the statement of $megabytes MB ended with: " . ending($holder->receive) . "\n" if $holder->has_answered(0);
	$container->private_bytes($holder) >= $megabytes * $MB or die "the statement holds less than $megabytes MB\n";
	return ($holder, $gate);
}

sub hold
{
	my ($container, $megabytes) = @_;
	my ($holder, $gate) = start_holder($container, $megabytes);

	$gate->value('SELECT pg_advisory_unlock(1)');
	expect('the statement', $holder->receive, qr/^finished/);
	return;
}

sub crowd
{
	my ($container) = @_;
	my @runaways = map { $container->session } 1 .. 4;
	my @small = map { $container->session } 1 .. 4;

	$_->send_simple($RUNAWAY) for @runaways;
	wait_until(
		sub {
			$_->send_simple('SELECT cardinality(array_agg(i)) FROM generate_series(1, 1000) i') for @small;
			expect('a small statement', $_->receive, qr/^1000$/) for @small;
			return !grep { !$_->has_answered(0) } @runaways;
		},
		'the runaways have ended');
	expect('a runaway', $_->receive, $refusal) for @runaways;
	return;
}

sub runaway
{
	my ($container) = @_;

	expect('the runaway', $container->session->simple($RUNAWAY), $refusal);
	return;
}

sub neighbour
{
	my ($container) = @_;

	# The server is idle and has nothing to give up, so the neighbour may hurry.
	$container->start_neighbour(200, 1000);
	$container->await_neighbour;
	runaway($container);
	return;
}

sub late_neighbour
{
	my ($container) = @_;
	my ($holder, $gate) = start_holder($container, 250);

	$container->start_neighbour(200, $MODERATE_PACE);
	$container->await_neighbour;
	expect('the statement', $holder->receive, $refusal);
	return;
}

sub tmpfs
{
	my ($container) = @_;

	$container->create_tmpfs_tablespace;
	my $session = $container->session('SET temp_tablespaces = in_memory');
	expect('the sort', $session->simple(sort_of(600)), qr/^ERROR 53200 .*tmpfs/);
	return;
}

sub overcommit
{
	my ($container) = @_;

	expect('the sort', $container->session->simple(sort_of(1200)), qr/^1200$/);
	return;
}

sub free_to_commit
{
	my %kb = slurp('/proc/meminfo') =~ /^(\w+):\s+(\d+)/mg;

	return ($kb{CommitLimit} - $kb{Committed_AS}) * 1024;
}

# A session that waits for a lock releases nothing by itself.
sub overcommit_pool
{
	my ($container) = @_;
	my $gate = $container->session('SELECT pg_advisory_lock(1)', 'SELECT client_malloc(1)');
	my $keeper = $container->session;
	my $before = free_to_commit();
	my $is_blocked = 'SELECT FROM pg_locks WHERE NOT granted HAVING count(*) = 1';

	$keeper->send_simple("SELECT client_grow(1, 90 * $MB); SELECT pg_advisory_lock(1)");
	wait_until(sub { @{ $gate->simple($is_blocked)->{rows} } }, 'the session is blocked');
	$before - free_to_commit() > 80 * $MB or die "the session has kept no pool\n";
	expect('a malloc() that needs the pool', $gate->simple('SELECT client_malloc(' . ($before - 45 * $MB) . ')'), qr/^t$/);
	return;
}

my %cases = (
	runaway => { run => \&runaway, title => 'a runaway is refused' },
	crowd => { run => \&crowd, title => 'four runaways are refused, and four small statements finish' },
	hold => { run => sub { hold(@_, 280) }, title => 'a statement of 280 MB finishes' },
	hold_more => { run => sub { hold(@_, 560) }, title => 'a statement of 560 MB finishes in 1 GB', megabytes => 1024, buffers => 256 },
	neighbour => { run => \&neighbour, title => 'a runaway is refused beside a process of 200 MB' },
	late_neighbour => { run => \&late_neighbour, title => 'a sleeping statement of 250 MB gives way to a process of 200 MB' },
	tmpfs => { run => \&tmpfs, title => 'a sort of 600 MB with its files on tmpfs is told why it fails' },
	overcommit => {
		run => \&overcommit,
		title => 'a sort of 1.2 GB finishes under a CommitLimit of 983 MB',
		megabytes => 1900,
		commit_limit => 983
	},
	overcommit_pool => {
		run => \&overcommit_pool,
		title => "a session's pool is given back for another's malloc()",
		megabytes => 1900,
		buffers => 16,
		commit_limit => 983,
		settings => ['aset_alt.cluster_limit = 0']
	});

for my $name (@ARGV)
{
	my $is_stock = $name =~ /^stock_/;
	my $case = $cases{ $name =~ s/^stock_//r } or die "no case \"$name\"\n";
	my $container = AsetAlt::Container->new(name => $name, stock => $is_stock, megabytes => 512, buffers => 128, %$case);
	my $start = time;
	my @faults;

	spew('/proc/sys/vm/overcommit_kbytes', ($case->{commit_limit} // 0) * 1024);
	spew('/proc/sys/vm/overcommit_memory', $case->{commit_limit} ? 2 : 0);
	eval { $container->start; $case->{run}->($container); 1 } or push @faults, $@;
	if ($is_stock)
	{
		@faults = $container->kills ? () : ('the kernel has killed nothing', @faults);
	}
	else
	{
		push @faults, $container->harm;
	}
	push @faults, $container->last_log_lines if @faults;
	$container->stop;
	report(sprintf('%s, %s: %s (%.0f s)', $ENV{CONTROL_GROUPS}, $name, $is_stock ? 'the kernel kills stock' : $case->{title}, time - $start), @faults);
}
print "done\n";
