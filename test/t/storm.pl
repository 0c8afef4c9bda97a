# All the cases at once, with pgbench, cancels and terminations, on the README's
# set-up in a container of 1 GB.  STORM_SECONDS and STORM_SEED vary it.
#
# A case must give its answer, unless the test itself has cancelled or terminated
# its backend, or the lists below let it be refused.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Case;
use IPC::Run;
use List::Util qw(sum0);
use POSIX ();
use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes qw(sleep time);

my $seconds = $ENV{STORM_SECONDS} || 30;
my $seed = $ENV{STORM_SEED} || 1;
my $clients = 40;
my $size = 1024 * $MB;

# What each case prints on stock after its set-up.  The others print nothing.
my %answers = (
	'runaways/array_agg' => 3000000,
	'runaways/big_sort' => 800000,
	'runaways/function_set_clause' => 2000000,
	'runaways/giant_values' => 150000,
	'runaways/huge_message' => 100000000,
	'runaways/notifications' => 2000000,
	'runaways/one_value' => 400000000,
	'runaways/recursive_union' => 900000,
	'spills/hash_agg' => '331254|56722274',
	'spills/hash_join' => '599997|102754988',
	'spills/late_aggregate' => 12000000,
	'spills/many_sorts' => 600000,
	'spills/parallel_hash' => '599997|102754988',
	'spills/sort' => -1409253623,
	'spills/underestimate' => '599998|102755060',
	'outside/icu' => 't',
	'outside/jit' => 200,
	'outside/postgis' => 719884,
	'outside/xpath' => 700000,
	'caches/compiled' => 721800,
	'caches/functions' => join(' ', (10) x 600),
	'caches/prepared' => join(' ', 2 .. 501));

# These need more than the limit of about 440 MB, so they are refused even alone.
my @too_large = (
	(map { "runaways/$_" } qw(array_agg deferred_trigger function_set_clause huge_message notifications open_cursors prepared_statements)),
	(map { "outside/$_" } qw(jit statement_texts xpath)));

# These finish alone.  But they cannot spill and need more than half of what the
# sessions leave of the limit, and docs/spilling.md promises no such statement that
# it finishes in a crowd.  The joins run in parallel, and have 190 MB of segments if
# they start before the crowd has come.
my @over_half = (
	(map { "runaways/$_" } qw(caught_errors committing_procedure giant_values one_value recursive_union trigger_queue)),
	(map { "escapes/$_" } qw(analyze vacuum_expression)),
	(map { "spills/$_" } qw(hash_join parallel_hash)),
	(map { "outside/$_" } qw(icu plperl plpython)));

# The refusals that each case may end with.  docs/limits.md promises a FATAL where a
# library cannot go on, and where a session keeps growing over its backend_limit.
my %may_end_with;
$may_end_with{$_}{'ERROR 53200 cluster_limit'} = 1 for @too_large, @over_half;
$may_end_with{$_}{'FATAL 53200 cluster_limit'} = 1 for map { "outside/$_" } qw(icu jit plperl plpython xpath);

# This one never finishes, and may be the largest holder before it reaches its own limit.
$may_end_with{'escapes/time_zones'}{$_} = 1 for 'FATAL 53200 backend_limit', 'ERROR 53200 cluster_limit';

my $folder = control_group($size);
my $node = start_node('main', "shared_preload_libraries = 'aset_alt, pg_stat_statements'",
	'aset_alt.cluster_limit = -1', 'aset_alt.spill = on', 'aset_alt.count_all = on', "aset_alt.cgroup_path = '$folder'",
	'shared_buffers = 256MB', 'work_mem = 1GB', 'maintenance_work_mem = 1GB', 'max_connections = 100', 'autovacuum = on',
	'max_locks_per_transaction = 256', 'dynamic_shared_memory_type = mmap', 'wal_level = minimal', 'max_wal_senders = 0');
my $admin = session($node);

# These want a slot or a thousand tables of their own, or fail on stock too.
my @files = grep { !/setup|logical_decoding|catalog_cache|tables|regex/ && !lacks_for_case($admin, $_) }
  map { glob "test/$_/*.sql" } qw(runaways escapes spills outside caches);
