# Without preloading, after a failed self-check, and when memory really runs out.
use strict;
use warnings;

use AsetAlt;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', "shared_preload_libraries = ''", 'work_mem = 1GB', 'enable_sort = off');
my $executor = "SELECT kind FROM aset_alt.contexts WHERE name = 'ExecutorState'";

sub restart_with
{
	$node->stop;
	$node->append_conf('postgresql.conf', join "\n", @_, '');
	my $offset = -s $node->logfile;
	$node->start;
	return slurp_file($node->logfile, $offset);
}

my $s = session($node);
is($s->value('SELECT active, preloaded, allocator, limits_not_in_force FROM aset_alt.status()'),
	't|f|stock|aset_alt.cluster_limit', 'without preloading it starts as stock');
is($s->value("SET aset_alt.allocator = alt; $executor"), 'alt', 'and can be switched on');
for my $sql ('TABLE aset_alt.backends', 'TABLE aset_alt.cluster', 'TABLE aset_alt.statements',
	'SELECT aset_alt.statements_reset()', map { "SELECT aset_alt.$_(pid => 1)" } qw(contexts tree folded flamegraph))
{
	my $result = $s->simple($sql);
	like("$result->{sqlstate} $result->{hint}", qr/^55000 .*shared_preload_libraries/, "$sql says what it needs");
}

restart_with("aset_alt.group_limits = 'reports=1GB'");
$s = session($node);
is($s->value('SELECT limits_not_in_force FROM aset_alt.status()'), 'aset_alt.cluster_limit, aset_alt.group_limits', "nor do the groups' limits hold");

my $libdir = $s->value("SELECT setting FROM pg_config WHERE name = 'PKGLIBDIR'");
my @sabotage = (
	[ qr/another library has replaced/, "'table_thief, aset_alt'" ],
	[ qr/mprotect\(\) of the methods table failed: Permission denied/, 'aset_alt', "$libdir/no_mprotect.so" ]);
for my $case (@sabotage)
{
	my ($reason, $libraries, $preload) = @$case;
	my $log = do {
		local $ENV{LD_PRELOAD} = $preload // '';
		restart_with("shared_preload_libraries = $libraries");
	};

	like($log, qr/WARNING:  aset_alt is not active: $reason.*\n.*statement_limit.*backend_limit.*cluster_limit.*group_limits are not in force/,
		'a failed self-check is logged');
	$s = session($node, "SET aset_alt.statement_limit = '2MB'", 'SET aset_alt.trace = on', 'SET aset_alt.profile_interval = 1000');
	like($s->value('SELECT active, allocator, reason, limits_not_in_force FROM aset_alt.status()'),
		qr/^f\|stock\|$reason.*\|.*statement_limit.*backend_limit.*cluster_limit.*group_limits$/, 'status() says the same');
	is($s->value($executor), 'stock', 'queries run on stock');
	is($s->simple(hog(10))->{message}, '', 'without limits');
	is($s->value("SELECT failures FROM aset_alt.stress(1, 10000, 'stock')"), 0, 'stock contexts can still be built');
	is($s->simple($_)->{sqlstate}, '55000', "$_ says that it cannot")
	  for "SELECT aset_alt.create_context('a')", 'SELECT aset_alt.trim()', 'TABLE aset_alt.backends',
	  "SELECT aset_alt.blocks('TopMemoryContext')";
}

restart_with('shared_preload_libraries = aset_alt');
is(session($node)->value($executor), 'alt', 'preloaded, queries run on alt');
for my $kind (qw(alt classic guard stock))
{
	$s = session($node, "SET aset_alt.allocator = $kind", hog(1));
	my ($size_kb) = slurp_file('/proc/' . $s->pid . '/status') =~ /^VmSize:\s*(\d+)/m;
	system_or_bail('prlimit', '--pid', $s->pid, '--as=' . ($size_kb * 1024 + 60 * $MB));

	for my $sql (hog(200), "SELECT length(string_agg(repeat('x', 1000), '')) FROM (SELECT generate_series(1, 200000)) s")
	{
		my $result = $s->simple($sql);
		is("$result->{sqlstate} $result->{message}", '53200 out of memory', "$kind: a real shortage is an ordinary error");
	}
	is($s->simple(hog(25))->{message}, '', 'after which the memory can be used again');
	is($s->value('SELECT problem FROM aset_alt.verify()'), '', 'and the contexts are sound');
}

# A block that cannot be had is retried at half.
$s = session($node, "SELECT aset_alt.create_context('c', NULL, 'classic', 1024, 256 * $MB, 256 * $MB)");
my ($size_kb) = slurp_file('/proc/' . $s->pid . '/status') =~ /^VmSize:\s*(\d+)/m;
system_or_bail('prlimit', '--pid', $s->pid, '--as=' . ($size_kb * 1024 + 100 * $MB));
$s->value("SELECT aset_alt.alloc('c', 4096)");
is($s->value("SELECT size FROM aset_alt.blocks('c') WHERE active"), 64 * $MB, 'classic halves a block until it fits');

no_crash($node);

my $thief = PostgreSQL::Test::Cluster->new('thief');
$thief->init;
$thief->append_conf('postgresql.conf', "shared_preload_libraries = 'aset_alt, hook_thief'");
ok(!$thief->start(fail_ok => 1), 'a later library can keep us from getting shared memory');
like(slurp_file($thief->logfile), qr/FATAL:  aset_alt could not request.*HINT:  Put aset_alt last/s, 'and the log says what to do');
$thief->append_conf('postgresql.conf', "shared_preload_libraries = 'hook_thief, aset_alt'");
ok($thief->start(fail_ok => 1), 'which works');

done_testing();
