# Time, page faults and memory of the workloads, against the first server.
#
# A round takes one sample of every workload on every server.  The samples of a
# workload follow each other, in an order that changes each round, and a
# ratio is only ever formed within a round, so slow drift of the machine cancels.
#
# A long-lived sample warms its connection up just before it is timed.  Keeping
# connections from round to round would not do: they would idle for seconds in
# between, and allocators that give memory back would start cold every time.
package Bench::Speed;

use strict;
use warnings FATAL => 'all';

use List::Util qw(max sum);
use Time::HiRes qw(sleep);

use Bench::Client qw(is_control now pin_to_one_core restart spawn);
use Bench::Cpu;
use Bench::Report qw(in_turn mean_speed median plot rows_of_last save speed_over table with_spread);
use Bench::Workload;

use constant IDLE_SECONDS => 2;

my $sample_seconds = $ENV{SAMPLE};

# Call $step once, and again until $seconds have passed.
sub repeat
{
	my ($seconds, $step) = @_;
	my ($start, $count) = (now(), 0);
	do { $step->(); $count++ } while now() - $start < $seconds;
	return (count => $count, seconds => now() - $start);
}

sub long_lived
{
	my ($scenario, $server, $workload, $wait_for_start) = @_;
	my $client = Bench::Client->new($server, $scenario->{memory});
	my $step = sub { $workload->run($client) };
	pin_to_one_core($$, $client->{pid}) if $scenario->{clients} == 1;
	repeat($sample_seconds / 4, $step);
	$wait_for_start->();
	my $faults = $client->faults;
	my %sample = repeat($sample_seconds, $step);
	return ($client, { %sample, faults => $client->faults - $faults, peak => $client->memory->{peak} });
}

sub fresh
{
	my ($scenario, $server, $workload, $wait_for_start) = @_;
	my ($client, $faults, $peak) = (undef, 0, 0);
	$wait_for_start->();
	my %sample = repeat(
		$sample_seconds,
		sub {
			$client->disconnect if $client;
			$client = Bench::Client->new($server, $scenario->{memory});
			$workload->run($client);
			$faults += $client->faults;
			$peak = max $peak, $client->memory->{peak};
		});
	return ($client, { %sample, faults => $faults, peak => $peak });
}

# One sample, from a process for each client.  With $watch_idle the first client
# stays on, and the sample's "idle" is a function that waits for its RssAnon.
sub sample
{
	my ($scenario, $server, $workload, $watch_idle) = @_;
	pipe my $gate, my $opener or die "pipe: $!\n";
	my @clients = map {
		my $number = $_;
		spawn(
			sub {
				my ($send) = @_;
				close $opener;
				srand $number;
				my ($client, $part) = $scenario->{connection}->(
					$scenario, $server, $workload, sub { $send->({}); sysread $gate, my $byte, 1 });
				my $stays = $watch_idle && $number == 1;
				$client->disconnect_and_wait unless $stays;
				$send->({ %$part, answers => $workload->{answers} });
				return unless $stays;
				sleep IDLE_SECONDS;
				$send->($client->memory);
			});
	} 1 .. $scenario->{clients};

	$_->() for @clients;
	close $opener;
	my @parts = map { $_->() } @clients;
	$workload->check($_->{answers}) for @parts;
	my $count = sum map { $_->{count} } @parts;
	return {
		ms => 1000 * max(map { $_->{seconds} } @parts) / $count,
		faults => sum(map { $_->{faults} } @parts) / $count,
		peak => max(map { $_->{peak} } @parts),
		$watch_idle ? (idle => $clients[0]) : ()
	};
}

# Returns a sample for each server.
sub round_of
{
	my ($scenario, $workload, $round, $is_last, @servers) = @_;
	my @samples;

	return Bench::Cpu::samples($scenario, $workload, $round, @servers) if $ENV{MODE} eq 'cpu';
	$samples[$_] = sample($scenario, $servers[$_], $workload, $is_last) for in_turn($round, scalar @servers);
	return @samples;
}

# Fills $workload->{samples}[server][round], and returns the workloads that ran.
sub collect
{
	my ($scenario, $rounds, @servers) = @_;
	my @workloads = Bench::Workload->selected;
	for my $round (0 .. $rounds - 1)
	{
		restart($_), load_buffers($_) for @servers[ in_turn($round, scalar @servers) ];
		for my $workload (grep { !$_->{too_big} } @workloads)
		{
			printf STDERR '%s, round %d of %d: %-10s', $scenario->{name}, $round + 1, $rounds, $workload->{name};
			if (my @samples = eval { round_of($scenario, $workload, $round, $round == $rounds - 1, @servers) })
			{
				$workload->{samples}[$_][$round] = $samples[$_] for 0 .. $#servers;
			}
			else
			{
				# At a large scale a value outgrows what any server can hold.
				die $@ unless $round == 0 && $@ =~ /^\Q$servers[0]{name}\E: 54000 /;
				$workload->{too_big} = 1;
			}
			print STDERR $workload->{too_big}
			  ? " left out: $@"
			  : (map({ sprintf ' %9.3f', $_->[$round]{ms} } @{ $workload->{samples} }), " ms\n");
		}
	}
	return grep { !$_->{too_big} } @workloads;
}