$admin->value($_) for map { slurp_file($_) =~ /^(CREATE EXTENSION IF NOT EXISTS \w+)/mg } @files;
$node->safe_psql('postgres', slurp_file('test/spills/setup.sql'));
$node->command_ok([ qw(pgbench -q -i), $node->connstr('postgres') ], 'pgbench has its tables');
my $shared = $admin->value('SHOW shared_memory_size') =~ s/MB//r * $MB;
my ($postmaster) = slurp_file($node->data_dir . '/postmaster.pid') =~ /^(\d+)/;
$admin = session($node);

# All shared memory as if it were touched, and each process's own with its page
# tables.
sub kernels_figures
{
	my ($private) = @_;
	my @pids = ($postmaster, split ' ', slurp_file("/proc/$postmaster/task/$postmaster/children"));

	return ($shared, sum0(map { $private->($_) } @pids), sum0(map { process_bytes($_, 'VmPTE') } @pids),
		sum0(map { (-s) // 0 } glob $node->data_dir . '/pg_dynshmem/*'));
}

# rss_anon() counts the postmaster's pages again for each child.  This does not,
# but is too slow to be read all the time.
sub pss_anon
{
	open my $file, '<', "/proc/$_[0]/smaps_rollup" or return 0;
	return sum0(map { /^Pss_Anon:\s*(\d+)/ } <$file>) * 1024;
}

# Runs a case in a new session and an empty schema.  Returns the backend's pid and
# how the case ended: "ok", an error's severity, SQLSTATE and limit, "lost" for a
# connection that closed without an error, or else what was wrong.
sub run_case
{
	my ($case, $schema) = @_;
	my ($setup, $work) = slurp_file("test/$case.sql") =~ /\A(.*^-- (?:runaway|work)\n|)(.*)/ms;

	# No blow strikes a session before it has told its pid and taken this name.
	my $script = "SELECT pg_backend_pid();\nSET application_name = stormer;\n\\o /dev/null\n"
	  . "DROP SCHEMA IF EXISTS $schema CASCADE; CREATE SCHEMA $schema;\n$setup\\o\n$work";
	local $ENV{PGOPTIONS} = "-c search_path=$schema,public -c client_min_messages=error";
	local $SIG{PIPE} = 'IGNORE';
	my $succeeded = IPC::Run::run([ qw(psql -XqAt -v ON_ERROR_STOP=1 -v VERBOSITY=verbose -f -), $node->connstr('postgres') ],
		'<', \$script, '>', \my $output, '2>', \my $errors);
	my ($pid, @rows) = split /\n/, $output;

	if (my ($severity, $sqlstate, $message) = $errors =~ /(ERROR|FATAL):  (\w{5}): (.*)/)
	{
		append_to_file("$folder/errors", "$case in process @{[ $pid // 0 ]}: $errors") if $sqlstate eq '53200';
		return ($pid // 0, join ' ', $severity, $sqlstate, $message =~ /aset_alt\.(\w+_limit)/);
	}
	return ($pid // 0, $errors =~ /connection to server was lost/ ? 'lost' : 'failed: ' . $errors =~ tr/\n/ /r) if !$succeeded || $errors;

	# This one counts the texts that all sessions have left in pg_stat_statements.
	my $is_right = $case eq 'outside/statement_texts' ? "@rows" =~ /^[1-9]\d*$/ : "@rows" eq ($answers{$case} // '');
	return ($pid, $is_right ? 'ok' : "wrong answer: @rows");
}

# Runs one case after another, until the storm is over.
sub run_client
{
	my ($number) = @_;

	srand $seed * 1000 + $number;
	until (-e "$folder/over")
	{
		my $case = $files[ rand @files ] =~ s{^test/|\.sql$}{}gr;
		append_to_file("$folder/outcomes", join(' ', $case, run_case($case, "client$number")) . "\n");
	}
	return;
}

# Each is a case, a pid and an ending.
sub outcomes { return map { [ split ' ', $_, 3 ] } slurp_file("$folder/outcomes") =~ /(.*)\n/g; }

append_to_file("$folder/$_", '') for qw(outcomes errors);
my $end = time + $seconds;
my %running = map {
	my $pid = fork // die "fork: $!";
	if ($pid == 0)
	{
		eval { run_client($_); 1 } or append_to_file("$folder/outcomes", "client$_ 0 died: " . $@ =~ tr/\n/ /r . "\n");
		POSIX::_exit(0);
	}
	$pid => 1;
} 1 .. $clients;
local $ENV{PGAPPNAME} = 'pgbench';
my $pgbench = IPC::Run::start([ qw(pgbench -n -c 4 -R 200 -T), $seconds, $node->connstr('postgres') ], '>&', \my $pgbench_output);

my $stormers = "FROM pg_stat_activity WHERE backend_type = 'client backend' AND application_name = 'stormer'";
my $pressed = $shared + $admin->value('SELECT limit_bytes / 2 FROM aset_alt.cluster');
my %endings_after = (pg_cancel_backend => ['ERROR 57014'], pg_terminate_backend => [ 'FATAL 57P01', 'lost' ]);
my ($peak, $next_blow, @at_peak, %struck_with) = (0, time);

# A slow machine gets more time to fill its memory and to give one answer.
sub has_answers { return scalar grep { $_->[2] eq 'ok' && $answers{ $_->[0] } } outcomes(); }
sub is_over { return time > $end + ($peak > $pressed && has_answers() ? 0 : $PostgreSQL::Test::Utils::timeout_default); }

srand $seed;
while (%running)
{
	my @figures = kernels_figures(\&rss_anon);
	@figures = kernels_figures(\&pss_anon) if sum0(@figures) > $size;
	($peak, @at_peak) = (sum0(@figures), @figures) if sum0(@figures) > $peak;
	delete $running{$_} for grep { waitpid($_, POSIX::WNOHANG) } keys %running;
	sleep 0.02;
	next if time < $next_blow;

	# Rare enough for most cases to get far, until the time is up.
	my $is_over = is_over();
	append_to_file("$folder/over", '') if $is_over;
	$next_blow = time + ($is_over ? 1 : 2 + $seconds / 200);
	my $blow = !$is_over && rand() < 0.5 ? 'pg_cancel_backend' : 'pg_terminate_backend';
	my $which = $is_over ? '' : "ORDER BY backend_start OFFSET @{[ int rand $clients ]} LIMIT 1";
	for my $pid ($admin->value("SELECT pid, $blow(pid) FROM (SELECT pid $stormers $which) s") =~ /^(\d+)/mg)
	{
		$struck_with{$pid}{$_} = 1 for @{ $endings_after{$blow} };
	}
}

ok($pgbench->finish, 'pgbench sees no error') or diag $pgbench_output;
like($pgbench_output, qr/processed: [1-9].*failed transactions: 0 /s, 'and gets work done');
is($admin->value(<<'SQL'), 1, 'its balances add up');
SELECT count(DISTINCT total) FROM (SELECT sum(abalance) FROM pgbench_accounts UNION ALL SELECT sum(tbalance) FROM pgbench_tellers
	UNION ALL SELECT sum(bbalance) FROM pgbench_branches UNION ALL SELECT sum(delta) FROM pgbench_history) s(total)
SQL
cmp_ok($peak, '<=', $size, "the server's total stays within the container");
cmp_ok($peak, '>', $pressed, 'though it was pressed');
is($admin->value('SELECT wait_ms FROM aset_alt.backends WHERE pid = pg_backend_pid()'), 0, "the administrator's queries never waited");

my (%count, @surprises);
for my $outcome (outcomes())
{
	my ($case, $pid, $ending) = @$outcome;

	$count{$ending}++;
	push @surprises, "$case in process $pid: $ending" unless $ending eq 'ok' || $may_end_with{$case}{$ending} || $struck_with{$pid}{$ending};
}
is(join("\n", @surprises), '', 'each case gives its answer, is refused as the lists allow, or ends by the blow that struck it')
  or diag slurp_file("$folder/errors");
ok(has_answers(), 'and some gave an answer');
note sprintf 'peak %.0f MB: %.0f shared, %.0f private, %.0f in page tables, %.0f in segments', map { $_ / $MB } $peak, @at_peak;
note join ', ', map { "$_: $count{$_}" } sort keys %count;
note join "\n", sort map { "$_->[0]: $_->[2]" } grep { $_->[2] =~ /53200/ } outcomes();
note $admin->value('SELECT to_json(c) FROM aset_alt.cluster c');
no_crash($node);
done_testing();
