# Usage: measure.pl SOCKET_FOLDER=NAME...
#
# Takes the measurement that MODE names on the servers that bench/run started.
# Each mode is a function of a sink for Markdown, the number of rounds and the
# servers, of which the first is the base of every ratio.
#
# A last server named "control" is a copy of the first.  A server's "name" is only
# for printing; its "spec" tells what it runs.

use strict;
use warnings FATAL => 'all';

use File::Copy qw(copy);
use File::Temp;
use Time::HiRes qw(sleep);

use Bench::Budget;
use Bench::Client qw(is_control now restart slurp spawn);
use Bench::Connections;
use Bench::Crowd;
use Bench::Pgbench;
use Bench::Picture;
use Bench::Priority;
use Bench::Report qw(geomean in_turn median save table with_spread);
use Bench::Speed;
use Bench::Workload;

# "value (ratio to the first)" for each value but the first.
sub beside_first
{
	my ($format, $first, @others) = @_;
	return sprintf($format, $first), map { sprintf "$format (%.3f)", $_, $_ / $first } @others;
}

sub count_instructions
{
	my ($server, $workload) = @_;
	my $client = Bench::Client->new($server, 'large');
	my $count = $workload->{variable} ? 1000 : 1;

	# bench/run has callgrind zero its counts at the first function and write
	# them at the second.  The first pass is the warm-up.
	srand 1;
	for my $marker ('pg_conf_load_time', 'pg_postmaster_start_time')
	{
		$workload->run($client) for 1 .. $count;
		$client->query("SELECT $marker()");
	}
	$client->disconnect_and_wait;

	my $profile = "$server->{host}/callgrind.$client->{pid}.1";
	copy($profile, "$ENV{OUT}/callgrind.$workload->{name}.$server->{name}") or die "could not copy $profile: $!\n";
	my ($total) = slurp($profile) =~ /^(?:summary|totals): (\d+)/m or die "no total in $profile\n";
	printf STDERR "%s on %s: %d\n", $workload->{name}, $server->{name}, $total / $count;
	return $total / $count;
}

sub instructions
{
	my ($emit, undef, @servers) = @_;
	my @rows;
	for my $workload (Bench::Workload->selected(qw(partitions plpgsql point)))
	{
		push @rows, [ $workload->{name}, beside_first('%.0f', map { count_instructions($_, $workload) } @servers) ];
	}
	$emit->(table('Instructions per transaction', [ 'Workload', map { $_->{name} } @servers ], @rows));
	return;
}

sub plans
{
	my ($emit, undef, @servers) = @_;
	my $plans = 300;
	my $held = q{SELECT coalesce(sum(total_bytes) FILTER (WHERE name LIKE 'CachedPlan%'), 0) / 2 ^ 20,
		sum(total_bytes) / 2 ^ 20 FROM pg_backend_memory_contexts};
	my @figures = ([], [], []);
	for my $server (@servers)
	{
		my $client = Bench::Client->new($server, 'large');
		$client->query('SET plan_cache_mode = force_generic_plan');
		for my $i (1 .. $plans)
		{
			$client->query("PREPARE p$i(text) AS SELECT count(*) FROM parts WHERE v = \$1");
			my ($count) = $client->query("EXECUTE p$i('$i')");
			die "$server->{name}: plan $i counted $count rows instead of 1\n" if $count != 1;
		}
		my @own = ($client->query($held), $client->memory->{now});
		push @{ $figures[$_] }, $own[$_] for 0 .. $#own;
	}
	$emit->(
		table(
			"MB held with $plans cached generic plans",
			[ 'Held by', map { $_->{name} } @servers ],
			map { [ $_, beside_first('%.1f', @{ shift @figures }) ] } 'plan contexts', 'all contexts', 'RssAnon'));
	return;
}

sub watch_release
{
	my ($server, $large) = @_;
	my $client = Bench::Client->new($server, 'large');
	my $small = Bench::Workload->new('point');
	$small->run($client) for 1 .. 100;
	my $before = $client->memory;
	$large->run($client);
	sleep 2;
	my $idle = $client->memory;
	$large->run($client);
	for (my $start = now(); now() - $start < 15; sleep 0.01)
	{
		$small->run($client);
	}
	my $busy = $client->memory;
	return [ $before->{now}, $busy->{peak}, $idle->{now}, $busy->{now} ];
}

