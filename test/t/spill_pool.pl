# With aset_alt.spill, a pool may keep more than its uncounted part of cluster_limit.
# The rest counts, and is given back when another process needs it.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Spill;
use POSIX qw(sysconf _SC_PAGESIZE);
use PostgreSQL::Test::Utils;
use Test::More;

my $limit = 256 * $MB;
my $node = start_spill_node('aset_alt.cluster_limit = 256MB', 'aset_alt.spill = on');
my $admin = session($node, 'SELECT pg_advisory_lock(1)');

# Returns a session that has freed 100 MB, and is blocked before it could release them.
sub keeper
{
	my $s = session($node, @_);

	$s->send_simple("DO \$\$ DECLARE x text[]; BEGIN FOR i IN 1..1000 LOOP x[i] := repeat('x', 100000 + i); END LOOP; END \$\$;"
		  . ' SELECT pg_advisory_xact_lock_shared(1)');
	wait_until_blocked($admin, $s);
	return $s;
}

my @keepers = keeper('SET aset_alt.spill = off');
cmp_ok(rss_anon($keepers[0]->pid), '<', $limit / 16 + 8 * $MB, 'without spill, a pool keeps a sixteenth of the limit');

push @keepers, keeper();
cmp_ok(rss_anon($keepers[1]->pid), '>', 90 * $MB, 'with it, much more');
push @keepers, keeper();
cmp_ok(rss_anon($keepers[1]->pid) + rss_anon($keepers[2]->pid), '<', $limit / 2 + 16 * $MB, 'but all together no more than half');

my $sort = session($node);
$sort->value('SELECT count(*) FROM (SELECT repeat(md5(generate_series(1, 160000)::text), 30) ORDER BY 1 OFFSET 0) s');
is($sort->value('SELECT spilled_bytes, peak_bytes > ' . $limit / 2 . ' FROM aset_alt.last_statement()'), '0|t', 'they make no one spill');
$sort->value('SELECT aset_alt.trim()');

# One large request, which has to wait for the pool within the call.
push @keepers, keeper();
cmp_ok(rss_anon($keepers[3]->pid), '>', 90 * $MB, 'another pool is large');
my $large = session($node);
$large->send_simple("SELECT length(v), pg_advisory_xact_lock_shared(1) FROM (SELECT repeat(repeat('x', 1024), 220 * 1024 + 0 * pg_backend_pid()) v OFFSET 0) s");
wait_until_blocked($admin, $large);
cmp_ok(rss_anon($keepers[3]->pid), '<', 8 * $MB, 'and is given back for a statement that needs it');

$admin->value('SELECT pg_advisory_unlock(1)');
is($_->receive->{message}, '', 'a statement finishes') for $large, @keepers;

# Now the pools' sixteenth is taken, and the cluster is too full for any pool to keep more.
$_->value('SELECT aset_alt.trim()') for $large, @keepers;
$admin->value($_) for "CREATE UNLOGGED TABLE rows AS SELECT i, repeat('x', 1000) AS v FROM generate_series(1, 150000) i", 'ANALYZE rows',
  'SELECT aset_alt.trim()', 'SELECT pg_advisory_lock(1)';
@keepers = keeper('SET aset_alt.spill = off');
$large->send_simple("SELECT length(v), pg_advisory_xact_lock_shared(1) FROM (SELECT repeat(repeat('x', 1024), 180 * 1024 + 0 * pg_backend_pid()) v OFFSET 0) s");
wait_until_blocked($admin, $large);

my $join = session($node, 'SET aset_alt.huge_pages = off', 'SET enable_mergejoin = off', 'SET max_parallel_workers_per_gather = 0', "SET work_mem = '8MB'");
my $faults = sub { (split ' ', slurp_file('/proc/' . $join->pid . '/stat'))[9] };
my $faults_before = $faults->();
is($join->value('SELECT count(*) FROM rows a JOIN rows b USING (i) WHERE a.v = b.v OR a.i < 0'), 150000, 'a join of 150 MB runs in batches there');
cmp_ok(($faults->() - $faults_before) * sysconf(_SC_PAGESIZE), '<', 50 * $MB, 'and keeps its pages from one batch to the next');
$admin->value('SELECT pg_advisory_unlock(1)');

# A client stops reading in a late batch, which is smaller than the first was.
$_->receive for $large, @keepers;
$_->value('SELECT aset_alt.trim()') for $join, $large, @keepers;
my $stalled = session($node, 'SET enable_sort = off', 'SET max_parallel_workers_per_gather = 0');
$stalled->send_simple('SELECT i::text || v || v, count(*) FROM rows GROUP BY 1');
$stalled->skip_rows(145000);

# After a wake-up the backend fills the last room in its socket, and comes to no check again.
my $is_stalled = sub { $admin->value('SELECT wait_event FROM pg_stat_activity WHERE pid = ' . $stalled->pid) eq 'ClientWrite' };
for (1 .. 3)
{
	wait_until($is_stalled, 'the backend waits for its client');
	$admin->value($_) for 'SELECT pg_reload_conf()', 'SELECT pg_sleep(0.05)';
}
my ($held, $pooled) = split /\|/, $admin->value('SELECT current_bytes, pooled_bytes FROM aset_alt.backends WHERE pid = ' . $stalled->pid);
cmp_ok($pooled, '>', 60 * $MB, 'a backend that waits for its client has a large pool');
my $kilobytes = int(($limit - $held - 30 * $MB) / 1024);
is($large->simple("SELECT length(repeat(repeat('x', 1024), $kilobytes + 0 * pg_backend_pid()))")->{message}, '', 'and gives it to one that needs it');
$admin->value('SELECT pg_terminate_backend(' . $stalled->pid . ')');

no_crash($node);
done_testing();
