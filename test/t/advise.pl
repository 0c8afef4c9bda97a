# Each finding of advise() comes when it should, and goes once its SQL is applied.
use strict;
use warnings;

use AsetAlt;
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
	my $loaded = session($node)->value('SELECT pg_conf_load_time()');

	session($node, $sql);
	$node->restart if $takes_effect eq 'restart';
	return unless $takes_effect eq 'reload';
	$node->reload;
	$node->poll_query_until('postgres', "SELECT pg_conf_load_time() > '$loaded'") or die 'no reload';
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
is(findings(session($node), "sql !~ '^ALTER ROLE'"), '', "the README's set-up leaves nothing to say of the server");

session($node, 'SELECT count(*) FROM generate_series(1, 1000000)', 'SELECT pg_stat_force_next_flush()', '');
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
cures("$spender SET aset_alt.statement_limit", qr/suggestion\|.* = '256MB'.*refused 1 times/, 'which is told, with a higher limit');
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

apply("ALTER SYSTEM SET shared_buffers = '1800MB'", 'restart');
cures('shared_buffers', qr/warning\|.* = '512MB'\|restart/, 'shared buffers that leave no room');
apply("ALTER SYSTEM SET aset_alt.cgroup_path = '$folder/missing'", 'reload');
like(findings(session($node), "setting = 'aset_alt.cgroup_path'"), qr/^warning\|\|\|A file of the control group/, 'a control group that cannot be read');

no_session_ended($node);
no_crash($node);
done_testing();
