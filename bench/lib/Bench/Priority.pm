# An application's medium statements, beside a crowd that fills its limit.
#
# The crowd runs as equals of the application, with a low priority, and in a group
# of low priority that may have half of cluster_limit.
package Bench::Priority;

use strict;
use warnings FATAL => 'all';

use IO::Select;
use List::Util qw(max sum0);
use Time::HiRes qw(sleep);

use Bench::Client qw(now spawn);
use Bench::Crowd;
use Bench::Report qw(in_turn median table);

my @ways = (
	[ 'Equals' ],
	[ 'Low priority', 'SET aset_alt.priority = low' ],
	[ 'Low priority, in a group', 'SET aset_alt.priority = low', 'SET aset_alt.group_name = reports' ]);

my $application_clients = 2;

# Runs the workloads in turn, for as long as $goes_on says.  Returns the counts.
sub run_client
{
	my ($server, $workloads, $first, $goes_on, @settings) = @_;
	my $client = Bench::Client->new($server, 'large');
	my %count = (statements => 0, waited => 0, spilled => 0, refused => 0, peak => 0);

	$client->query($_) for @settings;
	while ($goes_on->($count{statements}))
	{
		if (!eval { $workloads->[ ($first + $count{statements}++) % @$workloads ]->run($client); 1 })
		{
			die $@ unless $@ =~ /: 53200 /;
			$count{refused}++;
			$client = Bench::Client->new($server, 'large');
			$client->query($_) for @settings;
			next;
		}
		my ($wait_ms, $spilled, $peak) = $client->query('SELECT wait_ms, spilled_bytes, peak_bytes FROM aset_alt.last_statement()');
		$count{waited} += $wait_ms > 0;
		$count{spilled} += $spilled > 0;
		$count{peak} = max($count{peak}, $peak / 2**20);
	}
	$client->disconnect_and_wait;
	return \%count;
}

sub sample
{
	my ($server, $large, $medium, @settings) = @_;
	my $statements = $ENV{STATEMENTS} || 3;
	my $peak = 0;

	# Each client of the crowd holds the pipe open for as long as it lives.
	pipe my $all_done, my $running or die "pipe: $!\n";
	my $is_over = sub { IO::Select->new($all_done)->can_read($_[0]) };
	my @application = map {
		my $number = $_;
		spawn(sub { close $running; $_[0]->(run_client($server, $medium, $number, sub { !$is_over->(0.05) })) })
	} 1 .. $application_clients;
	my $start = now();
	my @crowd = map {
		my $number = $_;
		spawn(sub { $_[0]->(run_client($server, $large, $number, sub { $_[0] < $statements }, @settings)) })
	} 1 .. Bench::Crowd::client_count();
	close $running;
	$peak = max($peak, Bench::Crowd::server_memory($server)) until $is_over->(0.02);
	return { seconds => now() - $start, peak => $peak, crowd => [ map { $_->() } @crowd ], application => [ map { $_->() } @application ] };
}

sub measure
{
	my ($emit, $rounds, $server) = @_;
	my $admin = Bench::Client->new($server, 'default');
	my $large = Bench::Crowd::workloads_of($ENV{CROWDS} || 'mixed', $server);
	my $medium = Bench::Crowd::warmed_workloads([$server], map { "application/$_" } qw(sort join gather));
	my (@samples, @rows);

	$admin->query($_) for "ALTER SYSTEM SET aset_alt.group_limits = 'reports=" . int($ENV{BUDGET} / 2) . "MB'", 'SELECT pg_reload_conf()';
	sleep 0.01 until $admin->query('SELECT 1 FROM aset_alt.groups');
	for my $round (0 .. $rounds - 1)
	{
		for my $i (in_turn($round, scalar @ways))
		{
			my ($name, @settings) = @{ $ways[$i] };

			push @{ $samples[$i] }, sample($server, $large, $medium, @settings);
			printf STDERR "%s: %.1f s\n", $name, $samples[$i][-1]{seconds};
		}
	}
	for my $i (0 .. $#ways)
	{
		my @own = @{ $samples[$i] };

		for my $who (qw(application crowd))
		{
			my @counts = map { @{ $_->{$who} } } @own;

			push @rows,
			  [ $ways[$i][0], $who, map({ my $key = $_; sum0(map { $_->{$key} } @counts) } qw(statements waited spilled refused)),
				map { sprintf '%.0f', $_ } max(map { $_->{peak} } @counts), max(map { $_->{peak} } @own), median(map { $_->{seconds} } @own) ];
		}
	}
	$emit->(
		table(
			"$application_clients clients of an application beside a crowd of " . Bench::Crowd::client_count() . ", on $server->{name}",
			[ 'The crowd', 'Whose statements', 'Run', 'Waited', 'Spilled early', 'Refused', 'Largest, MB', "Server's peak RssAnon, MB", 'Seconds' ], @rows));
	return;
}

1;
