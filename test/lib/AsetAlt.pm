# What the cluster tests share.
package AsetAlt;

use strict;
use warnings;

use Exporter 'import';
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes qw(sleep time);

use AsetAlt::Session;

our @EXPORT = qw(start_node session rss_anon eventually is_refused no_crash
  hog $MB);

our $MB = 1024 * 1024;

# A running cluster with the extensions created, preloaded unless the settings
# say otherwise.
sub start_node
{
	my ($name, @settings) = @_;
	my $node = PostgreSQL::Test::Cluster->new($name);

	$node->init(
		allows_streaming => 'logical',
		extra => [ '--encoding=UTF8', '--locale=C' ]);
	$node->append_conf(
		'postgresql.conf', join "\n",
		'shared_preload_libraries = aset_alt', 'shared_buffers = 64MB',
		'max_connections = 60', 'max_wal_size = 1GB',
		'log_statement = none', 'log_min_error_statement = panic',
		'autovacuum = off', 'jit = off', @settings, '');
	$node->start;
	$node->safe_psql('postgres',
		'CREATE EXTENSION aset_alt; CREATE EXTENSION aset_alt_client');
	return $node;
}

# A new session that has run these statements.
sub session
{
	my ($node, @statements) = @_;
	my $session = AsetAlt::Session->new($node);

	$session->value($_) for @statements;
	return $session;
}

# The resident private memory of a process, in bytes.
sub rss_anon
{
	my ($pid) = @_;

	open my $status, '<', "/proc/$pid/status" or return 0;
	local $/;
	return (<$status> // '') =~ /^RssAnon:\s*(\d+)/m ? $1 * 1024 : 0;
}

# Passes as soon as the code returns true.
sub eventually
{
	my ($code, $name) = @_;
	my $deadline = time + $PostgreSQL::Test::Utils::timeout_default;
	my $holds;

	sleep 0.02 until ($holds = $code->()) || time > $deadline;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	return ok($holds, $name);
}

sub is_refused
{
	my ($result, $limit, $name) = @_;

	local $Test::Builder::Level = $Test::Builder::Level + 1;
	return like("$result->{sqlstate} $result->{message}",
		qr/^53200 .*aset_alt\.$limit/, $name);
}

sub no_crash
{
	my ($node) = @_;
	my @lines = grep { /PANIC|TRAP:|terminated by signal|problem in memory/ }
	  split /\n/, slurp_file($node->logfile);

	local $Test::Builder::Level = $Test::Builder::Level + 1;
	return is("@lines", '', 'the server log shows no crash or damage');
}

# A query that grows by about this many megabytes, and then sleeps holding them.
sub hog
{
	my ($megabytes, $seconds) = @_;
	my $rows = int($megabytes * 1024);
	my $sleep = $seconds ? "CASE WHEN i = $rows THEN pg_sleep($seconds)::text END" : "''";

	return "SELECT count(*) FROM (SELECT DISTINCT convert_to(i || repeat('x', 900) || coalesce($sleep, ''), 'UTF8')"
	  . " FROM (SELECT generate_series(1, $rows) AS i) g) s";
}

1;
