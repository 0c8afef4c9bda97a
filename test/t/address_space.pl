# Where mapped memory is itself scarce, a backend keeps a pool only while there is
# room to spare, and gives it back before anything could fail for it.  The case
# "overcommit_pool" of test/kernel tries the same under a real CommitLimit.
use strict;
use warnings;

use AsetAlt;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', 'work_mem = 1GB', 'enable_sort = off');
my $libdir = session($node)->value("SELECT setting FROM pg_config WHERE name = 'PKGLIBDIR'");
my $folder = PostgreSQL::Test::Utils::tempdir();
my $policy_file = "$folder/overcommit_memory";

# The server sees this much free below CommitLimit, whatever it maps.
sub set_free_to_commit
{
	my ($megabytes) = @_;

	append_to_file("$folder/new", sprintf "CommitLimit: %d kB\nCommitted_AS: 1024 kB\n", ($megabytes + 1) * 1024);
	rename "$folder/new", "$folder/meminfo" or die "could not replace meminfo: $!";
	return;
}

# The server sees this policy, whichever the machine has.
sub restart_with_overcommit
{
	my ($policy) = @_;
	local $ENV{LD_PRELOAD} = "$libdir/overcommit.so";
	local $ENV{OVERCOMMIT_FILE} = $policy_file;
	local $ENV{MEMINFO_FILE} = "$folder/meminfo";

	$node->stop;
	unlink $policy_file;
	append_to_file($policy_file, "$policy\n");
	$node->start;
	return;
}

# Each takes about 70 MB, and frees it.
my %large = (
	'many small chunks' => hog(64),
	'one large chunk' => "SELECT client_grow(1, 70 * $MB)");

# Run $sql after the large statement.  They share a message, so that the backend
# is never idle between them.  Returns the error, or else the last row.
sub right_after
{
	my ($s, $shape, $sql) = @_;
	my $result = $s->simple("$large{$shape}; $sql");

	return $result->{sqlstate} ? "$result->{severity} $result->{message}" : $result->{rows}[-1];
}

# What the pool holds after a large statement, and by how much VmData has grown.
sub kept_after
{
	my ($s, $shape) = @_;
	my $before = process_bytes($s->pid, 'VmData');
	my $row = right_after($s, $shape,
		q{SELECT pooled_bytes, substring(pg_read_file('/proc/self/status') FROM 'VmData:\s*(\d+)') FROM aset_alt.status()});
	my ($pooled, $data_kb) = $row =~ /^(\d+)\|(\d+)$/ or die $row;

	return ($pooled, $data_kb * 1024 - $before);
}

