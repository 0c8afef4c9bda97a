# pgvector, whose index builds size themselves by their contexts' counters.

use strict;
use warnings FATAL => 'all';

use Neighbours;
use Test::More;

need_extensions('vector');

# The indexes are built with unseeded randomness.  These settings make their
# searches exhaustive, and so repeatable.
my $stock = compare_with_stock(
	sub {
		my $node = shift->('node');
		my %results;
		$node->safe_psql(
			'postgres', q{
			CREATE EXTENSION vector;
			CREATE TABLE items AS
			SELECT i, ARRAY[i % 10, i / 10 % 10, i / 100]::vector(3) AS v FROM generate_series(0, 999) i;});
		for my $method (qw(hnsw ivfflat))
		{
			$results{$method} = $node->safe_psql(
				'postgres', qq{
				BEGIN;
				CREATE INDEX ON items USING $method (v vector_l2_ops);
				SET enable_seqscan = off;
				SET hnsw.ef_search = 1000;
				SET ivfflat.probes = 100;
				INSERT INTO items VALUES (-1, '[3.1, 4.2, 5.3]');
				PREPARE nearest AS SELECT i FROM items ORDER BY v <-> '[3.1, 4.2, 5.3]' LIMIT 4;
				EXECUTE nearest;
				EXPLAIN (COSTS OFF) EXECUTE nearest;
				ROLLBACK;});
		}
		$results{average} = $node->safe_psql('postgres', 'SELECT avg(v) FROM items');
		return \%results;
	});

like($stock->{$_}, qr/^-1\n543\n643\n553\n.*Index Scan/s, "$_ finds the nearest vectors") for qw(hnsw ivfflat);

done_testing();
