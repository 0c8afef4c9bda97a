# JIT-compiled expressions, with inlining, in a backend and in parallel workers.

use strict;
use warnings FATAL => 'all';

use Neighbours;
use Test::More;

chomp(my $libraries = `pg_config --pkglibdir`);
plan skip_all => 'the JIT provider is not installed' unless -f "$libraries/llvmjit.so";

my $query = q{SELECT i % 5, sum(n * 3), max(s || i) FROM items WHERE s LIKE '%a%' GROUP BY 1 ORDER BY 1};
my $jit = 'SET jit = on; SET jit_above_cost = 0; SET jit_inline_above_cost = 0; SET jit_optimize_above_cost = 0;';
my $parallel = 'SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;';

my $stock = compare_with_stock(
	sub {
		my $node = shift->('node');
		$node->safe_psql(
			'postgres', q{
			CREATE TABLE items AS SELECT i, i / 7.0 AS n, md5(i::text) AS s FROM generate_series(1, 20000) i;
			ANALYZE items;});
		return {
			interpreted => $node->safe_psql('postgres', "SET jit = off; $query"),
			compiled => $node->safe_psql('postgres', "$jit $query"),
			parallel => $node->safe_psql('postgres', "$jit $parallel $query"),
			plan => $node->safe_psql('postgres', "$jit $parallel EXPLAIN $query")
		};
	});

is($stock->{$_}, $stock->{interpreted}, "$_ agrees with interpreted") for qw(compiled parallel);
like($stock->{plan}, qr/Gather.*Inlining true/s, 'the query was parallel and compiled');

done_testing();
