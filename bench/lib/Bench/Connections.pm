# The CPU time of a short statement and of a growing one, beside many idle connections.
#
# The servers run at once, as in the mode cpu.  Opening the connections takes many
# seconds, so samples taken in turn would lie too far apart to be compared.
#
# The monitor's time is reported apart from that of the statements.  It works by
# the clock, so its share of a statement would grow with the number of servers.
package Bench::Connections;

use strict;
use warnings FATAL => 'all';

use List::Util qw(sum);
use Time::HiRes qw(sleep);

use Bench::Client qw(now restart slurp);
use Bench::Cpu;
use Bench::Report qw(in_turn median speed_over table with_spread);
use Bench::Speed;
use Bench::Workload;

# Returns connections that have each run a statement.
sub open_idle
{
	my ($server, $count) = @_;
	my $point = Bench::Workload->new('point');
	my @clients;

	for (1 .. $count)
	{
		push @clients, Bench::Client->new($server, 'large');
		$point->run($clients[-1]);

		# Otherwise the backend would wake ten seconds later to report its statistics.
		$clients[-1]->query('SELECT pg_stat_force_next_flush()');
	}
	return @clients;
}

# Returns undef if the server has no monitor.
sub monitor_of
{
	my ($server) = @_;
	my $client = Bench::Client->new($server, 'default');
	my ($pid) = $client->query(q{SELECT pid FROM pg_stat_activity WHERE backend_type = 'aset_alt monitor'});

	$client->disconnect_and_wait;
	return $pid;
}

sub cpu_ms
{
	my ($pid) = @_;
	return (split ' ', slurp("/proc/$pid/schedstat"))[0] / 1e6;
}

# Returns a sample for each server.  Its "seconds", and the monitor's CPU time in
# "monitor_ms", include the warm-up.
sub samples
{
	my ($workload, $round, @servers) = @_;
	my @monitors = map { scalar monitor_of($_) } @servers;
	my @before = map { $_ && cpu_ms($_) } @monitors;
	my $start = now();
	my @samples = Bench::Cpu::samples({ memory => 'large' },
		$workload, $round, map { +{ %{ $servers[$_] }, uncounted => $monitors[$_] } } 0 .. $#servers);

	for my $i (grep { $monitors[$_] } 0 .. $#servers)
	{
		$samples[$i]{seconds} = now() - $start;
		$samples[$i]{monitor_ms} = cpu_ms($monitors[$i]) - $before[$i];
	}
	return @samples;
}

# Takes one server's samples by round.
sub monitor_load
{
	my @samples = @_;
	return 'none' if grep { !defined $_->{monitor_ms} } @samples;
	return sprintf '%.3f', sum(map { $_->{monitor_ms} } @samples) / sum(map { $_->{seconds} } @samples);
}

sub measure
{
	my ($emit, $rounds, @servers) = @_;
	my @counts = split ' ', $ENV{CONNECTIONS};
	my @workloads = Bench::Workload->selected(qw(point sort));
	my @names = map { $_->{name} } @servers;
	my @samples;    # by workload, count, server and round
	my (@times, @speeds, @loads);
	local $SIG{CHLD} = 'IGNORE';

	print STDERR 'Times are those of ', join(', ', @names), "\n";
	for my $round (0 .. $rounds - 1)
	{
		my @order = in_turn($round, scalar @servers);

		restart($_), Bench::Speed::load_buffers($_) for @servers[@order];
		for my $c (0 .. $#counts)
		{
			my @idle = map { open_idle($_, $counts[$c]) } @servers[@order];

			# The new backends may still have memory to give back.
			sleep Bench::Speed::IDLE_SECONDS;
			for my $w (0 .. $#workloads)
			{
				my @taken = samples($workloads[$w], $round, @servers);

				$samples[$w][$c][$_][$round] = $taken[$_] for 0 .. $#servers;
				printf STDERR "Round %d of %d, beside %d: %-10s%s ms\n", $round + 1, $rounds, $counts[$c], $workloads[$w]{name},
				  join '', map { sprintf ' %9.4g', $_->{ms} } @taken;
			}
			$_->disconnect for @idle;
			$_->wait_for_exit for @idle;
		}
	}
	for my $w (0 .. $#workloads)
	{
		for my $c (0 .. $#counts)
		{
			my @case = ($workloads[$w]{name}, $counts[$c]);
			my @by_server = @{ $samples[$w][$c] };
			my ($base, @others) = map { [ map { $_->{ms} } @$_ ] } @by_server;

			push @times, [ @case, map { sprintf '%.4g', median(@$_) } $base, @others ];
			push @speeds, [ @case, map { with_spread(@{ speed_over($_, $base) }) } @others ];
			push @loads, [ @case, map { monitor_load(@$_) } @by_server ];
		}
	}

	my @heading = ('Workload', 'Other connections');
	$emit->(table('CPU time of a transaction, ms', [ @heading, @names ], @times));
	$emit->(table("Speed over $names[0], median (spread)", [ @heading, @names[ 1 .. $#names ] ], @speeds));
	$emit->(table('CPU time of the aset_alt monitor, ms per second', [ @heading, @names ], @loads));
	return;
}

1;