# A session that can map so much more.  By default that is enough for one large thing,
# but not for two.
my %figure = (as => 'VmSize', data => 'VmData');
sub capped_session
{
	my ($kind, $resource, $megabytes, @setup) = @_;
	my $s = session($node, @setup, "SET aset_alt.allocator = $kind", 'CREATE TEMP TABLE scratch (n int)',
		"SET temp_buffers = '6GB'", hog(0.1), 'SELECT client_malloc(1)');

	system_or_bail('prlimit', '--pid', $s->pid, "--$resource=" . (process_bytes($s->pid, $figure{$resource}) + ($megabytes // 100) * $MB));
	return $s;
}

set_free_to_commit(4000);
restart_with_overcommit(0);
for my $resource (sort keys %figure)
{
	is(capped_session('stock', $resource)->value("SELECT client_malloc(120 * $MB)"), 'f', "prlimit --$resource binds malloc()");
	for my $shape (sort keys %large)
	{
		for my $kind (qw(stock alt classic))
		{
			my $name = "--$resource, $kind, after $shape";

			is(right_after(capped_session($kind, $resource), $shape, "SELECT client_malloc(60 * $MB)"),
				't', "$name: a library's malloc() succeeds");

			# The first use of temporary buffers takes 50 MB from calloc(), or ends the session.
			is(right_after(capped_session($kind, $resource), $shape, 'INSERT INTO scratch VALUES (7) RETURNING n'),
				7, "$name: so does the server's own");
		}

		# Blocks from before the cap may pin a little.
		my ($pooled) = kept_after(capped_session('alt', $resource), $shape);
		cmp_ok($pooled, '<', 2 * $MB, "--$resource, after $shape: there is no pool");
	}
}

# Each of these fits in 500 MB only without the pool.  None touches its memory.
my %needs_all = (
	'malloc()' => "SELECT client_malloc(470 * $MB)",
	'mmap()' => 'SELECT true FROM client_reserve(470, 0)',
	'palloc()' => "SELECT client_try_alloc(470 * $MB)");
my @wrappers = ('SET aset_alt.count_all = on', 'SET aset_alt.count_all = off');
for my $resource (sort keys %figure)
{
	my $roomy = sub { capped_session('alt', $resource, 500, @wrappers) };
	my $shape = 'many small chunks';
	my ($pooled, $grown) = kept_after($roomy->(), $shape);

	cmp_ok($grown, '>', 50 * $MB, "--$resource with room to spare: the pool keeps the memory");
	is(right_after($roomy->(), $shape, $needs_all{$_}), 't', "--$resource: it makes room for $_") for sort keys %needs_all;
	cmp_ok(right_after($roomy->(), $shape, 'SELECT client_start_threads(1); SELECT pooled_bytes FROM aset_alt.status()'),
		'<', 2 * $MB, "--$resource: it is given up for a library's thread");

	($pooled) = kept_after(capped_session('alt', $resource, 500), $shape);
	cmp_ok($pooled, '<', 2 * $MB, "--$resource: there is none if malloc() is not followed");
}

{
	my $s = capped_session('alt', 'as', 500, @wrappers);

	system_or_bail('prlimit', '--pid', $s->pid, '--stack=' . 300 * $MB . ':');
	cmp_ok((kept_after($s, 'many small chunks'))[0], '<', 2 * $MB, 'the pool leaves the room that the stack may take');
}

# Small holes between live blocks cannot be unmapped.
{
	my $s = session($node, "SELECT aset_alt.create_context('holes'), aset_alt.create_context('live')",
		"SELECT count(aset_alt.alloc('holes', 12000)), count(aset_alt.alloc('live', 12000)) FROM generate_series(1, 2000)",
		"SELECT aset_alt.delete_context('holes')");

	system_or_bail('prlimit', '--pid', $s->pid, '--data=' . (process_bytes($s->pid, 'VmData') + 100 * $MB));
	$s->value("SELECT client_try_alloc(50 * $MB)");
	my $before = process_bytes($s->pid, 'VmData');

	$s->value("SELECT count(aset_alt.alloc('live', 12000)) FROM generate_series(1, 2000)");
	cmp_ok(process_bytes($s->pid, 'VmData') - $before, '<', 8 * $MB, 'without a pool, its holes are still used');
}

sub keeps_pool
{
	my ($s, $name) = @_;

	for my $shape (sort keys %large)
	{
		my ($pooled, $grown) = kept_after($s->(), $shape);

		cmp_ok($pooled, '>', 50 * $MB, "$name, after $shape: the pool keeps the memory");
		cmp_ok($grown, '>', 50 * $MB, "$name, after $shape: as the kernel confirms");
	}
	return;
}

my $new_session = sub { session($node, hog(0.1)) };
for my $policy (0, 1, 2)
{
	set_free_to_commit($policy == 2 ? 4000 : 20);
	restart_with_overcommit($policy);
	wait_until(sub { session($node)->value("SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'aset_alt monitor'") }, 'the monitor runs');
	keeps_pool($new_session, "overcommit_memory = $policy");
}

# A session that waits for a lock is not idle, so it releases nothing by itself.
my $admin = session($node, 'SELECT pg_advisory_lock(1)');
my $blocked = $new_session->();
my $before = process_bytes($blocked->pid, 'VmData');
my $kept = sub { process_bytes($blocked->pid, 'VmData') - $before };

$blocked->send_simple(hog(64) . '; SELECT pg_advisory_xact_lock(1)');
wait_until_blocked($admin, $blocked);
cmp_ok($kept->(), '>', 50 * $MB, 'a blocked session keeps its pool');

# While it cannot answer, only a request that needs its pool waits.
my $waits = sub { $admin->value('SELECT waits FROM aset_alt.cluster') };
kill 'STOP', $blocked->pid;
set_free_to_commit(20);
$admin->value("SELECT client_malloc(10 * $MB)");
is($waits->(), 0, 'a request that fits does not wait');
$admin->value("SELECT client_malloc(50 * $MB), client_malloc(50 * $MB)");
is($waits->(), 1, 'one that needs the pool waits, but not for ever, and not again');
$new_session->()->value("SELECT client_malloc(19 * $MB)");
is($waits->(), 2, 'so does one that leaves too little for those that pass unseen');
is($new_session->()->simple("SELECT client_hoard(30, piece => 30 * $MB, place => 'cancelled critical section')")->{sqlstate},
	'57014', 'a cancel in a critical section is served afterwards');
is($waits->(), 3, 'and does not spare the wait');
kill 'CONT', $blocked->pid;
eventually(sub { $kept->() < 16 * $MB }, 'the pool comes back');
$admin->value('SELECT pg_advisory_unlock(1)');
$blocked->receive;

set_free_to_commit(4000);
cmp_ok(right_after($new_session->(), 'many small chunks', "COPY (SELECT) TO PROGRAM 'cat'; SELECT pooled_bytes FROM aset_alt.status()"),
	'<', 2 * $MB, 'a session gives its pool back before it waits for a program');

$admin->value('SELECT pg_advisory_lock(1)');
$blocked = $new_session->();
$before = process_bytes($blocked->pid, 'VmData');
$blocked->send_simple(hog(64) . '; SELECT pg_advisory_xact_lock(1)');
wait_until_blocked($admin, $blocked);
cmp_ok($kept->(), '>', 50 * $MB, 'another session keeps a pool');
set_free_to_commit(100);
eventually(sub { $kept->() < 16 * $MB }, 'the monitor takes it back when a neighbour fills CommitLimit');
$admin->value('SELECT pg_advisory_unlock(1)');
$blocked->receive;

set_free_to_commit(20);
for my $shape (sort keys %large)
{
	my ($pooled, $grown) = kept_after($new_session->(), $shape);

	cmp_ok($pooled, '<=', 256 * 1024, "near CommitLimit, after $shape: there is no pool");
	cmp_ok($grown, '<', 16 * $MB, "near CommitLimit, after $shape: the kernel has the memory back");
}

kept_after($blocked, 'many small chunks');
set_free_to_commit(4000);
kept_after($blocked, 'many small chunks');
cmp_ok((kept_after($blocked, 'many small chunks'))[0], '>', 50 * $MB, 'a session has a pool again when the shortage is over');

# Near cluster_limit others ask for the pool first, in a way that a session
# cannot answer while it is blocked on its client.
$node->append_conf('postgresql.conf', "aset_alt.cluster_limit = 200MB\naset_alt.spill = on");
restart_with_overcommit(2);
$admin = session($node);
wait_until(sub { $admin->value("SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'aset_alt monitor'") }, 'the monitor runs');
$blocked = $new_session->();
$before = process_bytes($blocked->pid, 'VmData');
$blocked->send_simple(hog(64) . "; SELECT repeat('x', 1000) FROM generate_series(1, 10000)");
wait_until(sub { $admin->value('SELECT wait_event FROM pg_stat_activity WHERE pid = ' . $blocked->pid) eq 'ClientWrite' }, 'a session has stalled');
$admin->value("SELECT client_leak(1, 95 * $MB)");
cmp_ok($kept->(), '>', 40 * $MB, 'a stalled session keeps its pool below cluster_limit');
set_free_to_commit(400);
$admin->value("SELECT client_malloc(420 * $MB)");
cmp_ok($kept->(), '<', 16 * $MB, 'a request that needs the pool asks again');

no_crash($node);
done_testing();
