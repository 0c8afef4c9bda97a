# Many cases at once, with pgbench, cancels and terminations, on the README's set-up
# in a container.  STORM_SECONDS and STORM_SEED vary it, and STORM_RANKED=1 or 0
# decides whether it is ranked.
#
# A case that finishes alone must give its answer, unless the storm itself has
# cancelled or terminated its backend.  docs/spilling.md promises that only
# to a case that needs at most half of the limit.  So a storm leaves out the cases
# that need between half and all of its limit, and a storm of another size runs them.
#
# In a ranked storm, clients have priorities and some are in groups.  A case may then
# also be refused for a higher priority, if the error says so.
package AsetAlt::Storm;

use strict;
use warnings;

use AsetAlt;
use AsetAlt::Case;
use Exporter 'import';
use IPC::Run;
use List::Util qw(sum0);
use POSIX ();
use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes qw(sleep time);

our @EXPORT = qw(storm);

my $seconds = $ENV{STORM_SECONDS} || 30;
my $seed = $ENV{STORM_SEED} || 1;
my $clients = 40;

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
	'outside/postgis' => 719,
	'outside/xpath' => 700000,
	'caches/compiled' => 721800,
	'caches/functions' => join(' ', (10) x 600),
	'caches/prepared' => join(' ', 2 .. 501));

# About how many megabytes a case needs and cannot spill.  The others need below 200.
my %needs = (
	'runaways/array_agg' => 724,
	'runaways/caught_errors' => 317,
	'runaways/committing_procedure' => 289,
	'runaways/deferred_trigger' => 883,
	'runaways/function_set_clause' => 958,
	'runaways/giant_values' => 221,
	'runaways/huge_message' => 638,
	'runaways/notifications' => 538,
	'runaways/one_value' => 382,
	'runaways/open_cursors' => 3261,
	'runaways/prepared_statements' => 2225,
	'runaways/recursive_union' => 400,
	'runaways/trigger_queue' => 278,
	'escapes/analyze' => 303,
	'escapes/vacuum_expression' => 289,
	'outside/icu' => 420,
	'outside/jit' => 214,
	'outside/plperl' => 311,
	'outside/plpython' => 392,
	'outside/statement_texts' => 704,
	'outside/xpath' => 546);

# The parts of cluster_limit that the groups may have.
my %group_shares = (reports => 0.7, web => 0.3);

my ($node, $postmaster, $folder, $limit, $is_ranked);

# A client's group and priority.
sub _standing
{
	my ($number) = @_;
	return $is_ranked ? ((qw(reports web), ('') x 3)[ $number % 5 ], qw(low normal high)[ $number % 3 ]) : ('', 'normal');
}