# Nothing is timed here, so the servers take their turns at once.
sub release
{
	my ($emit, undef, @servers) = @_;
	my @rows;
	for my $workload (Bench::Workload->selected(qw(cte jsonb_agg sort)))
	{
		print STDERR "Watching memory after $workload->{name}\n";
		my @children = map { my $server = $_; spawn(sub { $_[0]->(watch_release($server, $workload)) }) } @servers;
		push @rows, map { [ $workload->{name}, $_->{name}, map { sprintf '%.1f', $_ } @{ shift(@children)->() } ] } @servers;
	}
	$emit->(
		table(
			'RssAnon around a large statement, MB',
			[ 'Workload', 'Server', 'Before', 'Peak', 'After 2 s idle', 'After 15 s of small statements' ], @rows));
	return;
}

# Returns the nanoseconds of an operation by pattern, run and round.
sub time_patterns
{
	my ($server, $rounds, $patterns, $runs) = @_;
	my %ns;

	# Round 0 only finds how many operations fill a sample.
	for my $round (0 .. $rounds)
	{
		print STDERR "Round $round of $rounds on $server->{name}\n";
		restart($server);
		my $client = Bench::Client->new($server, 'large');
		for my $pattern (@$patterns)
		{
			for my $run (@$runs[ in_turn($round - 1, scalar @$runs) ])
			{
				my $kind = $run eq 'control' ? 'uncounted' : $run;
				my $operations = $round ? 1 + int(1e9 * $ENV{SAMPLE} / $ns{$pattern}{$kind}[0]) : 10_000;
				my $sql = "SELECT ns_per_op FROM aset_alt.benchmark('$pattern', '$kind', $operations)";

				# The first run warms the new backend.
				($ns{$pattern}{$run}[$round]) = $client->query($sql) for 1, 2;
			}
		}
		$client->disconnect_and_wait;
	}
	return \%ns;
}

