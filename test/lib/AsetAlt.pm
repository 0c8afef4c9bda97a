# What the cluster tests share.
package AsetAlt;

use strict;
use warnings;

use Carp;
use Exporter 'import';
use List::Util qw(max sum0);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes qw(sleep time);

use AsetAlt::Session;

our @EXPORT = qw(start_node start_stock_node session rss_anon process_bytes receive_with_peak
  eventually wait_until wait_until_blocked is_refused no_crash no_session_ended
  await_recovery wait_until_alone control_group reload set_cluster_limit temporary_bytes hog $MB);

our $MB = 1024 * 1024;

# A running cluster that does not have the library, unless the settings load it.
sub start_stock_node
{
	my ($name, @settings) = @_;
	my $node = PostgreSQL::Test::Cluster->new($name);

	$node->init(
		allows_streaming => 'logical',
		extra => [ '--encoding=UTF8', '--locale=C' ]);
	$node->append_conf(
		'postgresql.conf', join "\n",
		'shared_buffers = 64MB', 'max_connections = 60', 'max_wal_size = 1GB',
		'log_statement = none', 'log_min_error_statement = panic',
		'autovacuum = off', 'jit = off', @settings, '');
	$node->start;
	return $node;
}

# A running cluster with the extensions created, preloaded unless the settings
# say otherwise.
sub start_node
{
	my ($name, @settings) = @_;
	my $node = start_stock_node($name, 'shared_preload_libraries = aset_alt', @settings);

	$node->safe_psql('postgres',
		'CREATE EXTENSION aset_alt; CREATE EXTENSION aset_alt_client');
	return $node;
}

# Returns a new folder for aset_alt.cgroup_path, with a memory.max if a size is given.
sub control_group
{
	my ($bytes) = @_;
	my $folder = PostgreSQL::Test::Utils::tempdir() =~ s{^(?!/)}{$ENV{PWD}/}r;

	append_to_file("$folder/memory.max", "$bytes\n") if $bytes;
	return $folder;
}

# Has the server read its configuration again.  Returns once this session has, and
# so the postmaster too.
sub reload
{
	my ($admin) = @_;
	my $loaded = $admin->value('SELECT pg_conf_load_time()');

	$admin->value('SELECT pg_reload_conf()');
	wait_until(sub { $admin->value("SELECT pg_conf_load_time() > '$loaded'") eq 't' }, 'the configuration has been read');
	return;
}

# Returns once this cluster_limit is in force; 0 is none.
sub set_cluster_limit
{
	my ($admin, $megabytes) = @_;
	my $is_set = sub { $admin->value('SELECT coalesce(limit_bytes, 0) FROM aset_alt.cluster') == $megabytes * $MB };

	return if $is_set->();
	$admin->value($_) for "ALTER SYSTEM SET aset_alt.cluster_limit = '${megabytes}MB'", 'SELECT pg_reload_conf()';
	wait_until($is_set, 'the limit is in force');
	return;
}

# A new session that has run these statements.
sub session
{
	my ($node, @statements) = @_;
	my $session = AsetAlt::Session->new($node);

	$session->value($_) for @statements;
	return $session;
}

# One of the kernel's figures for a process, such as VmSize; 0 once it has gone.
sub process_bytes
{
	my ($pid, $figure) = @_;

	open my $status, '<', "/proc/$pid/status" or return 0;
	local $/;
	return (<$status> // '') =~ /^$figure:\s*(\d+)/m ? $1 * 1024 : 0;
}

# The resident private memory of a process, in bytes.
sub rss_anon
{
	my ($pid) = @_;
	return process_bytes($pid, 'RssAnon');
}

# The session's next result, with the highest rss_anon() seen on the way as "peak".
sub receive_with_peak
{
	my ($session) = @_;
	my $deadline = time + $PostgreSQL::Test::Utils::timeout_default;
	my $peak = 0;

	$peak = max($peak, rss_anon($session->pid)) until $session->has_answered(0.002) || time > $deadline;
	$peak = max($peak, rss_anon($session->pid));
	return { %{ $session->receive }, peak => $peak };
}

sub _poll
{
	my ($code) = @_;
	my $deadline = time + $PostgreSQL::Test::Utils::timeout_default;
	my $holds;

	sleep 0.01 until ($holds = $code->()) || time > $deadline;
	return $holds;
}

# Passes as soon as the code returns true.
sub eventually
{
	my ($code, $name) = @_;

	local $Test::Builder::Level = $Test::Builder::Level + 1;
	return ok(_poll($code), $name);
}

# The same for a step that is no assertion.  It dies if the time runs out.
sub wait_until
{
	my ($code, $what) = @_;

	_poll($code) or croak "timed out waiting until $what";
	return;
}

# Waits until the session's statement is blocked on a lock.  A statement that ends
# with pg_advisory_xact_lock() holds its memory there until the test lets it go on.
sub wait_until_blocked
{
	my ($admin, $session) = @_;

	wait_until(sub {
		croak 'the statement ended before it was blocked: ' . $session->receive->{message} if $session->has_answered(0);
		$admin->value('SELECT count(*) FROM pg_locks WHERE NOT granted AND pid = ' . $session->pid);
	}, 'the statement is blocked');
	return;
}

# This accepts a FATAL too; see no_session_ended().
sub is_refused
{
	my ($result, $limit, $name) = @_;

	local $Test::Builder::Level = $Test::Builder::Level + 1;
	return like("$result->{sqlstate} $result->{message}",
		qr/^53200 .*aset_alt\.$limit/, $name);
}

# The total size of the temporary files that have been deleted since the server's
# log had this length.  The server needs log_temp_files = 0.
sub temporary_bytes
{
	my ($node, $log_offset) = @_;
	return sum0(slurp_file($node->logfile, $log_offset) =~ /temporary file: path "[^"]*", size (\d+)/g);
}

sub no_crash
{
	my ($node) = @_;
	my @lines = grep { /PANIC|TRAP:|terminated by signal|terminating any other active|problem in memory/ }
	  split /\n/, slurp_file($node->logfile);

	local $Test::Builder::Level = $Test::Builder::Level + 1;
	return is("@lines", '', 'the server log shows no crash or damage');
}

# No refusal on this server has cost a client its session.
sub no_session_ended
{
	my ($node) = @_;
	my @lines = grep { /FATAL:  out of memory/ } split /\n/, slurp_file($node->logfile);

	local $Test::Builder::Level = $Test::Builder::Level + 1;
	return is("@lines", '', 'no refusal has ended a session');
}

# If this result is a lost connection, wait until a server that has
# restart_after_crash on is back, so that one crash does not hide the next.
sub await_recovery
{
	my ($node, $result) = @_;

	$node->poll_query_until('postgres', 'SELECT true') if $result->{sqlstate} eq '08006';
	return;
}

# Waits until the backends of all other clients have left their slots.
sub wait_until_alone
{
	my ($session) = @_;
	my $clients = "SELECT count(*) FROM aset_alt.backends LEFT JOIN pg_stat_activity a USING (pid)"
	  . " WHERE coalesce(a.backend_type = 'client backend', true)";

	wait_until(sub { $session->value($clients) == 1 }, 'the other backends have gone');
	return;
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
