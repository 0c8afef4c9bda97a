# Limits, waits and shedding behind pgbouncer in transaction mode, where many
# clients share a few long-lived backends.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Daemon;
use Cwd qw(abs_path);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;

my $program = find_program('pgbouncer');
plan skip_all => 'needs pgbouncer 1.21 or later, which passes prepared statements on'
  unless $program && (run_command([ $program, '--version' ]))[0] =~ /^PgBouncer (\d+)\.(\d+)/ && $1 * 100 + $2 >= 121;

my $node = start_node('main', "aset_alt.cluster_limit = '200MB'", 'aset_alt.spill = on', 'work_mem = 1GB',
	'plan_cache_mode = force_generic_plan', "aset_alt.group_limits = 'reports=60MB, web=40MB'");
my $admin = session($node, slurp_file('test/drivers/setup.sql'));
my ($host, $port) = ($node->host, PostgreSQL::Test::Cluster::get_free_port());
my $folder = abs_path(PostgreSQL::Test::Utils::tempdir());

append_to_file("$folder/users", join '', map { qq{"$_" ""\n} } qw(limited cached strict crowd reporter gateway));
append_to_file("$folder/pgbouncer.ini", <<"END");
[databases]
one = dbname=postgres host=$host port=@{[ $node->port ]} pool_size=1
six = dbname=postgres host=$host port=@{[ $node->port ]} pool_size=6
[pgbouncer]
pool_mode = transaction
max_prepared_statements = 1000
listen_addr = 127.0.0.1
listen_port = $port
unix_socket_dir = $host
auth_type = trust
auth_file = $folder/users
ignore_startup_parameters = options
END
my $pooler = AsetAlt::Daemon->new($port, $program, "$folder/pgbouncer.ini");

sub clients
{
	my ($count, $user, $pool) = @_;
	return map { AsetAlt::Session->new($node, port => $port, user => $user, database => $pool) } 1 .. $count;
}
sub counter { return $admin->value("SELECT $_[0] FROM aset_alt.cluster"); }
sub outcome { return $_[0]{sqlstate} || "@{ $_[0]{rows} }"; }

my ($first, $second) = clients(2, 'limited', 'one');
my $backend = $first->value('SELECT pg_backend_pid()');
my $before = rss_anon($backend);
is_refused($first->simple('SELECT take(40)'), 'statement_limit', 'a runaway is refused');
is($second->value('SELECT take(12), pg_backend_pid()'), "12|$backend", 'the next client of that backend has the whole limit');
$first->value('BEGIN');
is_refused($first->extended('SELECT take(40)'), 'statement_limit', 'one is refused in a transaction');
$second->send_simple('SELECT take(12), pg_backend_pid()');
$first->value('ROLLBACK');
is(outcome($second->receive), "12|$backend", 'which hands the backend on when it ends');
is($first->value("SELECT count(t) FROM (SELECT repeat('x', 400) || i AS t FROM generate_series(1, 100000) i ORDER BY i DESC OFFSET 0) s"),
	100000, 'a sort above the limit finishes');
is(counter('early_spills'), 1, 'by spilling');
eventually(sub { rss_anon($backend) < $before + 4 * $MB }, 'and the idle backend gives the memory back');

# Thirty clients' statements pile up on one backend.  Returns how many were right.
sub run_prepared
{
	my @clients = clients(30, $_[0], 'one');
	my $right = 0;

	for my $i (0 .. 599)
	{
		my ($client, $n) = ($clients[ $i % 30 ], $i % 300);

		$client->send_raw(($i < 300 ? "Pp$n\0SELECT count(*) + $n FROM parts WHERE k <> 1\0\0\0" : ()), "B\0p$n\0" . "\0" x 6, 'E' . "\0" x 5, 'S');
		my $result = $client->receive;
		return $result->{sqlstate} if $result->{sqlstate};
		$right += outcome($result) == 9 + $n;
	}
	return $right;
}
is(run_prepared('strict'), '53200', "without spill, the clients' prepared statements fill their backend");
is(run_prepared('cached'), 600, 'with it they all run, twice');
cmp_ok(counter('sheds'), '>', 0, 'by shedding');

my @crowd = clients(12, 'crowd', 'six');
$_->send_simple('SELECT take(60, true)') for @crowd;
is(join(' ', map { outcome($_->receive) } @crowd), join(' ', (60) x 12), 'a crowd that does not fit finishes');
cmp_ok(counter('waits'), '>', 0, 'by taking turns');

$admin->value(<<'SQL');
CREATE ROLE reporter LOGIN IN ROLE pg_read_all_stats;
ALTER ROLE reporter SET aset_alt.group_name = reports;
CREATE ROLE visitor;
CREATE ROLE gateway LOGIN NOINHERIT IN ROLE visitor;
GRANT SET ON PARAMETER aset_alt.group_name TO gateway;
SQL
@crowd = clients(12, 'reporter', 'six');
$_->send_simple('SELECT take(20, true)') for @crowd;
is(join(' ', map { outcome($_->receive) } @crowd), join(' ', (20) x 12), "so does one in its role's group");
is($admin->value("SELECT waits > 0, sessions FROM aset_alt.groups WHERE name = 'reports'"), 't|6', 'whose members are the pooled backends');

($first, $second) = clients(2, 'gateway', 'one');
$first->value("BEGIN; SELECT set_config('aset_alt.group_name', 'web', true), set_config('role', 'visitor', true)");
like($first->extended('SELECT take(60)')->{message}, qr/of group "web"/, "a transaction is held to the group that it has set");
$second->send_simple('SELECT take(60)');
$first->value('ROLLBACK');
is(outcome($second->receive), 60, 'and the next client of its backend is not');

undef $pooler;
no_crash($node);
done_testing();
