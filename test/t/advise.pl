# Each finding of advise() comes when it should, and goes once its SQL is applied.
# Where the server would reject that SQL, the finding says what to do instead.
use strict;
use warnings;

use AsetAlt;
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;

my $folder = control_group(2048 * $MB);
append_to_file("$folder/memory.stat", "anon 0\nshmem 0\n");
my $node = start_node('main', 'shared_preload_libraries = pg_stat_statements', "aset_alt.cgroup_path = '$folder'", 'enable_sort = off');
my $admin = session($node, 'CREATE ROLE watcher LOGIN IN ROLE pg_read_all_stats', 'CREATE ROLE "Big ""Spender""" LOGIN');
my $spender = '"Big ""Spender"""';

sub findings
{
	my ($s, $condition) = @_;
	return $s->value("SELECT severity, sql, takes_effect, reason FROM aset_alt.advise() WHERE $condition");
}

sub apply
{
	my ($sql, $takes_effect) = @_;

	session($node, $sql);
	$node->restart if $takes_effect eq 'restart';
	reload(session($node)) if $takes_effect eq 'reload';
	return;
}

# There is one finding whose SQL contains $place.  It matches, and is cured.
sub cures
{
	my ($place, $pattern, $name) = @_;
	my $condition = "strpos(sql, \$\$$place\$\$) > 0";
	my $found = findings(session($node), $condition);

	local $Test::Builder::Level = $Test::Builder::Level + 1;
	like($found, qr/\A$pattern.*\z/, $name) or return;
	apply((split /\|/, $found)[ 1, 2 ]);
	is(findings(session($node), $condition), '', 'and its SQL settles that');
	return;
}

sub as_spender { return AsetAlt::Session->new($node, user => 'Big "Spender"', options => '-c work_mem=1GB'); }

like(findings(AsetAlt::Session->new($node, user => 'watcher'), "setting = 'shared_preload_libraries'"), qr/^warning\|\|\|aset_alt is not preloaded/,
	'a role that may not read the list of libraries is not shown it');
cures('shared_preload_libraries', qr/warning\|.* = 'pg_stat_statements', 'aset_alt'\|restart/, 'preloading is advised, beside what is there');
cures('cluster_limit', qr/suggestion\|ALTER SYSTEM .* = '-1'\|reload\|.*now stands for 1\d\d\d MB/, 'and the limit of the README');
cures('SYSTEM SET aset_alt.count_all', qr/suggestion\|.* = 'on'/, 'and count_all');

my $hoarder = session($node, "SELECT aset_alt.alloc(aset_alt.create_context('hoard'), 100 * $MB)", '');
cures('trim_above', qr/suggestion\|.* = '5\dMB'.*holds 10\d MB/, 'a large idle session calls for trim_above');
undef $hoarder;
apply('ALTER SYSTEM RESET aset_alt.trim_above', 'reload');
wait_until_alone(session($node));

apply("ALTER ROLE watcher SET work_mem = '1GB'", 'new session');
cures('watcher SET aset_alt.spill', qr/warning\|.*work_mem at 1024 MB/, 'a work_mem that the limit would refuse is told');
apply('ALTER ROLE watcher RESET ALL', 'new session');
cures('SYSTEM SET aset_alt.spill', qr/suggestion\|.* = 'on'/, 'spill is advised for all');
is(findings(session($node), "sql !~ '^ALTER ROLE watcher'"), '', "the README's set-up leaves nothing to say of the server or its superuser");

session($node, 'SELECT count(*) FROM generate_series(1, 1000000)', 'SELECT pg_stat_force_next_flush()', '');
for my $scope ('SYSTEM', 'ROLE watcher')
{
	apply("ALTER $scope SET aset_alt.enforce = off", 'reload');
	is(findings(session($node), "setting = 'work_mem'"), '', "$scope: more work_mem is not advised in a dry run");
	apply("ALTER $scope RESET aset_alt.enforce", 'reload');
}
cures('work_mem', qr/suggestion\|.* = '1GB'.*written 1\d MB/, 'until statements use temporary files');

