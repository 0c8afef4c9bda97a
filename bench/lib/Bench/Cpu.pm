# The CPU time of a transaction, with all servers running it at once on one core.
#
# The kernel switches between them every few milliseconds, so whatever else slows
# the machine slows all alike.  That settles differences of about a percent.
package Bench::Cpu;

use strict;
use warnings FATAL => 'all';

use IO::Select;
use List::Util qw(sum0);
use POSIX qw(_SC_CLK_TCK sysconf);

use Bench::Client qw(now pin_to_one_core postmaster_of slurp spawn);
use Bench::Report qw(in_turn);

# Of the postmaster and all its children, living or not, in seconds.  The process
# that $server->{uncounted} names is left out.
sub server_time
{
	my ($server) = @_;
	my $postmaster = postmaster_of($server);

	# Start again if a child has left meanwhile.
	for (;;)
	{
		my $children = slurp("/proc/$postmaster/task/$postmaster/children");
		my @fields = split ' ', slurp("/proc/$postmaster/stat") =~ s/.*\)//sr;
		my @pids = grep { $_ != ($server->{uncounted} // 0) } $postmaster, split ' ', $children;
		my $living = sum0(map { (eval { slurp("/proc/$_/schedstat") } // '') =~ /^(\d+)/ } @pids);

		return $living / 1e9 + ($fields[13] + $fields[14]) / sysconf(_SC_CLK_TCK)
		  if $children eq slurp("/proc/$postmaster/task/$postmaster/children");
	}
}

# Sends the parent word when it is warm and when it has its figure, and keeps the
# core busy all along, until the parent has closed each of two pipes.
sub run_client
{
	my ($scenario, $server, $workload, $send, @gates) = @_;
	my $client;
	my $step = sub {
		$client //= Bench::Client->new($server, $scenario->{memory});
		$workload->run($client);
		return unless $scenario->{is_fresh};
		$client->disconnect_and_wait;
		undef $client;
	};
	my $wait = sub {
		my $gate = IO::Select->new(shift @gates);
		$send->(@_);
		$step->() until $gate->can_read(0);
	};

	srand 1;
	$step->();
	$wait->({});
	my ($start, $before, $count) = (now(), server_time($server), 0);
	do { $step->(); $count++ } while now() - $start < $scenario->{seconds};
	$wait->({ ms => 1000 * (server_time($server) - $before) / $count, answers => $workload->{answers} });
	$client->disconnect_and_wait if $client;
	return $send->({});
}

# Returns a sample for each server.
sub samples
{
	my ($scenario, $workload, $round, @servers) = @_;
	my @pipes = map { pipe my $gate, my $opener or die "pipe: $!\n"; [ $gate, $opener ] } 1, 2;
	my (@clients, @samples);

	pin_to_one_core($$, map { postmaster_of($_) } @servers);
	for my $i (in_turn($round, scalar @servers))
	{
		$clients[$i] = spawn(
			sub {
				close $_->[1] for @pipes;
				run_client({ %$scenario, seconds => 4 * $ENV{SAMPLE} * @servers }, $servers[$i], $workload, $_[0], map { $_->[0] } @pipes);
			});
	}
	for my $pipe (@pipes)
	{
		@samples = map { $_->() } @clients;
		close $pipe->[1];
	}
	$_->() for @clients;
	$workload->check($_->{answers}) for @samples;
	return @samples;
}

1;
