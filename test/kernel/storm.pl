# Usage: storm.pl SECONDS MEGABYTES CONNECTIONS SEED
#
# A twentieth of the connections, and at least eight, run large jobs one after another.
# The others run small statements.  Meanwhile a neighbour comes and goes, sessions are cancelled
# and terminated, and an administrator logs in and looks, again and again.
#
# The seed fixes each connection's jobs, the neighbour's visits and the blows.  It cannot
# fix how they meet in time.
use strict;
use warnings;

use AsetAlt::Container;
use IO::Select;
use List::Util qw(max min);
use POSIX ();
use Time::HiRes qw(sleep time);

$| = 1;

my ($seconds, $megabytes, $connections, $seed) = @ARGV;
my $large_clients = max(8, int($connections / 20));

# The server has stalled if the administrator waits for longer than this.
my $probe_seconds = 30;

# All small clients together try this many statements a second.
my $small_rate = 10;

# Returns a function that draws whole numbers between two bounds.  Each actor has its
# own, so that what it draws does not depend on the timing of the others.
sub dice
{
	my ($actor) = @_;

	srand $seed * 10000 + $actor;
	my $state = 1 + int rand 2**30;
	return sub {
		$state = $state * 48271 % (2**31 - 1);
		return $_[0] + $state % (int($_[1]) - $_[0] + 1);
	};
}

sub with_work_mem
{
	my ($dice, $sql) = @_;
	return 'SET LOCAL work_mem = ' . ($dice->(0, 3) == 0 ? "'4MB'" : "'1GB'") . "; $sql";
}

