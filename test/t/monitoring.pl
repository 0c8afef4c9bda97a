# A real exporter scrapes a live server with our queries, and has every metric
# that the alerts and the dashboard name.
#
# postgres_exporter reads the form that CloudNativePG has taken over from it.
# With SQL_EXPORTER naming that program, the collector file is scraped as well.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Daemon;
use Cwd qw(abs_path);
use HTTP::Tiny;
use JSON::PP;
use List::Util qw(uniq);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;

my ($promtool, $exporter) = map { scalar find_program($_) } qw(promtool prometheus-postgres-exporter);
plan skip_all => 'needs promtool, postgres_exporter and YAML::XS' unless $promtool && $exporter && eval { require YAML::XS };

my $files = abs_path('deploy/monitoring');
my $folder = abs_path(PostgreSQL::Test::Utils::tempdir());
my $collector = YAML::XS::LoadFile("$files/aset_alt.collector.yml");
my ($config_map, $pod_monitor) = YAML::XS::LoadFile("$files/cloudnative-pg.yaml");
my ($manifest) = YAML::XS::LoadFile('deploy/container/cluster.yaml');
my $reference = $manifest->{spec}{monitoring}{customQueriesConfigMap}[0];
my $queries = $config_map->{data}{ $reference->{key} };

is($reference->{name}, $config_map->{metadata}{name}, 'the example cluster refers to the queries');
like('cnpg_aset_alt_cluster_limit_bytes', qr/^$pod_monitor->{spec}{podMetricsEndpoints}[0]{metricRelabelings}[0]{regex}$/,
	"and the operator's prefix is taken off");
like($manifest->{spec}{postgresql}{extensions}[0]{name}, qr/^[a-z0-9]+(-[a-z0-9]+)*$/, 'every release of the operator accepts the name of the image volume');