# For each server, its times by round.
sub times_of
{
	my ($workload) = @_;
	return map { [ map { $_->{ms} } @$_ ] } @{ $workload->{samples} };
}

# The speed of each server but the first over that.
sub ratios
{
	my ($base, @others) = times_of(@_);
	return map { speed_over($_, $base) } @others;
}

sub mean_ratios
{
	my @all = map { [ ratios($_) ] } @_;
	return map { my $server = $_; mean_speed(map { $_->[$server] } @all) } 0 .. $#{ $all[0] };
}

sub report
{
	my ($scenario, $servers, @workloads) = @_;
	my ($base, @others) = map { $_->{name} } @$servers;
	my @named = map { $_->{name} } grep { !is_control($_) } @$servers;
	my $title = "$scenario->{title}: speed over $base";
	my %base_ms = map { $_->{name} => sprintf '%.4g', median(map { $_->{ms} } @{ $_->{samples}[0] }) } @workloads;
	my @rest = grep { $_->{name} ne 'detoast' } @workloads;
	my @groups = map { [ $_->{name}, ratios($_) ] } @workloads;
	push @groups, [ 'geometric mean', mean_ratios(@workloads) ];
	push @groups, [ 'mean without detoast', mean_ratios(@rest) ] if @rest && @rest < @workloads;
	save(($ENV{MODE} eq 'cpu' ? 'cpu-' : '') . "$scenario->{name}.svg", plot($title, \@others, @groups));

	my $text = table(
		"$title, median (spread)",
		[ 'Workload', "$base, ms", @others ],
		map { my ($name, @bars) = @$_; [ $name, $base_ms{$name} // '', map { with_spread(@$_) } @bars ] } @groups);
	$text .= table("Speed of $named[-1] over the others",
		[ 'Workload', @named[ 0 .. $#named - 1 ] ], rows_of_last(map { [ $_->{name}, (times_of($_))[ 0 .. $#named ] ] } @workloads))
	  if @named > 2;
	return $text if $ENV{MODE} eq 'cpu';
	for my $figure (
		[ 'Page faults per transaction', '%.0f', sub { median(map { $_->{faults} } @_) } ],
		[ 'Peak RssAnon of a backend, MB', '%.1f', sub { median(map { $_->{peak} } @_) } ],
		[ 'RssAnon after ' . IDLE_SECONDS . ' s idle, MB', '%.1f', sub { $_[-1]{idle}->()->{now} } ])
	{
		my ($heading, $format, $value) = @$figure;
		$text .= table($heading, [ 'Workload', $base, @others ],
			map { [ $_->{name}, map { sprintf $format, $value->(@$_) } @{ $_->{samples} } ] } @workloads);
	}
	return $text;
}

sub parse_scenario
{
	my ($name) = @_;
	my ($memory, $connection, $clients) = $name =~ /^(large|default)-(long|fresh)-([1-9]\d*)$/
	  or die "scenario \"$name\" is not of the form {large,default}-{long,fresh}-CLIENTS\n";
	die "the mode cpu has one client for each server\n" if $ENV{MODE} eq 'cpu' && $clients > 1;
	return {
		name => $name,
		is_fresh => $connection eq 'fresh',
		memory => $memory,
		connection => $connection eq 'long' ? \&long_lived : \&fresh,
		clients => $clients,
		title => sprintf('%s work_mem, %s connections, %s',
			ucfirst $memory,
			$connection eq 'long' ? 'long-lived' : 'fresh',
			$clients == 1 ? 'one client' : "$clients clients")
	};
}

sub load_buffers
{
	my ($server) = @_;
	my $client = Bench::Client->new($server, 'large');
	$client->query("SELECT count(t) FROM $_ t") for qw(docs parts);
	$client->query('SELECT count(s) FROM items');
	$client->query('SELECT count(md5(left(body, 1))) FROM wide');
	$client->query('SET enable_seqscan = off; SELECT count(*) FROM items WHERE id > 0');
	$client->disconnect_and_wait;
	return;
}

sub measure
{
	my ($emit, $rounds, @servers) = @_;
	my $names = $ENV{SCENARIOS} || 'large-long-1';
	$names = 'large-long-1 default-long-1 large-fresh-1 large-long-8' if $names eq 'all';
	my @scenarios = map { parse_scenario($_) } split ' ', $names;
	local $SIG{CHLD} = 'IGNORE';

	print STDERR 'Times are those of ', join(', ', map { $_->{name} } @servers), "\n";
	for my $scenario (@scenarios)
	{
		my @workloads = collect($scenario, $rounds, @servers) or die "no workload could run\n";
		$emit->(report($scenario, \@servers, @workloads));
	}
	return;
}

1;
