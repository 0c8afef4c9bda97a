# A file of bench/workloads, and the check that all servers answer it alike.
#
# The files are pgbench scripts of one statement.  Of pgbench's commands only
# "\set NAME random(1, N * :scale)" is understood.
package Bench::Workload;

use strict;
use warnings FATAL => 'all';

use Bench::Client qw(slurp);

# How many distinct statements of one workload have their answers compared.
use constant CHECKED => 200;

# The workloads that WORKLOADS names, else those given, else all.
sub selected
{
	my ($class, @names) = @_;
	@names = split ' ', $ENV{WORKLOADS} if $ENV{WORKLOADS};
	@names = map { m{(\w+)\.sql$} } glob 'bench/workloads/*.sql' unless @names;
	return map { $class->new($_) } @names;
}

sub new
{
	my ($class, $name) = @_;
	my $self = { name => $name, sql => slurp("bench/workloads/$name.sql"), answers => {} };
	@$self{qw(variable range)} = ($1, $2 * $ENV{SCALE})
	  if $self->{sql} =~ s/^\\set (\w+) random\(1, (\d+) \* :scale\)\n//;
	return bless $self, $class;
}

sub run
{
	my ($self, $client) = @_;
	my $sql = $self->{sql};
	$sql =~ s/:$self->{variable}\b/1 + int rand $self->{range}/e if $self->{variable};
	my @values = $client->query($sql);
	$self->check({ $sql => join '|', @values })
	  if keys %{ $self->{answers} } < CHECKED || exists $self->{answers}{$sql};
	return;
}

# Compare answers, keyed by statement, with those seen before, and keep them.
sub check
{
	my ($self, $answers) = @_;
	for my $sql (keys %$answers)
	{
		my $first = $self->{answers}{$sql} //= $answers->{$sql};
		die "$self->{name}: results differ: \"$first\", then \"$answers->{$sql}\"\n"
		  if $first ne $answers->{$sql};
	}
	return;
}

1;