# Each job returns its answer, followed by the messages that it sends one after another.
my %jobs = (
	small => sub {
		# This one touches shared buffers all over, so that page tables grow.
		my $block = $_[0]->(0, 30000);
		return (700, "SELECT count(*) FROM filler WHERE ctid >= '($block,0)' AND ctid < '(@{[ $block + 100 ]},0)'");
	},
	sort => sub {
		my $size = $_[0]->(20, $megabytes / 2);
		return ($size, with_work_mem($_[0], sort_of($size)));
	},
	tmpfs_sort => sub {
		my $size = $_[0]->(20, $megabytes);
		return ($size, with_work_mem($_[0], 'SET LOCAL temp_tablespaces = in_memory; ' . sort_of($size)));
	},
	hash_aggregate => sub {
		my $rows = $_[0]->(20000, 240000);
		return ($rows, with_work_mem($_[0], "SET LOCAL enable_sort = off;
			SELECT count(m) FROM (SELECT max(pad) AS m FROM filler WHERE id <= $rows GROUP BY id) s"));
	},
	hash_join => sub {
		my $rows = $_[0]->(20000, 240000);
		return ($rows, with_work_mem($_[0], "SET LOCAL enable_mergejoin = off;
			SELECT count(*) FROM filler a JOIN filler b ON a.id = b.id AND a.pad >= b.pad WHERE a.id <= $rows AND b.id <= $rows"));
	},
	runaway => sub { return ('none', $RUNAWAY); },
	savepoints => sub {
		return (1, 'BEGIN', ('SAVEPOINT s; SELECT FROM filler LIMIT 0;' x 50) x $_[0]->(20, 200), 'COMMIT; SELECT 1');
	});
my @large_jobs = grep { $_ ne 'small' } sort keys %jobs;

# The refusals that a job may end with.  Runaways and savepoints cannot spill, and a hash
# join keeps the table that it has built, as test/t/storm.pl explains.
my %may_end_with = (
	(map { $_ => { 'ERROR 53200 cluster_limit' => 1 } } qw(runaway savepoints hash_join)),
	tmpfs_sort => { 'ERROR 53200 tmpfs' => 1 });
my %endings_after = (pg_cancel_backend => ['ERROR 57014'], pg_terminate_backend => [ 'FATAL 57P01', 'lost' ]);

my $container = AsetAlt::Container->new(
	name => 'storm',
	megabytes => $megabytes,
	buffers => 256,
	settings => [ 'max_connections = ' . max(100, $connections + 20) ]);
my (%count, @surprises);

# Runs the code in a child process, which tells of itself in lines of a file.
sub in_background
{
	my ($name, $code) = @_;
	my $pid = fork // die "cannot fork: $!";

	return $pid if $pid != 0;
	open my $file, '>', "/logs/$name" or die "cannot open /logs/$name: $!";
	eval { $code->(sub { syswrite $file, "@_\n" }); 1 } or syswrite $file, "failed: $@";
	POSIX::_exit(0);
}

sub probe
{
	my ($tell) = @_;

	local $AsetAlt::Session::timeout = $probe_seconds;
	while (1)
	{
		my $start = time;
		my $figures = $container->session->value('SELECT to_json(c) FROM aset_alt.cluster c, (SELECT count(*) FROM aset_alt.backends) b');

		$tell->(sprintf('%.2f', time - $start), scalar gmtime, $figures);
		sleep 1;
	}
}

sub watch_free_memory
{
	my ($tell) = @_;
	my $least = $megabytes * $MB;

	while (1)
	{
		my $free = $container->free_bytes;

		$tell->(int(($least = $free) / $MB), scalar gmtime) if $free < $least;
		sleep 0.1;
	}
}

sub probe_faults { return map { "the probe $_" } slurp('/logs/probe') =~ /^(failed: .*)/mg; }

sub start_job
{
	my ($client) = @_;

	if (!$client->{session})
	{
		$client->{session} = $container->session;
		$client->{struck_with} = {};
	}
	$client->{job} = $client->{is_large} ? $large_jobs[ $client->{dice}->(0, $#large_jobs) ] : 'small';
	($client->{answer}, @{ $client->{messages} }) = $jobs{ $client->{job} }->($client->{dice});
	$client->{session}->send_simple(shift @{ $client->{messages} });
	return;
}

sub rest
{
	my ($client) = @_;

	$client->{due} = time + $client->{dice}->(0, 2000) / 1000 * ($client->{is_large} ? 1 : $connections / $small_rate);
	return;
}

# Takes the answer to a client's message, and sends the next or judges the job.
sub go_on
{
	my ($client) = @_;
	my $result = $client->{session}->receive;

	return $client->{session}->send_simple(shift @{ $client->{messages} }) if !$result->{sqlstate} && @{ $client->{messages} };

	my $job = delete $client->{job};
	my $outcome =
	    !$result->{sqlstate} ? (ending($result) eq $client->{answer} ? 'ok' : 'wrong answer')
	  : !$result->{severity} ? 'lost'
	  : join ' ', @$result{qw(severity sqlstate)}, $result->{message} =~ /tmpfs/ ? 'tmpfs' : $result->{message} =~ /aset_alt\.(\w+_limit)/;

	$count{$job}{$outcome}++;
	push @surprises, "$job in process " . $client->{session}->pid . ': ' . ending($result)
	  unless $outcome eq 'ok' || $may_end_with{$job}{$outcome} || $client->{struck_with}{$outcome};

	# A failed transaction block ends with its connection.
	delete $client->{session} if $outcome =~ /^(FATAL|lost)/ || ($job eq 'savepoints' && $outcome ne 'ok');
	rest($client);
	return;
}

sub take_answers
{
	my @busy = grep { $_->{job} } @_;

	# Under emulation a tighter loop would take a processor from the server.
	sleep 0.05;
	my %has_answered = map { $_ => 1 } IO::Select->new(map { $_->{session}->handle } @busy)->can_read(0);
	go_on($_) for grep { $has_answered{ $_->{session}->handle } } @busy;
	return;
}

sub strike
{
	my ($admin, $blow, @clients) = @_;

	for my $client (grep { $_->{session} } @clients)
	{
		$client->{struck_with}{$_} = 1 for @{ $endings_after{$blow} };
		$admin->value("SELECT $blow(" . $client->{session}->pid . ')');
	}
	return;
}

# Returns what has yet to happen for the storm to prove anything.
sub lacks
{
	return (
		$count{small}{ok} ? () : 'no small job finished',
		(grep { $count{$_}{ok} } @large_jobs) ? () : 'no large job finished',
		(grep { /53200/ } map { keys %$_ } values %count) ? () : 'nothing was refused');
}

sub storm
{
	my $admin = $container->session;
	my @clients = map { { dice => dice($_), is_large => $_ <= $large_clients, session => $container->session } } 1 .. $connections;
	my ($blows, $visits) = (dice(-1), dice(-2));
	my $end = time + $seconds;
	my ($next_blow, $next_visit, $next_check, $has_neighbour) = (time + 5, time + 10, time, 0);

	rest($_) for @clients;

	# A slow machine gets more time.
	while (time < $end || (lacks() && time < $end + $AsetAlt::Session::timeout))
	{
		my $now = time;

		start_job($_) for grep { !$_->{job} && $_->{due} <= $now } @clients;
		take_answers(@clients);
		if ($now > $next_blow)
		{
			# At least half of the blows strike a large job.
			my $victim = $blows->(1, $blows->(0, 1) ? $large_clients : $connections);

			strike($admin, $blows->(0, 1) ? 'pg_cancel_backend' : 'pg_terminate_backend', $clients[ $victim - 1 ]);
			$next_blow += $blows->(4, 16);
		}
		if ($now > $next_visit)
		{
			$has_neighbour = !$has_neighbour;
			$has_neighbour ? $container->start_neighbour($visits->(50, $megabytes / 4), $MODERATE_PACE) : $container->stop_neighbour;
			$count{neighbour}{visits} += $has_neighbour;
			$next_visit += $visits->(10, 30);
		}
		if ($now > $next_check)
		{
			die "stopped after @{[ int($seconds - $end + $now) ]} s\n" if $container->kills || probe_faults();
			$next_check = $now + 5;
		}
	}

	strike($admin, 'pg_terminate_backend', grep { $_->{job} } @clients);
	wait_until(sub { take_answers(@clients); !grep { $_->{job} } @clients }, 'the terminated sessions have ended');
	print '# temporary files: ', $admin->value('SELECT pg_size_pretty(sum(temp_bytes)) FROM pg_stat_database'), "\n";
	return;
}

# The clients must keep their schedule, however many backends want the processors.
setpriority 0, 0, -15;
$container->start;
$container->create_tmpfs_tablespace;
my @watchers = (in_background(probe => \&probe), in_background(free => \&watch_free_memory));
my @early_end = eval { storm(); 1 } ? () : $@;
kill 'KILL', @watchers;

my @probes = slurp('/logs/probe') =~ /^([\d.]+) /mg;
for my $job (sort keys %count)
{
	print "# $job: ", join(', ', map { "$count{$job}{$_} $_" } sort keys %{ $count{$job} }), "\n";
}
printf "# the slowest of %d probes: %.1f s\n", scalar @probes, max(0, @probes);
printf "# least free memory: %d of %d MB\n", min(slurp('/logs/free') =~ /^(-?\d+) /mg), $megabytes;

report("the storm ran for $seconds s, with $connections connections on $ENV{CONTROL_GROUPS} and seed $seed", @early_end);
report('nothing was killed, and the server did not restart', $container->harm);
report("each probe was answered within $probe_seconds s", probe_faults(), map { "one took $_ s" } grep { $_ > $probe_seconds } @probes);
report('each job gave its answer, was refused as it may be, or ended by the blow that struck it', @surprises[ 0 .. min(19, $#surprises) ]);
report('small and large jobs finished, and some were refused', lacks());
$container->stop;
print "done\n";
