# Many clients at once, each with statements that want much memory.
#
# Stock runs them with the work_mem that would be safe there, and aset_alt with a
# large one.  One more client runs point lookups beside them.
package Bench::Crowd;

use strict;
use warnings FATAL => 'all';

use IO::Select;
use List::Util qw(max sum0);
use Time::HiRes qw(sleep);

use Bench::Client qw(now postmaster_of slurp spawn);
use Bench::Report qw(in_turn speed_over table with_spread);
use Bench::Workload;

my %crowds = (
	spillable => [qw(sort hash_agg hash_join)],
	gathering => [qw(crowd/gather)],
	mixed => [qw(sort crowd/gather hash_agg crowd/gather hash_join crowd/gather)]);

sub is_stock { return $_[0]{spec} !~ /^aset_alt/; }

# The RssAnon of all the server's processes together, in MB.
sub server_memory
{
	my ($server) = @_;
	my $postmaster = postmaster_of($server);
	my @pids = ($postmaster, split ' ', slurp("/proc/$postmaster/task/$postmaster/children"));

	return sum0(map { (eval { slurp("/proc/$_/status") } // '') =~ /^RssAnon:\s*(\d+)/m } @pids) / 1024;
}

sub run_client
{
	my ($server, $crowd, $number) = @_;
	my @workloads = @{ $crowd->{workloads} };
	my $client = Bench::Client->new($server, $crowd->{work_mem});
	my $failures = 0;

	for my $turn (1 .. $crowd->{statements})
	{
		next if eval { $workloads[ ($number + $turn) % @workloads ]->run($client); 1 };
		die $@ unless $@ =~ /: 53200 /;
		$failures++;
		$client = Bench::Client->new($server, $crowd->{work_mem});
	}
	$client->disconnect_and_wait;
	return $failures;
}

# Runs "clients" at once, each with "work_mem", through "statements" of "workloads".
sub sample
{
	my ($server, %crowd) = @_;
	my $lookups = Bench::Client->new($server, 'large');
	my $point = Bench::Workload->new('point');
	my $temp_bytes = 'SELECT sum(temp_bytes) FROM pg_stat_database';
	my ($written_before) = $lookups->query($temp_bytes);
	my $start = now();
	my @memory;

	# Each client holds the pipe open for as long as it lives.
	pipe my $all_done, my $running or die "pipe: $!\n";
	my @children = map {
		my $number = $_;
		spawn(sub { $_[0]->(run_client($server, \%crowd, $number)) })
	} 1 .. $crowd{clients};
	close $running;
	until (IO::Select->new($all_done)->can_read(0.02 * max(1, $crowd{clients} / 24)))
	{
		$point->run($lookups);
		push @memory, [ now() - $start, server_memory($server) ];
	}

	my %sample = (
		seconds => now() - $start,
		memory => \@memory,
		peak => max(map { $_->[1] } @memory),
		failures => sum0(map { $_->() } @children),
		written => (($lookups->query($temp_bytes))[0] - $written_before) / 2**20,
		lookup_wait => 0);
	($sample{lookup_wait}) = $lookups->query('SELECT wait_ms FROM aset_alt.backends WHERE pid = pg_backend_pid()')
	  if $server->{spec} =~ /^aset_alt(,|$)/;
	$lookups->disconnect_and_wait;
	return \%sample;
}

# This warms the buffers, and gives the answers that the clients must get.
sub warmed_workloads
{
	my ($servers, @names) = @_;
	my @workloads = map { Bench::Workload->new($_) } @names;

	for my $server (@$servers)
	{
		$_->run(Bench::Client->new($server, '4MB')) for @workloads;
	}
	return \@workloads;
}

sub client_count { return $ENV{CLIENTS} || 12; }

sub workloads_of
{
	my ($name, @servers) = @_;
	return warmed_workloads(\@servers, @{ $crowds{$name} // die "unknown crowd \"$name\"\n" });
}

sub crowd_named
{
	my ($name, @servers) = @_;
	return (
		workloads => workloads_of($name, @servers),
		clients => client_count(),
		statements => $ENV{STATEMENTS} || 3);
}

sub measure
{
	my ($emit, $rounds, @servers) = @_;
	my @rows;

	for my $name (split ' ', $ENV{CROWDS} || 'spillable gathering mixed')
	{
		my %crowd = crowd_named($name, @servers);
		my @samples;

		for my $round (0 .. $rounds - 1)
		{
			for my $i (in_turn($round, scalar @servers))
			{
				$samples[$i][$round] = sample($servers[$i], %crowd, work_mem => is_stock($servers[$i]) ? '4MB' : 'large');
				printf STDERR "%s on %s: %.1f s\n", $name, $servers[$i]{name}, $samples[$i][$round]{seconds};
			}
		}
		for my $i (0 .. $#servers)
		{
			my @own = @{ $samples[$i] };
			my $speed = speed_over(map { [ map { $_->{seconds} } @$_ ] } @samples[ $i, 0 ]);

			push @rows,
			  [ $name, $servers[$i]{name}, with_spread(@$speed), sprintf('%.0f', max(map { $_->{peak} } @own)),
				sum0(map { $_->{failures} } @own), sum0(map { $_->{lookup_wait} } @own) ];
		}
	}
	$emit->(
		table(
			client_count() . ' clients at once',
			[ 'Crowd', 'Server', 'Speed, median (spread)', 'Peak RssAnon, MB', 'Refused', 'Lookups waited, ms' ], @rows));
	return;
}

1;
