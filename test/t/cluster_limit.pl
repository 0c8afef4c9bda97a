# cluster_limit ends the largest statement, and its count stays right.
use strict;
use warnings;

use AsetAlt;
use Test::More;

my $node = start_node('main', 'work_mem = 1GB', 'enable_sort = off', "aset_alt.cluster_limit = '100MB'");
my $admin = session($node);
my $total = sub { $admin->value('SELECT current_bytes FROM aset_alt.cluster') };

sub start_sleeping
{
	my ($sql, @settings) = @_;
	my $s = session($node, @settings);

	$s->send_simple($sql);
	eventually(sub { $admin->value("SELECT wait_event FROM pg_stat_activity WHERE pid = " . $s->pid) eq 'PgSleep' },
		'a statement holds its memory and sleeps');
	return $s;
}

is($admin->simple('SET aset_alt.cluster_limit = 0')->{sqlstate}, '55P02', 'no session can change it');
is_refused(session($node)->simple(hog(150)), 'cluster_limit', 'a lone runaway is refused');

for my $setting ('SET aset_alt.allocator = alt', 'SET aset_alt.allocator = stock', 'SET log_min_messages = panic')
{
	my $largest = start_sleeping(hog(60, 600), $setting);
	is(session($node, $setting)->simple(hog(42))->{message}, '', "$setting: the smaller asker goes on");
	is_refused($largest->receive, 'cluster_limit', 'the largest is ended, though it asks for nothing');
	is($largest->value('SELECT 1'), 1, 'its session goes on');
}

my $smaller = session($node);
$admin->value('SELECT pg_advisory_lock(1)');
$smaller->send_simple("SELECT client_grow(20, $MB), pg_advisory_xact_lock(1)");
wait_until_blocked($admin, $smaller);
cmp_ok($total->(), '>', 20 * $MB, 'a smaller statement holds its memory');
is_refused(session($node)->simple(hog(150)), 'cluster_limit', 'an asker that is the largest is refused');
$admin->value('SELECT pg_advisory_unlock(1)');
is($smaller->receive->{message}, '', 'and the other is left alone');
$admin->value('SELECT pg_terminate_backend(' . $smaller->pid . ', 60000)');

# The largest is asked to end while it can serve no interrupt.  Its session's next
# statement is already on the way.  A SELECT checks for interrupts after its last
# row, and is refused there.  A FETCH does not, so the request outlives it.
my $large_row = "SELECT repeat('x', %d * $MB + 0 * pg_backend_pid())";
for my $case (
	[ send_simple => sprintf($large_row, 20), '53200' ],
	[ send_extended => sprintf($large_row, 20), '53200' ],
	[ send_simple => 'FETCH c', '' ],
	[ send_extended => 'FETCH c', '' ])
{
	my ($send, $sql, $sqlstate) = @$case;
	my $stalled = session($node, $sql =~ /^FETCH/ ? ('BEGIN', 'DECLARE c CURSOR FOR ' . sprintf $large_row, 15) : ());

	$stalled->$send($sql);
	$stalled->$send(hog(3));
	eventually(sub { $admin->value('SELECT wait_event FROM pg_stat_activity WHERE pid = ' . $stalled->pid) eq 'ClientWrite' },
		'a large statement is blocked on its client');
	is_refused(session($node)->simple(hog(55)), 'cluster_limit', 'so another waits for it in vain');
	is($stalled->receive->{sqlstate}, $sqlstate, $sqlstate ? 'it is refused once it can be' : 'it ends by itself');
	is($stalled->receive->{message}, '', "$send: the request to end does not hit the next statement");
	$stalled->value('ROLLBACK');
}

# An idle session holds more than a lowered limit.
sub set_limit
{
	my ($megabytes) = @_;

	$node->append_conf('postgresql.conf', "aset_alt.cluster_limit = '${megabytes}MB'");
	$node->reload;
	wait_until(sub { $admin->value('SELECT limit_bytes FROM aset_alt.cluster') == $megabytes * $MB }, 'the limit is set');
	return;
}
set_limit(200);
my $hoarder = session($node, "SELECT aset_alt.alloc(aset_alt.create_context('hoard'), 110 * $MB)");
set_limit(100);
cmp_ok($total->(), '>', 100 * $MB, 'the cluster is past its limit');
is(session($node)->value('SELECT count(*) > 0 FROM pg_class'), 't', 'one can still connect and do small things');
is_refused(session($node)->simple(hog(10)), 'cluster_limit', 'but not large ones');

$node->append_conf('postgresql.conf', 'aset_alt.cluster_limit = 0');
$node->reload;
eventually(sub { session($node)->simple(hog(10))->{sqlstate} eq '' }, 'a reload lifts the limit');

$admin->value('SELECT pg_terminate_backend(' . $hoarder->pid . ', 60000)');
eval { AsetAlt::Session->new($node, database => 'missing') };
like($@, qr/database "missing" does not exist/, 'a backend fails at its start');
eventually(sub { $total->() < 10 * $MB }, 'the total comes back down');
eventually(sub { $admin->value('SELECT (SELECT array_agg(pid ORDER BY pid) FROM aset_alt.backends) = (SELECT array_agg(pid ORDER BY pid) FROM pg_stat_activity)') eq 't' },
	'every process has a slot, and no other');
no_session_ended($node);
no_crash($node);
done_testing();
