# A refusal says who holds the memory.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Turns;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', "aset_alt.cluster_limit = '100MB'", 'aset_alt.count_all = on', "aset_alt.group_limits = 'web=40MB'");
my $admin = set_up_turns($node);

$admin->value(<<'SQL');
CREATE ROLE plain LOGIN;
CREATE ROLE watcher LOGIN IN ROLE pg_monitor;
CREATE TABLE numbers WITH (parallel_workers = 1) AS SELECT 1 AS n;
ALTER FUNCTION take PARALLEL SAFE;
SQL
sub log_in { return AsetAlt::Session->new($node, user => $_[0]); }
sub end { return $admin->value('SELECT pg_terminate_backend(' . $_[0]->pid . ', 60000)'); }

my @limited = ($node, "SET aset_alt.backend_limit = '30MB'");
like(session(@limited)->simple("SELECT $_")->{hint}, qr/^Process fewer rows/, "at backend_limit, $_ is itself to blame")
  for 'take(50)', "client_hoard(50, place => 'thread')";
like(session(@limited, "SELECT client_leak(22, $MB)")->simple('SELECT take(10)')->{hint}, qr/^Free memory with/, 'unless the session has piled up more');
wait_until_alone($admin);

my $result = session($node)->simple('SELECT take(150)');
like($result->{detail}, qr/held by this session \(\d\d+ MB\), .* and \d+ more processes \(\d+ [kM]B\)\./, 'a lone runaway is the holder');
like($result->{hint}, qr/^Process fewer rows/, 'and is not told to retry');

like(session($node)->simple('BEGIN; SELECT client_hoard(3, keep => true); SELECT take(150)')->{hint}, qr/^Process fewer rows/,
	'nor to end a transaction that has gathered little');

my $first = first_in_line(30);
like(session($node)->simple('SELECT take(150)')->{hint}, qr/Retry when the server is less busy/, 'one in a crowd is');
unlike(session($node)->simple("SELECT repeat('x', 150 * $MB)")->{hint}, qr/Retry/, 'unless its request can never fit');
like(session($node, 'SET aset_alt.priority = low')->simple('SELECT take(150)')->{hint}, qr/^Statements of a higher priority go first/, 'a low one learns why');
my $gatherer = session($node, 'SET aset_alt.priority = low');
like($gatherer->simple('BEGIN; SELECT client_hoard(60, keep => true); SELECT take(30)')->{hint},
	qr/^Statements of a higher priority go first/, 'also if its transaction has gathered memory');
end($gatherer);
$result = session($node, 'SET aset_alt.priority = low')->simple("SELECT client_hoard(150, on_failure => 'abort')");
like("$result->{severity} $result->{hint}", qr/^FATAL Statements of a higher priority go first\. Reconnect/, 'and if its session ends');
$result = session($node, 'SET aset_alt.group_name = web')->simple('SELECT take(150)');
like("$result->{detail} $result->{hint}", qr/^The group held .* held by this session \(\d+ MB\)\. .* Process fewer rows/, "at a group's limit only its members count");
release();
end($first);

$first = first_in_line(7, undef, 'SET aset_alt.priority = high');
$gatherer = session($node);
like($gatherer->simple('BEGIN; SELECT client_hoard(70, keep => true); SELECT take(40)')->{hint}, qr/^End the transaction/, 'a higher one that holds little is not blamed');
release();
end($_) for $first, $gatherer;

my $hoarder = session($node, "SELECT aset_alt.alloc(aset_alt.create_context('hoard'), 70 * $MB) AS secret");
my $pid = $hoarder->pid;
my ($shown, $hidden) = (qr/held by idle client backend with PID $pid \(7\d MB\), this session/, qr/held by idle client backend \(7\d MB\), this session(?!.*$pid)/);
$result = session($node)->simple('SELECT take(50)');
like($result->{detail}, $shown, 'an idle session is named, with its PID for a superuser');
like($result->{hint}, qr/^Other processes hold memory/, 'and the hint points to it');

my $offset = -s $node->logfile;
like(log_in('plain')->simple('SELECT take(50)')->{detail}, $hidden, 'an ordinary role gets no PID');
like(slurp_file($node->logfile, $offset), qr/$shown.*\n\s*Process $pid \(role \d+, database \d+, normal priority\): SELECT .* AS secret/, 'the log has it, and the query');
like(session($node, 'SET ROLE plain')->simple('SELECT take(50)')->{detail}, $hidden, 'a superuser that takes on the role gets none');
like(session($node)->simple('BEGIN; SET LOCAL ROLE plain; SELECT take(50)')->{detail}, $hidden, 'also for one transaction');
my $watcher = log_in('watcher');
like($watcher->simple('SELECT take(50)')->{detail}, $shown, 'pg_monitor gets it');
my $in_worker = 'SET parallel_setup_cost = 0; SET parallel_leader_participation = off; SET cpu_tuple_cost = 1000; SELECT sum(take(50 * n)) FROM numbers';
$admin->value('GRANT SELECT ON numbers TO PUBLIC');
like($watcher->simple($in_worker)->{detail}, $shown, 'also from a parallel worker');
$admin->value('REVOKE pg_monitor FROM watcher');
like($watcher->simple($in_worker)->{detail}, $hidden, 'until that is revoked');
end($hoarder);

$hoarder = log_in('plain');
$hoarder->value('SELECT client_hoard(60, keep => true)');
$pid = $hoarder->pid;
like(log_in('plain')->simple('SELECT take(50)')->{detail}, qr/with PID $pid \(6\d MB, with 6\d MB outside contexts, mostly for aset_alt_client\.so\)/,
	"a role sees its own sessions, and their library");
like($hoarder->simple('SELECT take(50)')->{detail}, qr/It had 6\d MB outside contexts, mostly for aset_alt_client\.so\./, "so does the holder's own error");
end($hoarder);

for my $call ('client_hoard(150)', "client_hoard(150, 'mmap', 100000)", "client_hoard(150, place => 'thread')")
{
	like(session($node)->simple("SELECT $call")->{detail}, qr/when the library aset_alt_client\.so asked for .* mostly for aset_alt_client\.so/, "$call names the library");
}
like(session($node)->simple('SELECT client_reserve(2000, 1000)')->{detail}, qr/mostly for aset_alt_client\.so/, 'as does a reservation');
unlike(session($node)->simple('SELECT client_segment(150)')->{detail}, qr/\.so/, "the server's own request names none");

my $worker = $admin->value('SELECT client_start_worker(70)');
wait_until(sub { $admin->value("SELECT current_bytes > 70 * $MB FROM aset_alt.backends WHERE pid = $worker") eq 't' }, 'a background worker has grown');
like(log_in('plain')->simple('SELECT take(50)')->{detail}, qr/held by hungry worker \(7\d MB\)/, 'a background worker is named by its kind');

no_crash($node);
done_testing();
