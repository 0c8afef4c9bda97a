# Statistics, Markdown tables and the plot.
package Bench::Report;

use strict;
use warnings FATAL => 'all';

use Exporter 'import';
use List::Util qw(max min sum);
use POSIX qw(ceil floor);

our @EXPORT_OK = qw(geomean in_turn mean_speed median plot rows_of_last save speed_over table with_spread);

sub median
{
	my @sorted = sort { $a <=> $b } @_;
	return ($sorted[ $#sorted / 2 ] + $sorted[ @sorted / 2 ]) / 2;
}

sub geomean
{
	my @values = @_;
	return exp(sum(map { log } @values) / @values);
}

# The narrowest range of the values that holds their true median with 95%
# confidence, whatever their distribution.  Of eight or fewer it is the whole range.
sub spread
{
	my @sorted = sort { $a <=> $b } @_;
	my ($left_out, $chance) = (0, 0.5**@sorted);

	# $chance is that of exactly $left_out values lying below the median.
	for (my $tail = $chance;; $left_out++)
	{
		$chance *= (@sorted - $left_out) / ($left_out + 1);
		last if ($tail += $chance) > 0.025;
	}
	return @sorted[ $left_out, -1 - $left_out ];
}

# The modes that look for differences of a percent or two get a third decimal.
sub with_spread
{
	my ($middle, @values) = @_;
	my $decimals = $ENV{MODE} =~ /^(cpu|pgbench|connections)$/ ? 3 : 2;
	return sprintf '%.*f (%.*f-%.*f)', map { ($decimals, $_) } $middle, spread(@values);
}

# Returns 0 .. $count - 1 in the order for this round.
#
# An odd round reverses the round before it, so in each pair of rounds everyone
# is once before and once after everyone else.  The first order is 0, 1, -1, 2, -2
# and so on, and each pair of rounds adds one to it (a Williams design).  So in
# 2 * $count rounds everyone takes each place twice, and directly follows each
# other one twice.
sub in_turn
{
	my ($round, $count) = @_;
	my @order = map { (int($round / 2) + ($_ % 2 ? ($_ + 1) / 2 : -$_ / 2)) % $count } 0 .. $count - 1;

	return $round % 2 ? reverse @order : @order;
}

# Takes two lists of times by round.  Returns [median, ratio of each round...].
sub speed_over
{
	my ($own, $base) = @_;
	my @ratios = map { $base->[$_] / $own->[$_] } 0 .. $#$own;
	return [ median(@ratios), @ratios ];
}

# The geometric mean of several results of speed_over(), in the same shape.
sub mean_speed
{
	my @speeds = @_;
	return [ map { my $i = $_; geomean(map { $_->[$i] } @speeds) } 0 .. $#{ $speeds[0] } ];
}

# Takes for each case its name and each server's times by round.  Returns a row
# for each, with the speed of the last server over each other, and one of means.
sub rows_of_last
{
	my @cases = @_;
	my @rows = map { my ($name, @times) = @$_; [ $name, map { speed_over($times[-1], $_) } @times[ 0 .. $#times - 1 ] ] } @cases;

	push @rows, [ 'geometric mean', map { my $i = $_; mean_speed(map { $_->[$i] } @rows) } 1 .. $#{ $rows[0] } ];
	return map { my ($name, @speeds) = @$_; [ $name, map { with_spread(@$_) } @speeds ] } @rows;
}

sub save
{
	my ($name, $text) = @_;
	open my $file, '>', "$ENV{OUT}/$name" or die "could not write $ENV{OUT}/$name: $!\n";
	print $file $text;
	close $file or die "could not write $ENV{OUT}/$name: $!\n";
	return;
}

# The first row is the heading.  Columns are padded, to be read in a terminal.
sub table
{
	my ($title, @rows) = @_;
	my @widths = map { my $i = $_; max 3, map { length $_->[$i] } @rows } 0 .. $#{ $rows[0] };
	my $format = join(' | ', "| %-$widths[0]s", map { "%${_}s" } @widths[ 1 .. $#widths ]) . " |\n";
	splice @rows, 1, 0, [ '-' x $widths[0], map { '-' x ($_ - 1) . ':' } @widths[ 1 .. $#widths ] ];
	return "### $title\n\n" . join('', map { sprintf $format, @$_ } @rows) . "\n";
}

# Bars from 1 on a logarithmic axis, with a whisker for the spread.  Each group
# is [label, [middle, samples...] for each of @$series].
sub plot
{
	my ($title, $series, @groups) = @_;
	my @colours = ('#999999', '#56b4e9', '#009e73', '#e69f00', '#d55e00', '#0072b2', '#cc79a7');
	my ($left, $right, $top, $bar, $gap) = (170, 760, 64, 9, 10);
	my @steps = map { 2 * log($_) / log 2 } 1, map { map { @$_ } @$_[ 1 .. $#$_ ] } @groups;
	my ($low, $high) = (floor(min @steps), max(1, ceil(max @steps)));
	my $x = sub { $left + ($right - $left) * (2 * log($_[0]) / log(2) - $low) / ($high - $low) };
	my $bottom = $top + @groups * (@$series * $bar + $gap);
	my @svg;
	my $text = sub { push @svg, sprintf '<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>', @_ };
	my $line = sub { push @svg, sprintf '<path d="M%.1f %.1fL%.1f %.1f" stroke="%s"/>', @_ };
	my $rect = sub { push @svg, sprintf '<rect x="%.1f" y="%.1f" width="%.1f" height="%d" fill="%s"/>', @_ };

	$text->(400, 20, 'middle', $title);
	my $legend = $left;
	for my $i (0 .. $#$series)
	{
		$rect->($legend, 34, 10, 10, $colours[ $i % @colours ]);
		$text->($legend + 14, 43, 'start', $series->[$i]);
		$legend += 34 + 7 * length $series->[$i];
	}
	for my $ratio (map { 2**($_ / 2) } $low .. $high)
	{
		$line->($x->($ratio), $top - $gap, $x->($ratio), $bottom, $ratio == 1 ? '#000' : '#ddd');
		$text->($x->($ratio), $bottom + 16, 'middle', sprintf '%.3g', $ratio);
	}
	my $y = $top;
	for my $group (@groups)
	{
		my ($label, @bars) = @$group;
		$text->($left - 10, $y + @bars * $bar / 2 + 4, 'end', $label);
		for my $i (0 .. $#bars)
		{
			my ($middle, @samples) = @{ $bars[$i] };
			my ($end, $from, $to) = map { $x->($_) } $middle, spread(@samples);
			$rect->(min($end, $x->(1)), $y, abs($end - $x->(1)), $bar - 1, $colours[ $i % @colours ]);
			$line->($from, $y + 4, $to, $y + 4, '#333');
			$y += $bar;
		}
		$y += $gap;
	}
	my $height = $bottom + 28;
	return join "\n",
	  qq{<svg xmlns="http://www.w3.org/2000/svg" width="800" height="$height" font-family="sans-serif" font-size="12">},
	  qq{<rect width="800" height="$height" fill="#fff"/>}, @svg, "</svg>\n";
}

1;
