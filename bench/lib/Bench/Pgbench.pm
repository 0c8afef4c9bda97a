# pgbench's own scripts, in many short rounds.
#
# Every server runs the same transactions, so their tables age alike.
package Bench::Pgbench;

use strict;
use warnings FATAL => 'all';

use IPC::Run;

use Bench::Client qw(pin_to_one_core restart);
use Bench::Report qw(in_turn mean_speed median speed_over table with_spread);

my @cases = map {
	my ($name, $script) = @$_;
	(   [ "$name, simple", '-b', $script ],
		[ "$name, prepared", '-b', $script, qw(-M prepared) ],
		[ "$name, new connections", '-b', $script, '--connect' ])
} [ 'read-write', 'tpcb-like' ], [ 'select-only', 'select-only' ];

sub pgbench
{
	my ($server, @arguments) = @_;
	my $output;

	IPC::Run::run([ 'pgbench', '-h', $server->{host}, @arguments ], '>&', \$output) or die "$server->{name}: pgbench failed: $output";
	return $output;
}

# Returns the seconds for a transaction.
sub sample
{
	my ($server, $seed, $transactions, @arguments) = @_;
	my ($tps) = pgbench($server, '-n', '-c', $ENV{CLIENTS} || 4, '-t', $transactions, "--random-seed=$seed", @arguments) =~ /^tps = ([\d.]+)/m;

	return 1 / $tps;
}

sub measure
{
	my ($emit, $rounds, @servers) = @_;
	my (@transactions, @seconds);

	pgbench($_, qw(-i -q -s), 10 * $ENV{SCALE}) for @servers;
	pin_to_one_core($$);

	# Round 0 only finds how many transactions fill a sample.
	for my $round (0 .. $rounds)
	{
		my @order = in_turn($round - 1, scalar @servers);

		print STDERR "Round $round of $rounds\n";
		for my $server (@servers[@order])
		{
			restart($server);
			Bench::Client->new($server, 'large')->query('SET enable_indexonlyscan = off; SET enable_seqscan = off; SET enable_bitmapscan = off;'
				  . 'SELECT count(abalance) FROM pgbench_accounts WHERE aid > 0');
		}
		for my $case (0 .. $#cases)
		{
			my (undef, @arguments) = @{ $cases[$case] };
			my @taken;

			$taken[$_] = sample($servers[$_], $round, $transactions[$case] // 20, @arguments) for @order;
			$transactions[$case] //= 1 + int($ENV{SAMPLE} / median(@taken) / ($ENV{CLIENTS} || 4));
			push @{ $seconds[$case][$_] }, $taken[$_] for $round > 0 ? 0 .. $#servers : ();
		}
	}

	my @rows = map {
		my ($base, @others) = @{ $seconds[$_] };
		[ $cases[$_][0], sprintf('%.0f', 1 / median(@$base)), map { speed_over($_, $base) } @others ]
	} 0 .. $#cases;
	push @rows, [ 'geometric mean', '', map { my $i = $_; mean_speed(map { $_->[$i] } @rows) } 2 .. @servers ];
	$emit->(
		table(
			"pgbench: speed over $servers[0]{name}, median (spread)",
			[ 'Script', "$servers[0]{name}, tps", map { $_->{name} } @servers[ 1 .. $#servers ] ],
			map { my ($name, $tps, @speeds) = @$_; [ $name, $tps, map { with_spread(@$_) } @speeds ] } @rows));
	return;
}

1;
