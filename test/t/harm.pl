# The scripts of test/harm give a stock server's output; its README has the format.
use strict;
use warnings;

use AsetAlt;
use File::Basename;
use IPC::Run;
use PostgreSQL::Test::Utils;
use Test::More;

my @settings = ('work_mem = 1GB', 'maintenance_work_mem = 1GB', 'restart_after_crash = on');
my $node = start_node('main', @settings);
my $stock = PostgreSQL::Test::Cluster->new('stock');

$stock->init(extra => [ '--encoding=UTF8', '--locale=C' ]);
$stock->append_conf('postgresql.conf', join "\n", @settings, 'jit = off', 'autovacuum = off');
$stock->start;

# Runs a script in a new database and session.  Returns its output and its messages, in order.
sub run_case
{
	my ($server, $setup, $work, @options) = @_;
	my $trim = $server == $stock ? '' : 'SELECT aset_alt.trim() AS freed \gset';
	my $output = '';

	$server->poll_query_until('postgres', 'SELECT true');
	$server->safe_psql('postgres', 'SET client_min_messages = warning; DROP DATABASE IF EXISTS harm WITH (FORCE); CREATE DATABASE harm');
	$server->safe_psql('harm', ($server == $stock ? '' : 'CREATE EXTENSION aset_alt;') . $setup);

	# A script can start psql itself.
	local @ENV{qw(PGHOST PGPORT PGDATABASE PGOPTIONS)} = ($server->host, $server->port, 'harm', join ' ', map { "-c $_" } @options);
	IPC::Run::run([ 'psql', '-XAtq', '-v', "trim=$trim" ], '<', \$work, '>&', \$output,
		IPC::Run::timeout($PostgreSQL::Test::Utils::timeout_default));
	return $output;
}

for my $file (glob 'test/harm/*.sql')
{
	my $name = basename($file, '.sql');
	my $script = slurp_file($file);
	my @parts = split /^-- work\n/m, $script;
	my ($needs) = $script =~ /^-- needs: (\w+)/m;
	my ($pattern) = $script =~ /^-- expect: (.*)/m;
	my @limits = $script =~ /^-- conf: (.*)/mg;
	my @spilling = ('aset_alt.spill=on', 'aset_alt.count_all=on', @limits);

  SKIP:
	{
		skip "no $needs", 1 if $needs && !$stock->safe_psql('postgres', "SELECT 1 FROM pg_available_extensions WHERE name = '$needs'");
		if ($pattern)
		{
			like(run_case($node, @parts, @spilling), qr/$pattern/, $name);
			next;
		}

		my $expected = run_case($stock, @parts);
		unlike($expected, qr/ERROR|FATAL/, "$name works on stock");
		is(run_case($node, @parts), $expected, 'and with the library alone');
		is(run_case($node, @parts, @spilling), $expected, 'with spill and count_all');
		is(run_case($node, @parts, @spilling, 'aset_alt.debug_pressure=50'), $expected, 'and in the test mode') unless @limits;
	}
}

no_crash($node);
done_testing();