sub _limit_of { return $limit * ($group_shares{ (_standing($_[0]))[0] } // 1); }

sub _need { return ($needs{ $_[0] } // 0) * $MB; }

# The refusals that a case may end with.  docs/limits.md promises a FATAL where a library
# cannot go on, and where a session keeps growing over its backend_limit.
sub _refusals
{
	my ($case, $number) = @_;
	my ($group, $priority) = _standing($number);
	my @limits = ('cluster_limit', $group ? 'group_limits' : ());
	my @refusals = $priority eq 'high' ? () : map { ("ERROR 53200 $_ for a higher priority", "FATAL 53200 $_ for a higher priority") } @limits;

	# This one never finishes, and may be the largest holder before it reaches its own limit.
	return (@refusals, 'FATAL 53200 backend_limit', map { "ERROR 53200 $_" } @limits) if $case eq 'escapes/time_zones';
	return @refusals if _need($case) <= _limit_of($number);
	return (@refusals, map { ("ERROR 53200 $_", $case eq 'outside/xpath' ? "FATAL 53200 $_" : ()) } @limits);
}

# All shared memory as if it were touched, and each process's own with its page
# tables.
sub _kernels_figures
{
	my ($shared, $private) = @_;
	my @pids = ($postmaster, split ' ', slurp_file("/proc/$postmaster/task/$postmaster/children"));

	return ($shared, sum0(map { $private->($_) } @pids), sum0(map { process_bytes($_, 'VmPTE') } @pids),
		sum0(map { (-s) // 0 } glob $node->data_dir . '/pg_dynshmem/*'));
}

# rss_anon() counts the postmaster's pages again for each child.  This does not,
# but is too slow to be read all the time.
sub _pss_anon
{
	open my $file, '<', "/proc/$_[0]/smaps_rollup" or return 0;
	return sum0(map { /^Pss_Anon:\s*(\d+)/ } <$file>) * 1024;
}

# Runs a case in a new session and an empty schema.  Returns the backend's pid and
# how the case ended: "ok", an error's severity, SQLSTATE and limit, "lost" for a
# connection that closed without an error, or else what was wrong.
sub _run_case
{
	my ($case, $number) = @_;
	my ($group, $priority, $schema) = (_standing($number), "client$number");
	my ($setup, $work) = slurp_file("test/$case.sql") =~ /\A(.*^-- (?:runaway|work)\n|)(.*)/ms;

	# No blow strikes a session before it has told its pid and taken this name.
	my $script = "SELECT pg_backend_pid();\nSET application_name = stormer;\n\\o /dev/null\n"
	  . "DROP SCHEMA IF EXISTS $schema CASCADE; CREATE SCHEMA $schema;\n$setup\\o\n$work";
	local $ENV{PGOPTIONS} = "-c search_path=$schema,public -c client_min_messages=error -c aset_alt.group_name=$group -c aset_alt.priority=$priority";
	local $SIG{PIPE} = 'IGNORE';
	my $succeeded = IPC::Run::run([ qw(psql -XqAt -v ON_ERROR_STOP=1 -v VERBOSITY=verbose -f -), $node->connstr('postgres') ],
		'<', \$script, '>', \my $output, '2>', \my $errors);
	my ($pid, @rows) = split /\n/, $output;

	if (my ($severity, $sqlstate, $message) = $errors =~ /(ERROR|FATAL):  (\w{5}): (.*)/)
	{
		append_to_file("$folder/errors", "$case in process @{[ $pid // 0 ]}: $errors") if $sqlstate eq '53200';
		return ($pid // 0, join ' ', $severity, $sqlstate, $message =~ /aset_alt\.(\w+_limits?)/,
			$errors =~ /higher priority go first/ ? 'for a higher priority' : ());
	}
	return ($pid // 0, $errors =~ /connection to server was lost/ ? 'lost' : 'failed: ' . $errors =~ tr/\n/ /r) if !$succeeded || $errors;

	# This one counts the texts that all sessions have left in pg_stat_statements.
	my $is_right = $case eq 'outside/statement_texts' ? "@rows" =~ /^[1-9]\d*$/ : "@rows" eq ($answers{$case} // '');
	return ($pid, $is_right ? 'ok' : "wrong answer: @rows");
}

# Forks a client that runs one case after another, until the storm is over.  Returns its pid.
sub _start_client
{
	my ($number, @cases) = @_;
	my $pid = fork // die "fork: $!";

	return $pid if $pid != 0;
	srand $seed * 1000 + $number;

	# The needs vary a little with the server's version.
	@cases = grep { 1.1 * _need($_) <= _limit_of($number) / 2 || _need($_) > _limit_of($number) } @cases;
	eval {
		until (-e "$folder/over")
		{
			my $case = $cases[ rand @cases ];

			# Half is not free if the sessions themselves take half of the limit, as
			# a few of these together would.
			my $leaks = $case eq 'escapes/time_zones';
			next if $leaks && !mkdir "$folder/leaking";
			append_to_file("$folder/outcomes", join(' ', $case, $number, _run_case($case, $number)) . "\n");
			rmdir "$folder/leaking" if $leaks;
		}
		1;
	} or append_to_file("$folder/outcomes", "client $number 0 died: " . $@ =~ tr/\n/ /r . "\n");
	POSIX::_exit(0);
}

# Each is a case, a client, a pid and an ending.
sub _outcomes { return map { [ split ' ', $_, 4 ] } slurp_file("$folder/outcomes") =~ /(.*)\n/g; }

sub _has_answers { return scalar grep { $_->[3] eq 'ok' && $answers{ $_->[0] } } _outcomes(); }

# Starts the server, and returns the cases to run on it.
sub _set_up
{
	my ($size) = @_;

	$folder = control_group($size);
	append_to_file("$folder/$_", '') for qw(outcomes errors);
	$node = start_node('main', "shared_preload_libraries = 'aset_alt, pg_stat_statements'",
		'aset_alt.cluster_limit = -1', 'aset_alt.spill = on', 'aset_alt.count_all = on', "aset_alt.cgroup_path = '$folder'",
		'shared_buffers = 256MB', 'work_mem = 1GB', 'maintenance_work_mem = 1GB', 'max_connections = 100', 'autovacuum = on',
		'max_locks_per_transaction = 256', 'dynamic_shared_memory_type = mmap', 'wal_level = minimal', 'max_wal_senders = 0');
	($postmaster) = slurp_file($node->data_dir . '/postmaster.pid') =~ /^(\d+)/;
	my $admin = session($node);
	$limit = $admin->value('SELECT limit_bytes FROM aset_alt.cluster');
	if ($is_ranked)
	{
		$node->append_conf('postgresql.conf', "aset_alt.group_limits = '" . join(',', map { "$_=" . int($group_shares{$_} * $limit / 1024) } keys %group_shares) . "'");
		$node->reload;
		wait_until(sub { $admin->value('SELECT count(*) FROM aset_alt.groups') }, 'the groups are listed');
	}

	# These want a slot or a thousand tables of their own, or fail on stock too.
	my @files = grep { !/setup|logical_decoding|catalog_cache|tables|regex/ && !lacks_for_case($admin, $_) }
	  map { glob "test/$_/*.sql" } qw(runaways escapes spills outside caches);
	$admin->value($_) for map { slurp_file($_) =~ /^(CREATE EXTENSION IF NOT EXISTS \w+)/mg } @files;
	$node->safe_psql('postgres', slurp_file('test/spills/setup.sql'));
	$node->command_ok([ qw(pgbench -q -i), $node->connstr('postgres') ], 'pgbench has its tables');
	return map { s{^test/|\.sql$}{}gr } @files;
}

# Runs a storm in a container of so many bytes.  STORM_RANKED overrides "ranked".
sub storm
{
	my ($size, %options) = @_;

	$is_ranked = $ENV{STORM_RANKED} // $options{ranked};
	my @cases = _set_up($size);
	my $admin = session($node);
	my $shared = $admin->value('SHOW shared_memory_size') =~ s/MB//r * $MB;
	my $end = time + $seconds;
	my %running = map { _start_client($_, @cases) => 1 } 1 .. $clients;
	local $ENV{PGAPPNAME} = 'pgbench';
	my $pgbench = IPC::Run::start([ qw(pgbench -n -c 4 -R 200 -T), $seconds, $node->connstr('postgres') ], '>&', \my $pgbench_output);

	my $stormers = "FROM pg_stat_activity WHERE backend_type = 'client backend' AND application_name = 'stormer'";
	my $pressed = $shared + $limit / 2;

	# Far past a limit, a statement that has been struck is refused and does not wait.
	# If it is in a library that has been refused, its session is ended.
	my @hurried = map { ("ERROR 53200 $_", "FATAL 53200 $_") } qw(cluster_limit group_limits);
	my %endings_after = (pg_cancel_backend => [ 'ERROR 57014', @hurried ], pg_terminate_backend => [ 'FATAL 57P01', 'lost', @hurried ]);
	my ($peak, $next_blow, @at_peak, %struck_with) = (0, time);

	srand $seed;
	while (%running)
	{
		my @figures = _kernels_figures($shared, \&rss_anon);
		@figures = _kernels_figures($shared, \&_pss_anon) if sum0(@figures) > $size;
		($peak, @at_peak) = (sum0(@figures), @figures) if sum0(@figures) > $peak;
		delete $running{$_} for grep { waitpid($_, POSIX::WNOHANG) } keys %running;
		sleep 0.02;
		next if time < $next_blow;

		# A slow machine gets more time to fill its memory and to give one answer.
		my $is_over = time > $end + ($peak > $pressed && _has_answers() ? 0 : $PostgreSQL::Test::Utils::timeout_default);
		append_to_file("$folder/over", '') if $is_over;

		# Blows are rare enough for most cases to get far, until the time is up.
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
	for my $outcome (_outcomes())
	{
		my ($case, $number, $pid, $ending) = @$outcome;

		$count{$ending}++;
		push @surprises, "$case in process $pid (@{[ _standing($number) ]}): $ending" unless $struck_with{$pid}{$ending} || grep { $_ eq $ending } 'ok', _refusals($case, $number);
	}
	is(join("\n", @surprises), '', 'each case gives its answer, is refused because it cannot finish alone, or ends by the blow that struck it')
	  or diag slurp_file("$folder/errors");
	ok(_has_answers(), 'and some gave an answer');
	note sprintf 'peak %.0f MB: %.0f shared, %.0f private, %.0f in page tables, %.0f in segments', map { $_ / $MB } $peak, @at_peak;
	note join ', ', map { "$_: $count{$_}" } sort keys %count;
	note join "\n", sort map { "$_->[0]: $_->[3]" } grep { $_->[3] =~ /53200/ } _outcomes();
	note $admin->value('SELECT to_json(c) FROM aset_alt.cluster c');
	note $admin->value('SELECT to_json(g) FROM aset_alt.groups g');
	wait_until_alone($admin);
	is($admin->value('SELECT coalesce(sum(abs(current_bytes) + sessions), 0) FROM aset_alt.groups'), 0, 'the groups end up empty') if $is_ranked;
	no_crash($node);
	return;
}

1;
