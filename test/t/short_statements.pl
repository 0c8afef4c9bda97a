# A short statement writes nothing that other backends write, and uses the last one's
# window again.  It must still be shown exactly, and follow the limits.
use strict;
use warnings;

use AsetAlt;
use List::Util qw(uniq);
use Test::More;

my $node = start_node('main', 'aset_alt.cluster_limit = 400MB', 'aset_alt.spill = on', 'aset_alt.count_all = on', 'work_mem = 1GB',
	'max_connections = 1000');
my $admin = session($node, 'CREATE TABLE t (id int PRIMARY KEY, n int)', 'INSERT INTO t SELECT i, 0 FROM generate_series(1, 100) i');
my $s = session($node);

# The cluster's sums are the first of our shared memory.
my $offset = $admin->value("SELECT (SELECT off FROM pg_shmem_allocations WHERE name = 'aset_alt slots')
	- (SELECT off FROM pg_shmem_allocations WHERE name = 'Proc Header')");
my $read_sums = "SELECT client_read_shared($offset, 88)";
my @transaction = ('BEGIN', 'UPDATE t SET n = n + 1 WHERE id = 7', 'SAVEPOINT a', 'SELECT n FROM t WHERE id = 7', 'COMMIT');

sub different_sums
{
	return scalar uniq map { $s->value($_); $s->value($read_sums) } @_;
}

# Caches fill at first, and the server's other processes have sums of their own.
eventually(sub { different_sums(@transaction) == 1 }, 'a transaction of short statements leaves the sums alone');
cmp_ok(different_sums('SELECT 1', "SELECT client_leak(1, $MB)"), '>', 1, 'a statement that keeps a megabyte does not');

$s->value('SET compute_query_id = on');
$admin->value('SELECT aset_alt.statements_reset()');
$s->value('SELECT ' . join ', ', (1) x $_) for map { 1 .. 100 } 1 .. 3;
is($admin->value('SELECT count(*) FROM aset_alt.statements WHERE calls = 3'), 100, 'more queries than a backend keeps pending lose no call');

my $sizes = sub {
	return split /\|/, $admin->value('SELECT b.current_bytes, c.current_bytes - (SELECT current_bytes FROM aset_alt.backends WHERE pid = pg_backend_pid())'
		  . ' FROM aset_alt.backends b, aset_alt.cluster c WHERE pid = ' . $s->pid);
};
eventually(
	sub {
		my @before = $sizes->();

		$s->value('SELECT client_leak(1, 20000)');
		my @after = $sizes->();
		return $after[0] - $before[0] >= 20000 && $after[1] - $before[1] == $after[0] - $before[0];
	},
	'the views show even a small change');

# This is the work_mem that the server sees, in kB.
my $work_mem = sub { $s->value('SELECT 1') for 1, 2; $s->value('SELECT client_work_mem()') };
my $holder = session($node);

cmp_ok($work_mem->(), '>', 250 * 1024, 'work_mem is bounded by the room');
$holder->value("SELECT client_leak(1, 250 * $MB)");
cmp_ok($work_mem->(), '<', 150 * 1024, 'short statements notice that the room has shrunk');
$admin->value('SELECT pg_terminate_backend(' . $holder->pid . ', 60000)');
cmp_ok($work_mem->(), '>', 250 * 1024, 'and that it has come back');
$s->value("SET work_mem = '8MB'");
is($work_mem->(), 8 * 1024, 'a lower setting holds');
$s->value('RESET work_mem');
cmp_ok($work_mem->(), '<', 400 * 1024, 'a higher one is bounded again');
cmp_ok($s->simple('SET aset_alt.allocator = stock; SELECT client_work_mem()')->{rows}[-1], '<', 150 * 1024,
	'the bound follows the allocator within a message');

# None of these statements grows by enough to read all slots, but together they do.
$holder = session($node, "SELECT client_leak(1, 180 * $MB)", 'SELECT pg_advisory_lock(1)');
my $keeper = session($node);
my $before = process_bytes($keeper->pid, 'VmData');
my $pooled = sub { process_bytes($keeper->pid, 'VmData') - $before };

$keeper->send_simple(hog(64) . '; SELECT pg_advisory_lock(1)');
wait_until_blocked($admin, $keeper);
cmp_ok($pooled->(), '>', 50 * $MB, 'a blocked session keeps a pool near the limit');
$s = session($node);
$s->value("SELECT client_leak(8, 40000)") for 1 .. 200;
eventually(sub { $pooled->() < 16 * $MB }, 'many small statements ask for it');

no_crash($node);
done_testing();
