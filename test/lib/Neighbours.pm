# Runs a scenario on stock and beside aset_alt, and compares what it returns.
#
# All servers preload pg_stat_statements and auto_explain, which use the same
# hooks as aset_alt does.  aset_alt is loaded once before them and once after.
package Neighbours;

use strict;
use warnings FATAL => 'all';

use Exporter 'import';
use PostgreSQL::Test::Cluster;
use Test::More;

our @EXPORT = qw(compare_with_stock executor_kind need_extensions);

my @others = qw(pg_stat_statements auto_explain);

sub need_extensions
{
	my @names = @_;
	chomp(my $share = `pg_config --sharedir`);
	-f "$share/extension/$_.control" or plan skip_all => "$_ is not installed" for @names;
	return;
}

sub executor_kind
{
	my ($node) = @_;
	return $node->safe_psql('postgres', "SELECT DISTINCT kind FROM aset_alt.contexts WHERE name = 'ExecutorState'");
}

# The scenario gets a function that starts a server, given a name and either
# the arguments of init() or "from", a node to become a standby of.  It returns
# a hash of results.  Those of stock are returned for the caller to check that
# they mean something.
sub compare_with_stock
{
	my ($scenario) = @_;
	my %libraries = (stock => [@others], first => [ 'aset_alt', @others ], last => [ @others, 'aset_alt' ]);
	my $expected;
	need_extensions('pg_stat_statements');

	for my $order (qw(stock first last))
	{
		my @nodes;
		my $start = sub {
			my ($name, %options) = @_;
			my $node = PostgreSQL::Test::Cluster->new("${name}_$order");
			push @nodes, $node;
			if (my $primary = $options{from})
			{
				$primary->backup('base');
				$node->init_from_backup($primary, 'base', has_streaming => 1);
				$node->start;
				return $node;
			}
			$node->init(%options);
			$node->append_conf(
				'postgresql.conf', qq{
				shared_preload_libraries = '@{[ join ',', @{ $libraries{$order} } ]}'
				pg_stat_statements.track = all
				auto_explain.log_min_duration = 0
				auto_explain.log_analyze = on
				auto_explain.log_timing = off});
			$node->start;
			$node->safe_psql('postgres', 'CREATE EXTENSION aset_alt') if $order ne 'stock';
			return $node;
		};

		my $results = $scenario->($start);
		if ($order eq 'stock')
		{
			$expected = $results;
		}
		else
		{
			is($results->{$_}, $expected->{$_}, "loaded $order: $_") for sort keys %$expected;
			is(executor_kind($_), 'alt', $_->name . ' runs on alt') for @nodes;
		}
		$_->stop for reverse @nodes;
	}
	return $expected;
}

1;
