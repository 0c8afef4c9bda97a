# At cluster_limit, whoever holds the memory pays, and no small bystander does.
use strict;
use warnings;

use AsetAlt;
use PostgreSQL::Test::Utils;
use Test::More;

# Without memory.stat the container's use is estimated, and so is the same in each run.
my $folder = control_group(512 * $MB);
my $node = start_node('main', "aset_alt.cluster_limit = '64MB'", "aset_alt.cgroup_path = '$folder'", 'logical_decoding_work_mem = 1GB',
	'autovacuum_naptime = 1', 'default_statistics_target = 300');
my $admin = session($node, 'CREATE TABLE seen (body text)');

sub total { return $admin->value('SELECT current_bytes FROM aset_alt.cluster'); }

sub bystanders_go_on
{
	my ($name) = @_;

	local $Test::Builder::Level = $Test::Builder::Level + 1;
	is(session($node)->simple("SELECT client_grow(4, $MB)")->{message}, '', "$name: a small statement goes on");
	is_refused(session($node)->simple("SELECT client_grow(40, $MB)"), 'cluster_limit', "$name: a large one is refused");
	return;
}

# Sends the statements in turn until one fails, or a thousand rounds have passed.
sub repeat
{
	my ($s, $send, @statements) = @_;

	for my $sql ((@statements) x 1000)
	{
		$s->$send($sql);
		my $result = $s->receive;
		return $result if $result->{sqlstate};
	}
	return { sqlstate => '', message => 'never refused' };
}

my $keep = "SELECT aset_alt.alloc('hoard', 200000)";
for my $send (qw(send_simple send_extended))
{
	my $s = session($node, 'BEGIN');
	my $result = repeat($s, $send, 'SAVEPOINT s', "SELECT pg_notify('c', i || repeat('x', 7000)) FROM generate_series(1, 20) i");

	is_refused($result, 'cluster_limit', "$send: a transaction of small statements is refused");
	like($result->{detail}, qr/earlier statements had gathered [56]\d MB/, 'and told why');
	cmp_ok(total(), '<', 1.1 * 64 * $MB, 'at the limit');
	bystanders_go_on('while it holds the memory');
	is($s->simple('ROLLBACK TO s; COMMIT')->{message}, '', 'it can still commit');
	is($s->simple("SELECT client_grow(40, $MB)")->{message}, '', 'and then has its room again');
}

my $hoarder = session($node, "SELECT aset_alt.create_context('hoard')");
is_refused(repeat($hoarder, 'send_simple', $keep), 'cluster_limit', 'a session that gathers across transactions is refused');
is_refused(repeat($hoarder, 'send_simple', $keep), 'cluster_limit', 'as often as it tries');
cmp_ok(total(), '<', 1.1 * 64 * $MB, 'at the limit');
bystanders_go_on('while it is idle');
is($hoarder->simple("SELECT aset_alt.delete_context('hoard')")->{message}, '', 'it can clean up');
is($hoarder->simple("SELECT client_grow(40, $MB)")->{message}, '', 'and then has its room again');
undef $hoarder;

my @crowd = map { session($node, "SELECT aset_alt.create_context('hoard')") } 1 .. 16;
for my $round (1 .. 38) { $_->simple($keep) for @crowd; }
cmp_ok(total(), '<', (64 + 2.5 * @crowd) * $MB, 'many sessions that each gather a little are bounded too');
@crowd = ();
wait_until_alone($admin);

# These two are let past a limit, since their failure does harm, but not past the container.
my $s = session($node, 'SET aset_alt.count_all = on');
is_refused($s->simple('SELECT client_segment(400)'), 'cluster_limit', 'a lasting segment that would fill the container is refused');
cmp_ok(total(), '<', 20 * $MB, 'before it is made');
$s->send_simple('SELECT 1 -- ' . 'x' x (400 * $MB));
is_refused($s->receive, 'cluster_limit', 'so is such a message after a failure');
cmp_ok(process_bytes($s->pid, 'VmHWM'), '<', 100 * $MB, 'before it is read');

