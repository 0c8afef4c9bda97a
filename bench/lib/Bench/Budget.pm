# Speed in a fixed amount of memory, with few clients and with many.
#
# aset_alt has the budget as its cluster_limit, and a large work_mem.  Any other
# server gets the largest power of two that keeps the most clients within it.
package Bench::Budget;

use strict;
use warnings FATAL => 'all';

use List::Util qw(max sum0);

use Bench::Client qw(is_control);
use Bench::Crowd;
use Bench::Report qw(in_turn median rows_of_last table);

sub safe_work_mem
{
	my ($server, %crowd) = @_;
	my $megabytes = 2**int(log($ENV{BUDGET} / $crowd{clients}) / log 2);

	for (; $megabytes > 1; $megabytes /= 2)
	{
		my $peak = Bench::Crowd::sample($server, %crowd, work_mem => "${megabytes}MB")->{peak};

		printf STDERR "%s peaks at %.0f MB with work_mem = %dMB\n", $server->{name}, $peak, $megabytes;
		last if $peak <= $ENV{BUDGET};
	}
	return "${megabytes}MB";
}

sub measure
{
	my ($emit, $rounds, @servers) = @_;
	my @counts = split ' ', $ENV{CLIENTS} || '1 4 16';
	my $workloads = Bench::Crowd::warmed_workloads(\@servers, split ' ', $ENV{WORKLOADS} || 'sort hash_join hash_agg array_agg');
	my %crowd = (workloads => $workloads, statements => scalar @$workloads);
	my @named = grep { !is_control($_) } @servers;
	my $has_control = @named < @servers;
	my @work_mem = map { Bench::Crowd::is_stock($_) ? safe_work_mem($_, %crowd, clients => max @counts) : 'large' } @named;
	my (@cases, @details);

	# A search of its own could give the control another work_mem than the first has.
	push @work_mem, $work_mem[0] if $has_control;
	for my $clients (@counts)
	{
		my @samples;

		for my $round (0 .. $rounds - 1)
		{
			$samples[$_][$round] = Bench::Crowd::sample($servers[$_], %crowd, clients => $clients, work_mem => $work_mem[$_])
			  for in_turn($round, scalar @servers);
			print STDERR "$clients at once:", map({ sprintf ' %7.2f', $_->[$round]{seconds} } @samples), " s\n";
		}
		push @cases, [ $clients, map { [ map { $_->{seconds} } @$_ ] } @samples ];
		for my $i (0 .. $#servers)
		{
			my @own = @{ $samples[$i] };

			push @details,
			  [ $clients, $servers[$i]{name}, $work_mem[$i], sprintf('%.2f', median(map { $_->{seconds} } @own)),
				sprintf('%.0f', max(map { $_->{peak} } @own)), sprintf('%.0f', median(map { $_->{written} } @own)),
				sum0(map { $_->{failures} } @own) ];
		}
	}

	my @heading = ('Clients', map { $_->{name} } @named[ 0 .. $#named - 1 ]);
	my @rows = rows_of_last(map { [ @$_[ 0 .. @named ] ] } @cases);
	if ($has_control)
	{
		my @control_rows = rows_of_last(map { [ @$_[ 0, 1, -1 ] ] } @cases);

		push @heading, "control over $named[0]{name}";
		push @{ $rows[$_] }, $control_rows[$_][1] for 0 .. $#rows;
	}
	$emit->(table("Within $ENV{BUDGET} MB: speed of $named[-1]{name} over the others, median (spread)", \@heading, @rows));
	$emit->(
		table('Memory and temporary files',
			[ 'Clients', 'Server', 'work_mem', 'Seconds', 'Peak RssAnon, MB', 'Written, MB', 'Refused' ], @details));
	return;
}

1;
