# pg_stat_statements and auto_explain see the same statements as on stock.

use strict;
use warnings FATAL => 'all';

use Neighbours;
use PostgreSQL::Test::Utils;
use Test::More;

my $stock = compare_with_stock(
	sub {
		my $node = shift->('node');
		$node->safe_psql(
			'postgres', q{
			CREATE EXTENSION pg_stat_statements;
			CREATE TABLE watched AS SELECT i, md5(i::text) AS s FROM generate_series(1, 5000) i;
			ANALYZE watched;
			CREATE FUNCTION below(n int) RETURNS bigint LANGUAGE plpgsql AS $$
			BEGIN
				RETURN (SELECT count(*) / n FROM watched WHERE i < n);
			EXCEPTION WHEN division_by_zero THEN
				RETURN -1;
			END $$;
			SELECT pg_stat_statements_reset();});

		my $offset = -s $node->logfile;
		my $rows = $node->safe_psql(
			'postgres', q{
			SET auto_explain.log_nested_statements = on;
			SELECT below(n) FROM generate_series(0, 3) n;
			UPDATE watched SET s = upper(s) WHERE i % 100 = 0;
			BEGIN;
			DECLARE c CURSOR WITH HOLD FOR SELECT s FROM watched ORDER BY i DESC;
			FETCH 2 FROM c;
			COMMIT;
			FETCH 2 FROM c;
			CLOSE c;});
		my @plan_nodes = slurp_file($node->logfile, $offset) =~ /(\w[\w ]*?)  \(cost=.*\((actual .*)\)/g;

		return {
			rows => $rows,
			plans => join("\n", @plan_nodes),
			statistics => $node->safe_psql(
				'postgres', q{
				SELECT toplevel, calls, rows, query FROM pg_stat_statements
				WHERE query ~ 'watched|below|FETCH' ORDER BY query COLLATE "C", toplevel})
		};
	});

like($stock->{statistics}, qr/^f\|3\|3\|.*FROM watched/m, 'nested statements were counted');
like($stock->{plans}, qr/Seq Scan on watched\nactual rows=50\b/, 'plans were logged');

done_testing();