# From a role's statements.
$admin = session($node, 'SELECT aset_alt.statements_reset()');
as_spender()->value($_) for hog(40), '';
wait_until_alone($admin);
cures("$spender SET aset_alt.statement_limit", qr/suggestion\|ALTER ROLE .* = '128MB'\|new session\|.*took [34]\d MB/, 'a role gets twice its largest statement');
cures("$spender SET aset_alt.backend_limit", qr/suggestion\|.* = '192MB'/, 'and then a backend_limit above that');
is(as_spender()->simple(hog(40))->{message}, '', 'under which it still runs');
apply("ALTER ROLE $spender RESET aset_alt.backend_limit", 'new session');
is_refused(as_spender()->simple("SELECT client_grow(200, $MB)"), 'statement_limit', 'a larger one is refused');
wait_until_alone($admin);
cures("$spender SET aset_alt.statement_limit", qr/suggestion\|.* = '256MB'.*refused \(1 so far\)/, 'which is told, with a higher limit');
apply("DROP ROLE $spender", 'new session');
is(findings(session($node), "sql ~ 'Spender'"), '', 'a dropped role is left out');

# Set-ups that cannot work.
for my $scope ('SYSTEM', 'ROLE watcher', 'DATABASE template1', 'ROLE watcher IN DATABASE template1', 'ROLE ALL')
{
	apply("ALTER $scope SET aset_alt.backend_limit = '4 GB'", 'reload');
	cures("ALTER $scope SET aset_alt.backend_limit", qr/warning\|.*4096 MB protects nothing/, "$scope: a limit above the container's size");
	apply("ALTER $scope RESET aset_alt.backend_limit", 'reload');
}
my $s = session($node, "SET aset_alt.statement_limit = '1TB'");
like(findings($s, "severity = 'warning'"), qr/^warning\|SET aset_alt.statement_limit = '\d+MB'\|at once\|.*$/, "and a session's own");

apply("ALTER ROLE watcher SET aset_alt.$_ = '100MB'", 'new session') for qw(statement_limit backend_limit trim_above);
cures('watcher SET aset_alt.statement_limit', qr/warning\|.* = '50MB'/, 'a statement_limit that backend_limit hides');
cures('watcher SET aset_alt.trim_above', qr/warning\|.* = '50MB'/, 'and such a trim_above');

apply("ALTER SYSTEM SET aset_alt.cluster_limit = '3GB'", 'reload');
cures('cluster_limit', qr/warning\|.*3072 MB cannot protect.*has 2048 MB/, "a cluster_limit above the container's size");
apply("ALTER SYSTEM SET aset_alt.cluster_limit = '1900MB'", 'reload');
cures('cluster_limit', qr/suggestion\|.*too small a reserve/, 'one just below it');
apply("ALTER SYSTEM SET aset_alt.cluster_limit = '100MB'", 'reload');
cures('cluster_limit', qr/suggestion\|.*waited or been refused/, 'and one far below, on a server that has refused');

session($node, 'ALTER ROLE watcher SET aset_alt.group_name = reprots');
cures('group_limits', qr/warning\|.* = 'reprots=\d+MB'\|reload\|The group "reprots" is not listed/, "a role's group that is not listed");
my $member = session($node, 'SET aset_alt.group_name = web');
cures('group_limits', qr/warning\|.* = 'reprots=\d+MB, web=\d+MB'/, "and a session's");
apply("ALTER SYSTEM SET aset_alt.group_limits = 'reprots=0, web=8GB'", 'reload');
cures('group_limits', qr/warning\|.* = 'reprots=0kB, web=\d+MB'.*protects nothing/, "a group's limit above what the server has");
session($node, 'ALTER ROLE watcher SET aset_alt.enforce = off');
cures('enforce', qr/warning\|ALTER ROLE watcher SET aset_alt.enforce = 'on'\|new session\|.*not in force/, "one role's dry run");

