# count_all with a library that reserves memory, and fills it without asking.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Case;
use List::Util qw(max);
use Test::More;

my $node = start_node('main', 'aset_alt.count_all = on', "aset_alt.cluster_limit = '200MB'");
my $admin = session($node);
my $limit = "SET aset_alt.statement_limit = '32MB'";
my @ways = ('mmap', 'noreserve', 'mprotect', 'system call', 'shared', 'memfd', 'closed memfd', 'written memfd');

# The monitor can be late on a busy machine, so this only tells a stop from none.
my $leeway = 48 * $MB;

sub is_stopped
{
	my ($s, $arguments, $severity, $setting, $bytes) = @_;
	my $peak = 0;

	$s->send_simple("SELECT client_reserve(400, 400, $arguments)");
	do
	{
		my $memfds = max(0, map { (stat)[12] // 0 } grep { (readlink // '') =~ /memfd:client/ } glob '/proc/' . $s->pid . '/fd/*');
		$peak = max($peak, rss_anon($s->pid), process_bytes($s->pid, 'RssShmem'), 512 * $memfds);
	} until $s->has_answered(0.002);
	my $result = $s->receive;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	is_refused($result, $setting, "$arguments is stopped");
	is($result->{severity}, $severity, "with $severity");
	cmp_ok($peak, '<', $bytes + $leeway, 'near the limit');
	return;
}

# Once the other sessions have gone, starts a statement that makes this call and then waits for a lock.
sub alone_and_blocked
{
	my ($call) = @_;

	wait_until_alone($admin);
	my $s = session($node);
	$admin->value('SELECT pg_advisory_lock(1)');
	$s->send_simple("SELECT $call, pg_advisory_xact_lock(1)");
	wait_until_blocked($admin, $s);
	return $s;
}

for my $way (@ways)
{
	my $s = session($node, $limit);

	is($s->simple("SELECT client_reserve(4000, 8, '$way')")->{message}, '', "$way: what is not touched does not count");
	is_stopped($s, "'$way', 'with checks'", 'ERROR', 'statement_limit', 32 * $MB);
	is($s->simple("SELECT client_reserve(400, 16, '$way')")->{message}, '', 'less is granted, to the same session');
	is_stopped(session($node, $limit), "'$way'", 'FATAL', 'statement_limit', 32 * $MB);
}
is_stopped(session($node, $limit), "'mmap', 'thread'", 'FATAL', 'statement_limit', 32 * $MB);
is_stopped(session($node, "SET aset_alt.backend_limit = '32MB'"), "'mmap'", 'FATAL', 'backend_limit', 32 * $MB);
is_stopped(session($node), "'mmap'", 'FATAL', 'cluster_limit', 200 * $MB);
is(session($node, $limit, 'SET aset_alt.count_all = off')->simple('SELECT client_reserve(100, 100)')->{message}, '', 'without count_all nothing is stopped');

my $monitor = $admin->value("SELECT pid FROM pg_stat_activity WHERE backend_type = 'aset_alt monitor'");
my $late = session($node, $limit);
kill 'STOP', $monitor;
$late->send_simple("SELECT client_reserve(2000, 2000, place => 'with checks')");
wait_until(sub { rss_anon($late->pid) > 64 * $MB }, 'the library is well past the limit');
kill 'CONT', $monitor;
is(join(' ', @{ $late->receive }{qw(severity sqlstate)}), 'ERROR 53200', 'a late monitor does not cost a library with checks its session');
undef $late;

my $s = session($node, $limit, "SELECT client_reserve(400, 1, place => 'kept')");
my $result = $s->simple("SELECT client_hoard(300, 'touch later', 20 * $MB)");
is("$result->{severity} $result->{sqlstate}", 'ERROR 53200', 'beside a reservation, large requests are still refused before they are touched');
is($s->simple("SELECT client_reserve(8000, 1, '$_', 'kept'), client_grow(20, $MB)")->{message}, '', "$_: a vast mapping counts for what is touched")
  for 'shared', 'memfd';
undef $s;

# A thread goes on after its statement, where no error can reach it.
my $idle = session($node, "SET aset_alt.backend_limit = '32MB'", "SELECT client_reserve(400, 400, place => 'background')");
is_refused($idle->receive, 'backend_limit', 'a thread that fills memory in the background ends its session');

for my $way ('mmap', 'shared', 'memfd')
{
	my $s = session($node, "SELECT client_reserve(1000, 20, '$way', 'kept')");
	my ($outside, $current) = split /\|/, $admin->value('SELECT outside_bytes, current_bytes FROM aset_alt.backends WHERE pid = ' . $s->pid);

	ok($_ > 18 * $MB && $_ < 28 * $MB, "$way: the view has what is touched") or diag $_ for $outside, $current;
}

# The buffers that a session reads are shared memory too, but not the library's.
$admin->value("CREATE UNLOGGED TABLE wide WITH (fillfactor = 10) AS SELECT repeat('x', 500) FROM generate_series(1, 10)");
my $reader = session($node, $limit, "SELECT client_reserve(1000, 1, 'shared', 'kept')");
is($reader->simple("INSERT INTO wide SELECT repeat('x', 500) || pg_sleep(CASE WHEN i % 1000 = 0 THEN 0.02 ELSE 0 END) FROM generate_series(1, 7000) i")->{message},
	'', 'shared buffers do not count for a shared mapping');
cmp_ok(process_bytes($reader->pid, 'RssShmem'), '>', 40 * $MB, 'though they are more than the limit');

# What the library has touched counts against others, while it goes on computing.
undef $reader;
my $filler = alone_and_blocked("client_reserve(400, 60, place => 'kept')");
eventually(sub { $admin->value('SELECT current_bytes FROM aset_alt.cluster') > 60 * $MB }, 'memory that its owner has not counted is in the total');
is_refused(session($node)->simple("SELECT client_grow(160, $MB)"), 'cluster_limit', 'so a larger statement is refused sooner');
$admin->value('SELECT pg_advisory_unlock(1)');
is($filler->receive->{message}, '', 'and the smaller goes on');
undef $filler;

my $larger = alone_and_blocked("client_grow(160, $MB)");
session($node)->simple('SELECT client_reserve(400, 100)');
is_refused($larger->receive, 'cluster_limit', 'a larger statement is ended for a library that does not ask');
undef $larger;
eventually(sub { $admin->value('SELECT current_bytes FROM aset_alt.cluster') < 12 * $MB }, 'all is taken off the total when the sessions end');

no_crash($node);
done_testing();
