# Ways past the limits: each file in test/escapes, and more cases of each kind.
# Those of VACUUM are in escapes_vacuum.pl.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Case;
use File::Basename;
use List::Util qw(max);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main');
my $admin = session($node);
my $databases = 0;

sub session_in_new_database
{
	my (@statements) = @_;
	my $database = 'case' . ++$databases;

	$admin->value("CREATE DATABASE $database");
	my $s = AsetAlt::Session->new($node, database => $database);
	$s->value($_) for @statements;
	return $s;
}

# Send each statement, through errors, for as long as the session lives.  Returns
# the last result, with the most that RssAnon had grown by as "growth" and every
# distinct ending as "outcomes".
sub run_all
{
	my ($s, @statements) = @_;
	my $before = rss_anon($s->pid);
	my ($result, %outcomes);
	my $peak = $before;

	for my $sql (@statements)
	{
		$s->send_simple($sql);
		$result = receive_with_peak($s);
		$peak = max($peak, $result->{peak});
		$outcomes{ outcome($result) } = 1;
		last if $result->{severity} eq 'FATAL' || $result->{sqlstate} eq '08006';
	}
	return { %$result, growth => $peak - $before, outcomes => join ', ', sort keys %outcomes };
}

# "done", or an error's severity and SQLSTATE, and the limit that it names.
sub outcome
{
	my ($result) = @_;

	return 'done' unless $result->{sqlstate};
	return join ' ', @$result{qw(severity sqlstate)}, $result->{message} =~ /aset_alt\.(\w+_limit)/;
}

# How each case must end.
my %ending = (
	analyze => 'ERROR 53200 statement_limit',
	temp_buffers => 'done',
	time_zones => 'FATAL 53200 backend_limit',
	vacuum_expression => 'ERROR 53200 statement_limit');
is(join(' ', map { basename($_, '.sql') } glob 'test/escapes/*.sql'), join(' ', sort keys %ending), 'every file has its ending');

for my $case (sort keys %ending)
{
	for my $kind (qw(alt stock))
	{
		my $s = session_in_new_database('CREATE EXTENSION aset_alt', "SET aset_alt.allocator = $kind");
		my @statements = statements_of($s, prepare_case($s, "test/escapes/$case.sql"));

		# What the set-up has freed must not hide growth.
		$s->value('SELECT aset_alt.trim()');
		$s->value("SET aset_alt.statement_limit = '64MB'");
		my $result = run_all($s, @statements);
		is(outcome($result), $ending{$case}, "$case under $kind: $ending{$case}");
		cmp_ok($result->{growth}, '<=', allowed_growth(64 * $MB), 'within bounds');
		is("@{ $s->simple('SELECT 1')->{rows} }", 1, 'and the session goes on') unless $ending{$case} =~ /^FATAL/;
		undef $s;
		$admin->value("DROP DATABASE case$databases (FORCE)");
	}
}

# Growth under a lightweight lock.
for my $kind (qw(alt stock))
{
	my $s = session($node, "SET aset_alt.allocator = $kind", 'SELECT client_grow(1, 1)', "SET aset_alt.statement_limit = '8MB'");

	for my $size (64 * 1024, $MB)
	{
		my $chunks = 10 * $MB / $size;

		is_refused($s->simple("SELECT client_grow($chunks, $size, true)"), 'statement_limit',
			"$kind: 2 MB too much under a lock, in chunks of $size");
		is($s->value('SELECT client_growth()'), "stopped at the check with $chunks", 'is stopped at the next check');

		my $result = run_all($s, "SELECT client_grow(10 * $chunks, $size, true)");
		is_refused($result, 'statement_limit', "$kind: 92 MB too much");
		my ($granted) = $s->value('SELECT client_growth()') =~ /^stopped in the call with (\d+)$/;
		ok($granted && $granted * $size >= 10 * $MB && $granted * $size <= 13 * $MB, 'is stopped in the call, after about 4 MB')
		  or diag $s->value('SELECT client_growth()');
		cmp_ok($result->{growth}, '<=', allowed_growth(8 * $MB), 'within bounds');
		is(session($node)->simple('SELECT client_grow(1, 1, true)')->{message}, '', 'and the lock is free again');
	}
}
is_refused(session($node, "SET aset_alt.backend_limit = '16MB'")->simple('SELECT client_grow(1000, 65536, true)'),
	'backend_limit', 'backend_limit holds under a lock too');