# Services
my $offset = -s $node->logfile;
my $pid = $admin->value('SELECT client_start_worker(100)');
$node->wait_for_log(qr/the worker has its memory/, $offset);
is(scalar(() = slurp_file($node->logfile, $offset) =~ /LOG:  hungry worker has exceeded aset_alt.cluster_limit \(64MB\)/g),
	1, 'a background worker past a configured size is logged once');
bystanders_go_on('beside it');
is(session($node)->value("SELECT pid FROM aset_alt.backends WHERE current_bytes > 90 * $MB"), $pid, 'an administrator can log in and find it');
kill 'TERM', $pid;
wait_until(sub { total() < 20 * $MB }, 'the worker has gone');

$offset = -s $node->logfile;
$admin->value('SELECT client_start_worker(600)');
$node->wait_for_log(qr/ERROR:  out of memory|the worker has its memory/, $offset);
like(slurp_file($node->logfile, $offset), qr/ERROR:  out of memory.*\n.*The cluster held 3\d\d MB.*container or machine was nearly full/,
	'one that would fill the container is refused');

$admin->value("SELECT FROM pg_create_logical_replication_slot('$_', 'test_decoding')") for qw(first second);
$admin->value("INSERT INTO seen SELECT repeat(md5(i::text), 50) FROM generate_series(1, 60000) i");
my $end = $admin->value('SELECT pg_current_wal_insert_lsn()');
for my $case ([ first => 'off', 1 ], [ second => 'on', 0 ])
{
	my ($slot, $spill, $lines) = @$case;
	local $ENV{PGOPTIONS} = "-c aset_alt.spill=$spill";

	$offset = -s $node->logfile;
	my ($changes) = run_command([ 'pg_recvlogical', '-d', $node->connstr('postgres'), '-S', $slot, '--start', '--no-loop', '-E', $end, '-f', '-' ]);
	is(scalar(() = $changes =~ /INSERT/g), 60000, "spill = $spill: a walsender decodes more than the limit");
	is(scalar(() = slurp_file($node->logfile, $offset) =~ /walsender has exceeded/), $lines, $lines ? 'which is logged' : 'on disk');
}

# The sample of 90000 rows would be the whole table of 100 MB.
$admin->value('CREATE TABLE narrow AS SELECT i FROM generate_series(1, 1000000) i');
$admin->value('CREATE TABLE parent (i int, body text) WITH (autovacuum_analyze_threshold = 0)');
$admin->value("CREATE TABLE child$_ () INHERITS (parent) WITH (autovacuum_enabled = off); INSERT INTO child$_ SELECT 2, body FROM seen LIMIT 9000") for 1 .. 5;
$admin->value('INSERT INTO parent SELECT 1, body FROM seen LIMIT 5000');
$admin->value('SELECT pg_stat_force_next_flush()');
$offset = -s $node->logfile;
$node->append_conf('postgresql.conf', 'autovacuum = on');
$node->reload;
for my $case ([ seen => 60000 ], [ narrow => 1000000 ])
{
	my ($table, $rows) = @$case;

	eventually(sub { $admin->value("SELECT autoanalyze_count FROM pg_stat_user_tables WHERE relname = '$table'") }, "autovacuum analyzes $table");
	is($admin->value("SELECT reltuples::int, n_distinct FROM pg_class, pg_stats WHERE relname = '$table' AND tablename = relname"),
		"$rows|-1", 'and finds the number of rows and of values');
}
cmp_ok(abs($admin->value("SELECT (histogram_bounds::text::int[])[151] FROM pg_stats WHERE tablename = 'narrow'") - 500000), '<', 20000, 'from a fair sample');
my $share = "SELECT most_common_freqs[1] FROM pg_stats WHERE tablename = 'parent' AND attname = 'i' AND inherited";
wait_until(sub { $admin->value($share) }, 'autovacuum has analyzed the tree');
cmp_ok(abs($admin->value($share) - 0.9), '<', 0.02, "also of an inheritance tree's tables");
unlike(slurp_file($node->logfile, $offset), qr/has exceeded/, 'within the limit');

no_session_ended($node);
no_crash($node);
done_testing();