sub patterns
{
	my ($emit, $rounds, @servers) = @_;
	my @patterns = split ' ', $ENV{PATTERNS} || 'small_reset lifo fifo random_free repalloc large contexts';
	my @runs = (qw(alt uncounted stock malloc), $ENV{CONTROL} ? 'control' : ());

	# Each column is the speed of one run over another.
	my @columns = map { [ "over $_", 'alt', $_ ] } qw(uncounted stock malloc);
	push @columns, [ 'control over uncounted', 'control', 'uncounted' ] if $ENV{CONTROL};
	for my $server (@servers)
	{
		my $times = time_patterns($server, $rounds, \@patterns, \@runs);
		my (@rows, @medians);
		for my $pattern (@patterns)
		{
			my %ns = %{ $times->{$pattern} };

			push @rows, [ $pattern, sprintf '%.1f', median(@{ $ns{alt} }[ 1 .. $rounds ]) ];
			for my $i (0 .. $#columns)
			{
				my (undef, $own, $base) = @{ $columns[$i] };
				my @ratios = map { $ns{$base}[$_] / $ns{$own}[$_] } 1 .. $rounds;
				push @{ $medians[$i] }, median(@ratios);
				push @{ $rows[-1] }, with_spread(median(@ratios), @ratios);
			}
		}
		$emit->(
			table(
				"Speed of alt on $server->{name}, median (spread)",
				[ 'Pattern', 'alt, ns', map { $_->[0] } @columns ],
				@rows, [ 'geometric mean', '', map { sprintf '%.2f', geomean(@$_) } @medians ]));
	}
	return;
}

# Returns what psql prints.
sub run_script
{
	my ($server, $file) = @_;
	local $ENV{PGOPTIONS} = '-c work_mem=1GB -c maintenance_work_mem=1GB -c jit=off'
	  . ' -c max_parallel_workers_per_gather=0 -c max_parallel_maintenance_workers=0';

	open my $psql, '-|', qw(psql -XqAt -v ON_ERROR_STOP=1 -h), $server->{host}, '-f', $file or die "psql: $!\n";
	my $output = join '', <$psql>;
	close $psql or die "$server->{name}: $file failed\n";
	return $output;
}

# Returns a temporary file with this text, which lasts as long as the returned value.
sub script_file
{
	my ($text) = @_;
	my $file = File::Temp->new;

	print $file $text;
	close $file or die "could not write $file: $!\n";
	return $file;
}

# Times a script on each server in each round.  Returns the seconds by server and round.
sub time_script
{
	my ($name, $file, $rounds, @servers) = @_;
	my (@seconds, $answer);

	print STDERR "Timing $name\n";
	for my $round (0 .. $rounds - 1)
	{
		for my $i (in_turn($round, scalar @servers))
		{
			my $start = now();
			my $values = run_script($servers[$i], $file);

			$seconds[$i][$round] = now() - $start;
			die "$name: results differ\n" if $values ne ($answer //= $values);
		}
	}
	return @seconds;
}

# Takes for each case its name and what time_script() returned.
sub time_table
{
	my ($servers, @cases) = @_;
	my (@rows, @by_round);

	for my $case (@cases)
	{
		my ($name, @seconds) = @$case;

		push @rows, [ $name, sprintf '%.2f', median(@{ $seconds[0] }) ];
		for my $i (1 .. $#seconds)
		{
			my @ratios = map { $seconds[$i][$_] / $seconds[0][$_] } 0 .. $#{ $seconds[0] };
			push @{ $by_round[ $i - 1 ][$_] }, $ratios[$_] for 0 .. $#ratios;
			push @{ $rows[-1] }, with_spread(median(@ratios), @ratios);
		}
	}
	return table(
		'Time over the first, median (spread)',
		[ 'Case', "$servers->[0]{name}, s", map { $_->{name} } @$servers[ 1 .. $#$servers ] ], @rows,
		[ 'geometric mean', '', map { my @means = map { geomean(@$_) } @$_; with_spread(median(@means), @means) } @by_round ]);
}

sub spills
{
	my ($emit, $rounds, @servers) = @_;
	my @names = grep { $_ ne 'setup' } map { m{(\w+)\.sql$} } glob 'test/spills/*.sql';

	run_script($_, 'test/spills/setup.sql') for @servers;
	$emit->(time_table(\@servers, map { [ $_, time_script($_, "test/spills/$_.sql", $rounds, @servers) ] } @names));
	return;
}

# Each script of test/cliffs has its own settings and set-up; test/bounded/README.md has the format.
sub cliffs
{
	my ($emit, $rounds, @servers) = @_;
	my @cases;

	for my $name (map { m{(\w+)\.sql$} } glob 'test/cliffs/*.sql')
	{
		my ($setup, $work) = split /^-- work\n/m, slurp("test/cliffs/$name.sql");
		my %settings = $setup =~ /^-- conf: (.*?)=(.*)/mg;

		for my $server (@servers)
		{
			my $client = Bench::Client->new($server, 'default');

			$client->query('ALTER SYSTEM RESET ALL');
			$client->query("ALTER SYSTEM SET $_ = '$settings{$_}'") for grep { !/^aset_alt\./ || $server->{spec} =~ /^aset_alt/ } keys %settings;
			$client->disconnect_and_wait;
			restart($server);
			run_script($server, script_file("CREATE SCHEMA $name; SET search_path = $name, public;\n$setup"));
		}
		push @cases, [ $name, time_script($name, script_file("SET search_path = $name, public;\n$work"), $rounds, @servers) ];
	}
	$emit->(time_table(\@servers, @cases));
	return;
}

sub machine
{
	my ($server) = @_;
	my ($version) = Bench::Client->new($server, 'default')->query('SHOW server_version');
	my $cpuinfo = slurp('/proc/cpuinfo');
	my ($model) = $cpuinfo =~ /^model name\s*: (.*)/m;
	my ($huge) = (eval { slurp('/sys/kernel/mm/transparent_hugepage/enabled') } // '') =~ /\[(\w+)\]/;
	return sprintf "PostgreSQL %s; %d x %s; transparent huge pages: %s; scale %d%s.\n\n",
	  $version, scalar(() = $cpuinfo =~ /^processor/mg), $model // 'CPU', $huge // 'none', $ENV{SCALE},
	  $ENV{CAP} ? "; address space capped at $ENV{CAP} MB" : '';
}

my %modes = (
	speed => \&Bench::Speed::measure,
	cpu => \&Bench::Speed::measure,
	crowd => \&Bench::Crowd::measure,
	picture => \&Bench::Picture::measure,
	priority => \&Bench::Priority::measure,
	budget => \&Bench::Budget::measure,
	pgbench => \&Bench::Pgbench::measure,
	connections => \&Bench::Connections::measure,
	spills => \&spills,
	cliffs => \&cliffs,
	instructions => \&instructions,
	plans => \&plans,
	release => \&release,
	patterns => \&patterns);
my @servers = map { my ($host, $name) = split /=/, $_, 2; { host => $host, name => $name, spec => $name } } @ARGV;
$servers[-1]{spec} = $servers[0]{spec} if is_control($servers[-1]);

my $report = '';
my $emit = sub { print $_[0]; save("$ENV{MODE}.md", $report .= $_[0]) };
STDOUT->autoflush;
$emit->(machine($servers[0]));
$modes{ $ENV{MODE} }->($emit, $ENV{ROUNDS}, @servers);
print STDERR "Saved in $ENV{OUT}\n";