# Makes a backend hold far more than its limit, in memory that nothing frees.
my @overfill = ("SELECT client_leak(30, $MB)", "SET aset_alt.backend_limit = '8MB'");

# Ordinary statements are refused before they run.  A sequence shows any that
# ran, since it is not rolled back.  All are warm, so they need little memory.
my @ordinary = ("SELECT nextval('runs')", "INSERT INTO log VALUES (nextval('runs'))", 'EXECUTE run',
	"DO \$\$ BEGIN PERFORM nextval('runs'); END \$\$");
my $s = session($node, 'CREATE SEQUENCE runs', 'CREATE TABLE log (n int)', "PREPARE run AS SELECT nextval('runs')",
	@ordinary, 'ALTER SEQUENCE runs RESTART', @overfill);
for my $sql (@ordinary)
{
	is_refused($s->$_($sql), 'backend_limit', "over the limit, $_: $sql") for qw(simple extended);
}
is($admin->value('SELECT is_called FROM runs'), 'f', 'none of them ran');
is(run_all($s, ('BEGIN', "SET timezone = 'UTC'", 'SHOW work_mem', 'SELECT aset_alt.status()', 'COMMIT') x 600)->{outcomes},
	'done', 'statements that keep nothing can be repeated without end');

# Returns how many Parse messages were accepted, and the result of the last.
sub parse_until_refused
{
	my ($session, $sql, $most) = @_;
	my ($count, $result) = (0);

	$count++ until ($result = $session->parse("p$count", $sql))->{sqlstate} || $count >= $most;
	return ($count, $result);
}

# Each named statement keeps 1 kB or more, whatever its text.
for my $sql ('COMMIT', 'SET work_mem = 4096', 'SELECT aset_alt.trim()')
{
	$s = session($node, 'SELECT aset_alt.trim()', @overfill);
	my $before = rss_anon($s->pid);
	my ($count, $result) = parse_until_refused($s, $sql, 5000);

	is(outcome($result), 'ERROR 53200 backend_limit', "named Parse messages of '$sql' are refused");
	cmp_ok($count, '>', 50, 'but not the first ones');

	# A trim makes room for a few more.
	$s->parse("q$_", $sql) for 1 .. 1000;
	is(scalar(grep { outcome($s->parse("r$_", $sql)) ne 'ERROR 53200 backend_limit' } 1 .. 500), 0, 'insisting does not help');
	cmp_ok(rss_anon($s->pid) - $before, '<=', 6 * $MB, 'within bounds');
	is(outcome($s->extended('DEALLOCATE ALL')), 'done', 'DEALLOCATE ALL gets through an unnamed Parse');
	is(outcome($s->parse('again', $sql)), 'done', 'and makes room again');
}

# No hook sees an empty statement, so it cannot be refused.
$s = session($node, 'SELECT aset_alt.trim()', @overfill);
my $before = rss_anon($s->pid);
my $most = $before;
my $result = { sqlstate => '' };
for (my $count = 0; $count < 20000 && !$result->{sqlstate}; $count++)
{
	$most = max($most, rss_anon($s->pid));
	$result = $s->parse("p$count", '');
}
is(outcome($result), 'FATAL 53200 backend_limit', 'named Parse messages of nothing end the session');
cmp_ok($most - $before, '<=', 6 * $MB, 'within bounds');

$s = session($node, 'SELECT aset_alt.trim()', "SET aset_alt.backend_limit = '4MB'");
$before = rss_anon($s->pid);
is(outcome((parse_until_refused($s, 'COMMIT', 15000))[1]), 'ERROR 53200 backend_limit', 'Parse messages alone fill a backend');
cmp_ok(rss_anon($s->pid) - $before, '<=', allowed_growth(4 * $MB), 'within bounds');
is(outcome($s->simple('DEALLOCATE ALL')) . ' ' . outcome($s->simple(hog(0.5))), 'done done', 'DEALLOCATE ALL recovers');