# A standby takes ALTER SYSTEM, but gets the roles' settings from its primary.
$node->backup('copy');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($node, 'copy', has_streaming => 1);
$standby->append_conf('postgresql.auto.conf', 'aset_alt.count_all = off');
$standby->start;
session($node, 'ALTER ROLE watcher SET aset_alt.enforce = off');
$node->wait_for_catchup($standby);
like(findings(session($standby), "setting = 'aset_alt.count_all'"), qr/^suggestion\|ALTER SYSTEM SET/, "a standby has SQL for its own settings");
my ($for_primary) = findings(session($standby), "setting = 'aset_alt.enforce'") =~ /^warning\|\|new session\|.* on the primary: (.*)\z/;
ok($for_primary, "and for a role's, only the statement to run on the primary") and session($node, $for_primary);
$node->wait_for_catchup($standby);
is(findings(session($standby), "setting = 'aset_alt.enforce'"), '', 'which settles that');
$standby->stop;

apply("ALTER SYSTEM SET shared_buffers = '1800MB'", 'restart');
cures('shared_buffers', qr/warning\|.* = '512MB'\|restart/, 'shared buffers that leave no room');
apply("ALTER SYSTEM SET aset_alt.cgroup_path = '$folder/missing'", 'reload');
like(findings(session($node), "setting = 'aset_alt.cgroup_path'"), qr/^warning\|\|\|A file of the control group/, 'a control group that cannot be read');

# Any server can have a read-only postgresql.auto.conf.  From 17 on there is a setting too.
my %forbid = (read_only => sub { chmod 0400, $_[0]->data_dir . '/postgresql.auto.conf' or die $! });
$forbid{disallowed} = sub { $_[0]->append_conf('postgresql.conf', 'allow_alter_system = off') }
  if session($node)->value("SELECT count(*) FROM pg_settings WHERE name = 'allow_alter_system'");

# This path must be quoted both in the list of libraries and in the file's line.
symlink(session($node)->value("SELECT setting FROM pg_config WHERE name = 'PKGLIBDIR'"), "$folder/it's") or die $!;

for my $way (sort keys %forbid)
{
	my $locked = start_node($way, qq{shared_preload_libraries = '"$folder/it''s/pg_stat_statements"'});
	my $about = sub { findings(session($locked), "setting = '$_[0]'") };

	session($locked, "LOAD 'aset_alt'", 'ALTER SYSTEM SET aset_alt.count_all = off', "ALTER ROLE ALL SET aset_alt.statement_limit = '1TB'");
	$forbid{$way}->($locked);
	$locked->restart;
	isnt(session($locked)->simple("ALTER SYSTEM SET work_mem = '8MB'")->{sqlstate}, '', "$way: ALTER SYSTEM fails");

	for my $case ([ 'shared_preload_libraries', 'restart' ], [ 'aset_alt.cluster_limit', 'reload' ], [ 'aset_alt.spill', 'reload' ])
	{
		my ($setting, $takes_effect) = @$case;
		my ($line) = $about->($setting) =~ /^\w+\|\|$takes_effect\|.* this line in the server's configuration: ($setting = '.*')\z/;

		ok($line, "$way: $setting has a line for the configuration, and no SQL") or next;
		$locked->append_conf('postgresql.conf', $line);
		$locked->restart;
		is($about->($setting), '', 'which settles that');
	}
	is(session($locked)->value('SHOW shared_preload_libraries'), qq{"$folder/it's/pg_stat_statements", aset_alt}, 'the other library has stayed');
	like(session($locked)->value("SELECT value, sql, reason FROM aset_alt.advise() WHERE setting = 'aset_alt.count_all'"),
		qr/^on\|\|.*remove the setting from postgresql\.auto\.conf/, 'an earlier ALTER SYSTEM that would override the line is pointed out');
	like($about->('aset_alt.statement_limit'), qr/^warning\|ALTER ROLE ALL SET/, 'and roles still have their SQL');
	$locked->stop;
	no_crash($locked);
}

no_session_ended($node);
no_crash($node);
done_testing();
