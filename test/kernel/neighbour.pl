# Usage: neighbour.pl MEGABYTES MEGABYTES_A_SECOND
#
# A process that is no part of the server.  It fills this much memory, prints a line,
# and holds the memory until it is ended.
use strict;
use warnings;

my ($megabytes, $pace) = @ARGV;
my @held;

for my $i (0 .. $megabytes - 1)
{
	$held[$i] = 'n';
	$held[$i] x= 1024 * 1024 - 64;
	select undef, undef, undef, 1 / $pace;
}
syswrite STDOUT, "full\n";
sleep;