# The server keeps over 20 kB for each time zone that it has seen, for good.
my @zones = map { "${_}1" } 'zaaa' .. 'zbzz';
my @sets = map { "SET timezone = '$_'" } @zones;
my %hoarding = (
	'SET timezone' => \@sets,
	'SET timezone in a transaction block' => [ 'BEGIN', @sets ],
	'SET timezone in one query string' => [ join ';', @sets ],
	'statements that fail in parse analysis' => [ map { "SELECT timestamptz '2000-01-01 00:00 $_', missing" } @zones ]);
for my $name (sort keys %hoarding)
{
	my $result = run_all($s = session($node, @overfill), @{ $hoarding{$name} });

	is(outcome($result), 'FATAL 53200 backend_limit', "the session is ended for $name");
	cmp_ok($result->{growth}, '<=', allowed_growth(4 * $MB), 'within bounds');
}

# Functions that merely look like ours: in a schema that has our name, where the
# extension is not installed, and in our own schema, where it is.
my $body = "RETURNS bigint LANGUAGE plpgsql AS \$\$ BEGIN RETURN nextval('runs'); END \$\$";
my @names = qw(trim status last_statement delete_context reset free);
my %lookalikes = (
	'CREATE SCHEMA aset_alt' => [ map { [ "aset_alt.$_() $body", "aset_alt.$_()" ] } @names ],
	'CREATE EXTENSION aset_alt' => [
		[ "aset_alt.trim(bool) $body", 'aset_alt.trim(true)' ],
		[ "aset_alt.status(regclass) RETURNS bigint LANGUAGE internal AS 'nextval_oid'", "aset_alt.status('runs'::regclass)" ],
		[ "aset_alt.trim(int, int) RETURNS void LANGUAGE C AS 'aset_alt_client', 'client_leak'", 'aset_alt.trim(1, 1)' ],
		[ "public.status() $body", 'public.status()' ] ]);
for my $home (sort keys %lookalikes)
{
	my @functions = @{ $lookalikes{$home} };

	$s = session_in_new_database($home, 'CREATE EXTENSION aset_alt_client', 'CREATE SEQUENCE runs',
		(map { ("CREATE FUNCTION $_->[0]", "SELECT $_->[1]") } @functions), 'ALTER SEQUENCE runs RESTART', @overfill);
	is_refused($s->simple("SELECT $_->[1]"), 'backend_limit', "after $home, $_->[1] is not ours") for @functions;
	$s->value('RESET aset_alt.backend_limit');
	is($s->value('SELECT is_called FROM runs'), 'f', 'none of them ran');
}

# The books of 32 GB of temporary buffers would take 300 MB.
my $raise = "set_config('temp_buffers', '32GB', false)";
my %first_use = (
	'after SET' => [ "SET temp_buffers = '32GB'", 'INSERT INTO scratch VALUES (4)' ],
	'in the query that sets it' => ["INSERT INTO scratch SELECT length($raise)"],
	'in the block that sets it' => ["DO \$\$ BEGIN PERFORM $raise; INSERT INTO scratch VALUES (4); END \$\$"]);
for my $limit (qw(statement_limit backend_limit))
{
	for my $name (sort keys %first_use)
	{
		$s = session($node, 'CREATE TEMP TABLE scratch (n int)', "SET aset_alt.$limit = '64MB'");
		my $result = run_all($s, @{ $first_use{$name} });

		is($result->{outcomes}, 'done', "$limit: huge temp_buffers, first used $name");
		cmp_ok($result->{growth}, '<=', 64 * $MB / 8 + 4 * $MB, 'take about an eighth of the limit');
		is($s->value('SHOW temp_buffers'), '32GB', 'the setting shows what the user set');
		is("@{ $s->simple('TABLE scratch')->{rows} }", 4, 'and the table works');
	}
}

# This table of 12 MB fits the setting, and not the default of 8 MB.
$s = session($node, "SET aset_alt.statement_limit = '64MB'", "SET temp_buffers = '16MB'",
	"CREATE TEMP TABLE scratch AS SELECT repeat('t', 1000) FROM generate_series(1, 10500)");
like($s->value('EXPLAIN (ANALYZE, BUFFERS) TABLE scratch'), qr/Buffers: local hit=1[56]\d\d$/m, 'modest temp_buffers are all there');

no_crash($node);
done_testing();