# Both files as lists of name, type, help, labels and query.
my %sql = map { $_->{query_name} => $_->{query} } @{ $collector->{queries} };
my @ours = map { [ @$_{qw(metric_name type help)}, $_->{key_labels} // [], $sql{ $_->{query_ref} } ] } @{ $collector->{metrics} };
my @theirs;
my $parsed = YAML::XS::Load($queries);
for my $name (keys %$parsed)
{
	my %columns = map { %$_ } @{ $parsed->{$name}{metrics} };
	my @labels = grep { $columns{$_}{usage} eq 'LABEL' } keys %columns;

	push @theirs, map { [ "${name}_$_", lc $columns{$_}{usage}, $columns{$_}{description}, \@labels, $parsed->{$name}{query} ] }
	  grep { $columns{$_}{usage} ne 'LABEL' } keys %columns;
}
is_deeply([ sort { $a->[0] cmp $b->[0] } @theirs ], [ sort { $a->[0] cmp $b->[0] } @ours ], 'the two forms say the same');

command_ok([ $promtool, qw(check rules), "$files/alerts.yml" ], 'promtool accepts the alerts');
command_ok([ $promtool, qw(test rules test/monitoring/alerts_test.yml) ], 'which fire when they should');

# Three servers have every metric.  One has its own exporter, and two share one.
my @servers = ({ instance => 'alone' }, map { { instance => 'shared', target => $_ } } qw(first second));
my $dashboard = decode_json(slurp_file("$files/dashboard.json"));
my %is_variable = map { $_->{name} => 1 } @{ $dashboard->{templating}{list} };
my @expressions = map { $_->{expr} } map { @{ $_->{targets} } } @{ $dashboard->{panels} };
my (@series, @checks);

sub label_set
{
	my (%labels) = @_;
	return '{' . join(', ', map { qq{$_="$labels{$_}"} } sort keys %labels) . '}';
}

for my $server (@servers)
{
	for my $metric (@{ $collector->{metrics} })
	{
		my $labels = label_set(%$server, map { $_ => 'any' } @{ $metric->{key_labels} // [] });
		push @series, { series => "$metric->{metric_name}$labels", values => '1+1x10' };
	}
	for my $expression (@expressions)
	{
		# Grafana puts an empty string for a variable that has nothing to choose from.
		my $query = $expression =~ s/\$__rate_interval/5m/r =~ s{\$(\w+)}{$is_variable{$1} ? $server->{$1} // '' : $&}ger;
		push @checks, { expr => "count by (instance, target) ($query)", eval_time => '10m', exp_samples => [ { labels => label_set(%$server), value => 1 } ] };
	}
}
YAML::XS::DumpFile("$folder/panels.yml", { tests => [ { interval => '1m', input_series => \@series, promql_expr_test => \@checks } ] });
command_ok([ $promtool, qw(test rules), "$folder/panels.yml" ], 'each line of the dashboard shows the chosen server, and no other');
my @named = uniq map { slurp_file("$files/$_") =~ /\baset_alt_\w+/g } qw(alerts.yml dashboard.json);
cmp_ok(scalar @named, '>', 10, 'the two name metrics');

my $node = start_node('main', "aset_alt.cluster_limit = '200MB'", 'aset_alt.spill = on', 'work_mem = 1GB', "aset_alt.group_limits = 'reports=50MB'");
my $s = session($node, 'CREATE ROLE watcher LOGIN IN ROLE pg_monitor', 'SET aset_alt.group_name = reports', 'SET aset_alt.priority = low',
	"SET aset_alt.statement_limit = '8MB'",
	'SELECT count(*) FROM generate_series(1, 500000)', "SELECT aset_alt.alloc(aset_alt.create_context('held'), 6 * $MB)");
is_refused($s->simple("SELECT client_grow(1, 20 * $MB)"), 'statement_limit', 'the server has refused once');
$s->value($_) for 'SET aset_alt.enforce = off', "SELECT client_grow(1, 20 * $MB)", '';

my %commands;
my $port = PostgreSQL::Test::Cluster::get_free_port();
append_to_file("$folder/queries.yml", $queries);
$commands{postgres_exporter} = [
	'env', sprintf('DATA_SOURCE_NAME=postgresql://watcher@/postgres?host=%s&port=%d&sslmode=disable', $node->host, $node->port),
	$exporter, "--web.listen-address=127.0.0.1:$port", "--extend.query-path=$folder/queries.yml", '--disable-default-metrics' ];

my $source = sprintf 'postgresql://watcher@%s:%d/postgres?sslmode=disable', $node->host, $node->port;
YAML::XS::DumpFile("$folder/sql_exporter.yml",
	{ collector_files => ["$files/aset_alt.collector.yml"], target => { data_source_name => $source, collectors => ['aset_alt'] } });
$commands{sql_exporter} = [ $ENV{SQL_EXPORTER}, "-web.listen-address=127.0.0.1:$port", "-config.file=$folder/sql_exporter.yml" ]
  if $ENV{SQL_EXPORTER};

sub scrape
{
	my $daemon = AsetAlt::Daemon->new($port, @{ $commands{ $_[0] } });
	return HTTP::Tiny->new(no_proxy => '127.0.0.1')->get("http://127.0.0.1:$port/metrics")->{content};
}

for my $name (sort keys %commands)
{
	my $text = scrape($name);
	my %value = $text =~ /^(aset_alt_\w+).* (\S+)$/mg;

	is(join(' ', grep { !exists $value{$_} } @named, map { $_->[0] } @ours), '', "$name has every metric") or diag $text;
	is(join(' ', map { 0 + $value{"aset_alt_$_"} } qw(status_active cluster_limit_bytes cluster_refusals_total cluster_early_spills_total)),
		'1 ' . 200 * $MB . ' 1 1', 'with the right values');
	cmp_ok(($text =~ /^aset_alt_backends_largest_bytes\{backend_type="client backend".* (\S+)$/m)[0], '>', 6 * $MB, 'also by type of process');
	is(join(' ', map { 0 + $value{"aset_alt_$_"} } qw(cluster_enforced cluster_would_refuse_total groups_limit_bytes groups_sessions groups_refusals_total)),
		'1 1 ' . 50 * $MB . ' 1 1', 'for the dry run and the group');
	cmp_ok(($text =~ /^aset_alt_priorities_current_bytes\{priority="low".* (\S+)$/m)[0], '>', 6 * $MB, 'and by priority');

	my $own = join '', $text =~ /^((?:# \w+ )?aset_alt_.*\n)/mg;
	ok(IPC::Run::run([ $promtool, qw(check metrics) ], \$own), "and names that follow Prometheus's rules");
}

$node->append_conf('postgresql.conf', "shared_preload_libraries = ''");
$node->restart;
like(scrape($_), qr/^aset_alt_status_active(\{.*\})? 0$/m, "$_ still tells of a server that aset_alt does not protect") for sort keys %commands;

no_crash($node);
done_testing();
