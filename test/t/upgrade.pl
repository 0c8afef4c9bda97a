# What a user built on a released version works with this library: before ALTER
# EXTENSION UPDATE, after it, and after dump and restore.
#
# test/upgrade/1.0 holds 1.0's header, client and pgTAP files.  Of the latter,
# long_stress.sql is left out: stress.sql makes the same calls, only shorter.
# test/upgrade/1.1 holds only what 1.1 added or changed.  Its header is the same
# as 1.0's, so one client stands for both.
use strict;
use warnings;

use AsetAlt;
use Cwd ();
use PostgreSQL::Test::Utils;
use Test::More;

my $files = 'test/upgrade';
my ($version) = slurp_file('extension.control') =~ /^default_version = '(.*)'/m;

# For each release, the scripts that make a user's objects, and its pgTAP files.
# Most of 1.0's state no plan, so the plans are here.  An update ends in the same
# catalog wherever it starts, so only a release's own files run again after it.
my %plans_of_1_0 = (
	'1.0/arguments' => 195, '1.0/build' => 112, '1.0/classic' => 26, '1.0/fuzz' => 3,
	'1.0/inspect' => 42, '1.0/privileges' => 7, '1.0/stress' => 46);
my %releases = (
	'1.0' => { scripts => ['user.sql'], plans => \%plans_of_1_0 },
	'1.1' => { scripts => [ 'user.sql', '1.1/user.sql' ], plans => { %plans_of_1_0, '1.1/changes' => 2 } });

# The user also takes away a privilege that the script gave.  1.0's pgTAP files
# check that one, so they get it back while they run.
my $revoke = 'REVOKE EXECUTE ON FUNCTION aset_alt.trim() FROM PUBLIC';
my $grant = 'GRANT EXECUTE ON FUNCTION aset_alt.trim() TO PUBLIC';

my $columns = q{
	SELECT attrelid::regclass::text COLLATE "C", attnum, attname, atttypid::regtype
	FROM pg_attribute JOIN pg_class c ON c.oid = attrelid WHERE relnamespace = 'mine'::regnamespace ORDER BY 1, 2};

# The release that is being updated from, and the columns of the views made on it.
my ($release, $original_columns);

sub check_users_objects
{
	my ($node, $stage, $expected_version) = @_;
	my $admin = AsetAlt::Session->new($node, database => 'app');
	my $watcher = AsetAlt::Session->new($node, database => 'app', user => 'watcher');
	my $tuned = AsetAlt::Session->new($node, database => 'app', user => 'tuned');

	is($admin->value("SELECT extversion FROM pg_extension WHERE extname = 'aset_alt'"), $expected_version,
		"$stage: the extension is $expected_version");
	is($admin->value('SELECT version, active FROM mine.status_1'), "$version|t", "and the library $version");

	is($admin->value($columns), $original_columns, "$stage: the views have their columns");
	is($admin->value("SELECT count(*) > 0 FROM (SELECT v::text FROM mine.${_}_view v OFFSET 0) s"), 't', "and the one on $_ has rows")
	  for qw(backends cluster contexts);

	is($watcher->value('TABLE mine.executor'), 'alt', "$stage: a grant on a function holds");
	is($watcher->value('SELECT count(*) FROM aset_alt.backends WHERE pid = pg_backend_pid()'), 1, 'and one on a view');
	is($watcher->value('SET aset_alt.allocator = guard; TABLE mine.executor'), 'guard', 'and one on a setting');
	is($watcher->simple('TABLE aset_alt.cluster')->{sqlstate}, '42501', 'what was not granted is closed');
	is($watcher->simple('SELECT aset_alt.trim()')->{sqlstate}, '42501', 'and so is what was revoked');

	is($tuned->value(join ';', map { "SHOW aset_alt.$_" }
			  qw(allocator backend_limit explain huge_pages log_min_peak pool_size profile_interval statement_limit trace trim_above)),
		join("\n", qw(classic 200MB on off 100MB 16MB 1MB 8MB on 150MB)), "$stage: a role has its settings");
	is($tuned->value('SELECT allocator FROM aset_alt.status()'), 'classic', 'which choose its allocator');
	is_refused($tuned->simple("SELECT length(repeat('x', n)) FROM generate_series(20000000, 20000000) n"),
		'statement_limit', 'and limit its statements');

	my @kinds = qw(stock alt classic guard);
	for my $number (0 .. $#kinds)
	{
		$admin->value("SELECT client_remember('kept', $number)");
		is($admin->value("SELECT client_recall(), kind FROM aset_alt.contexts WHERE name = 'client memory'"),
			"kept|$kinds[$number]", "$stage: 1.0's client gets $kinds[$number] for kind $number");
	}
	check_additions_of_1_1($node, $stage, $watcher) if $release ne '1.0';
	return;
}

sub check_additions_of_1_1
{
	my ($node, $stage, $watcher) = @_;
	my $spiller = AsetAlt::Session->new($node, database => 'app', user => 'spiller');

	is($watcher->value('SELECT waiting, wait_ms, outside_bytes >= 0, shared_bytes >= 0 FROM mine.waiters WHERE pid = pg_backend_pid()'),
		'f|0|t|t', "$stage: the columns that 1.1 added have their values");
	is($watcher->value('SELECT count(*) > 0 FROM mine.advice WHERE reason IS NOT NULL'), 't', 'a grant on advise() holds');
	is($watcher->value('SET aset_alt.spill = on; SHOW aset_alt.spill'), 'on', 'and one on spill');

	is($spiller->value(join ';', map { "SHOW aset_alt.$_" } qw(count_all max_wait spill)), "on\n90s\non",
		"$stage: a role has the settings that 1.1 added");
	is($spiller->value('SELECT count(*) FROM (SELECT md5(i::text) FROM generate_series(1, 300000) i ORDER BY 1 OFFSET 0) s'),
		300000, 'which let a sort finish within its limit');
	is($spiller->value('TABLE mine.spilled'), 't|0', 'by spilling');
	return;
}

sub run_pgtap_files
{
	my ($node, $stage, $folder) = @_;
	my $plans = $releases{$release}{plans};

	# These results are not the outer prove's to record.
	delete local $ENV{PERL_TEST_HARNESS_DUMP_TAP};
	$node->safe_psql('app', $grant);
	for my $name (sort grep { !$folder || m{^\Q$folder/} } keys %$plans)
	{
		my $file = "$files/$name.sql";
		my ($output, $errors) = run_command([ 'pg_prove', '--norc', '-h', $node->host, '-p', $node->port, '-d', 'app', $file ]);
		like($output, qr/^Files=1, Tests=$plans->{$name},.*\nResult: PASS$/m, "$stage: $file") or diag $errors;
	}
	$node->safe_psql('app', $revoke);
	return;
}

# A new cluster with the roles and the database of the old one.
sub dump_and_restore
{
	my ($node, $name) = @_;
	my $target = start_node($name);
	my $dump = PostgreSQL::Test::Utils::tempdir() . '/dump.sql';
	my $superuser = $node->safe_psql('postgres', 'SELECT quote_ident(current_user)');

	system_or_bail('pg_dumpall', '--no-sync', '--exclude-database=postgres', '-f', $dump, '-d', $node->connstr('postgres'));
	$target->safe_psql('postgres', slurp_file($dump) =~ s/^CREATE ROLE \Q$superuser\E;$//mr);
	return $target;
}

sub catalog
{
	my ($node, $database) = @_;
	return [ split /\n/, $node->safe_psql($database, slurp_file("$files/catalog.sql")) ];
}

# Returns the release's server, which has the user's objects in the database "app".
sub install_release
{
	my $node = start_node("from_$release");

	$node->safe_psql('postgres', 'CREATE DATABASE app');
	$node->safe_psql('app', join "\n", "CREATE EXTENSION aset_alt VERSION '$release';",
		(map { slurp_file("$files/$_") } @{ $releases{$release}{scripts} }), $revoke);
	$original_columns = $node->safe_psql('app', $columns);
	like($original_columns, qr/^mine\.contexts_view\|.*^mine\.status_1\|/ms, "the user of $release has views on views and on functions");
	return $node;
}

sub check_update
{
	my ($node) = @_;

	check_users_objects($node, "before the update from $release", $release);
	run_pgtap_files($node, "before the update from $release");

	# A dump names no version, so restoring it is also a way to update.
	my $restored = dump_and_restore($node, "restored_early_$release");
	check_users_objects($restored, "restored from $release", $version);
	no_crash($restored);
	$restored->stop;

	$node->safe_psql('app', 'ALTER EXTENSION aset_alt UPDATE');
	is($node->safe_psql('app', "SELECT reloptions FROM pg_class WHERE oid = 'aset_alt.cluster'::regclass"),
		'{security_invoker=on}', 'a view that gains columns keeps its options');
	$node->safe_psql('app', 'ALTER VIEW aset_alt.cluster RESET (security_invoker)');
	is($node->safe_psql('app', 'SELECT waits, (aset_alt.last_statement()).spilled_bytes IS NULL FROM aset_alt.cluster'), '0|t', 'and has them');
	check_users_objects($node, "after the update from $release", $version);
	run_pgtap_files($node, "after the update from $release", $release);

	$restored = dump_and_restore($node, "restored_$release");
	check_users_objects($restored, "updated from $release and restored", $version);
	run_pgtap_files($restored, "updated from $release and restored", $release);
	no_crash($restored);
	$restored->stop;

	# start_node() made a fresh installation in "postgres".
	my $fresh = catalog($node, 'postgres');
	like("@$fresh", qr/^\Q$version\E\|.*FUNCTION aset_alt\.status\(.*view aset_alt\.contexts\|/, 'the listing has functions and views');
	isnt("@{ catalog($node, 'app') }", "@$fresh", 'and shows a single revoked privilege');
	$node->safe_psql('app', $grant);
	is_deeply(catalog($node, 'app'), $fresh, "an updated $release and a fresh $version have the same catalog entries");

	no_crash($node);
	$node->stop;
	return;
}

# A server starts with 1.1's configuration file, and each of 1.1's settings
# still takes the values that it took, from the same people.
sub check_configuration
{
	my $cgroup = Cwd::abs_path(PostgreSQL::Test::Utils::tempdir());
	append_to_file("$cgroup/memory.max", 1024 * $MB . "\n");
	my $node = start_node('configured', slurp_file("$files/1.1/aset_alt.conf"), "aset_alt.cgroup_path = '$cgroup'");

	is($node->safe_psql('postgres', "SELECT limit_bytes BETWEEN 1 AND 1024::int8 * $MB, current_setting('aset_alt.spill'),"
			  . " current_setting('aset_alt.count_all') FROM aset_alt.cluster"),
		't|on|on', "1.1's set-up is in force");
	is($node->safe_psql('postgres', <<"SQL"), 't|', "1.1's settings have their types, units, defaults and ranges");
CREATE TEMP TABLE released AS SELECT name, vartype, unit, context, boot_val, min_val, max_val, enumvals FROM pg_settings LIMIT 0;
\\copy released FROM '$files/1.1/settings.csv' CSV HEADER
SELECT count(*) > 0, string_agg(name, ', ') FILTER (WHERE
	(r.vartype, r.unit, r.context, r.boot_val) IS DISTINCT FROM (s.vartype, s.unit, s.context, nullif(s.boot_val, ''))
	OR s.min_val::numeric > r.min_val::numeric OR s.max_val::numeric < r.max_val::numeric OR NOT s.enumvals @> r.enumvals)
FROM released r LEFT JOIN pg_settings s USING (name);
SQL
	no_crash($node);
	$node->stop;
	return;
}

command_ok([ 'sha256sum', '--check', '--strict', '--quiet', "$files/SHA256SUMS" ], 'the released files are unchanged');

my ($share) = run_command([ 'pg_config', '--sharedir' ]);
my @frozen_scripts = slurp_file("$files/SHA256SUMS") =~ m{ install/(\S+)}g;
is(scalar @frozen_scripts, scalar keys %releases, 'each release has a frozen script');
ok(slurp_file("$share/extension/$_") eq slurp_file("install/$_"), "$_ is installed as it is") for @frozen_scripts;

check_configuration();
for my $name (sort keys %releases)
{
	$release = $name;
	check_update(install_release());
}
done_testing();
