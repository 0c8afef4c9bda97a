# A client's VACUUM is limited in the table owner's code, but not in its own
# work.  Autovacuum is never refused, and logs it when it passes a limit.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Case;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', 'autovacuum_naptime = 1', 'min_parallel_index_scan_size = 0');
my $admin = session($node, 'CREATE FUNCTION harmless(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RETURN n; END $$');

# Makes a table with these indexes, in which COSTLY stands for a function.  VACUUM
# and ANALYZE will call it for each row, and for two of the rows it runs $code.
# It is cheap while the rows go in.
sub make_table
{
	my ($table, $options, $code, @indexes) = @_;
	my $function = "CREATE OR REPLACE FUNCTION ${table}_costly(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS";

	$admin->value(join ';',
		"$function 'BEGIN RETURN n; END'",
		"CREATE TABLE $table (n int) WITH ($options)",
		(map { "CREATE INDEX ON $table " . s/COSTLY/${table}_costly/r } @indexes),
		"INSERT INTO $table SELECT generate_series(1, 3000)",
		"$function \$\$ DECLARE a text[]; BEGIN IF n IN (1000, 2000) THEN $code END IF; RETURN n; END \$\$",
		'SELECT pg_stat_force_next_flush()');
	return;
}
my $take_80mb = "FOR i IN 1..1600 LOOP a[i] := repeat('v', 52000); END LOOP;";
my $expression = 'USING brin (COSTLY(n)) WITH (pages_per_range = 1)';
my $predicate = 'USING brin (n) WITH (pages_per_range = 1) WHERE COSTLY(n) > 0';

# VACUUM's own memory: the store of dead rows, and the entries that GIN has put
# off.  The store is still held when the last index evaluates its expression.
my $tables = 0;
for my $parallel (0, 2)
{
	for my $limit (qw(statement_limit backend_limit))
	{
		my $table = 'own' . ++$tables;

		$admin->value(<<"SQL");
CREATE UNLOGGED TABLE $table (n int, tags int[]);
CREATE INDEX ON $table (n);
CREATE INDEX ON $table USING gin (tags) WITH (gin_pending_list_limit = 65536) WHERE tags IS NOT NULL;
CREATE INDEX ${table}_last ON $table USING brin (harmless(n)) WITH (pages_per_range = 16);
INSERT INTO $table SELECT i, CASE WHEN i % 4 = 0 THEN ARRAY[i, -i] END FROM generate_series(1, 160000) i;
DELETE FROM $table WHERE n % 4 > 0;
SQL
		my $s = session($node, "SET aset_alt.$limit = '" . ($limit eq 'backend_limit' ? 3 : 1) . "MB'");

		is($s->simple("VACUUM (PARALLEL $parallel) $table")->{message}, '', "$limit, PARALLEL $parallel: VACUUM's own work is not refused");
		cmp_ok($s->value('SELECT peak_bytes FROM aset_alt.last_statement()'), '>', 4 * $MB, 'though it passes the limit');
		cmp_ok($admin->value("SELECT brin_summarize_new_values('${table}_last')"), '<=', 1, 'and it has summarized every full range');
	}
}

# The owner's code.
for my $case ([ expression => $expression ], [ predicate => $predicate ])
{
	my ($table, $index) = @$case;

	make_table($table, 'autovacuum_enabled = off', $take_80mb, '(n)', $index);
	for my $limit (qw(statement_limit backend_limit))
	{
		my $s = session($node, "SET aset_alt.$limit = '16MB'");
		my $before = rss_anon($s->pid);

		$s->send_simple("VACUUM (PARALLEL 0) $table");
		my $result = receive_with_peak($s);
		is_refused($result, $limit, "$limit holds in an index's $table");
		cmp_ok($result->{peak} - $before, '<=', allowed_growth(16 * $MB), 'within bounds');
		is($s->value('SELECT 1'), 1, 'and the session goes on');
	}

	# The leader stays in one index, so that the other is left to the worker.
	my $leader = session($node, "SET aset_alt.statement_limit = '16MB'");
	make_table("parallel_$table", 'autovacuum_enabled = off',
		'IF pg_backend_pid() = ' . $leader->pid . " THEN PERFORM pg_sleep(120); RAISE 'no worker came'; END IF;"
		  . "$take_80mb RAISE 'the worker was not stopped';",
		$index, $index);
	is_refused($leader->simple("VACUUM (PARALLEL 1) parallel_$table"), 'statement_limit', 'and so it does in a parallel worker');
}
$admin->value('DROP TABLE ' . join ',', map { "own$_" } 1 .. $tables);

# Autovacuum.  Each job has its table's options, its index, and how often it
# vacuums and analyzes.
my $never = 2000000000;
my %jobs = (
	vacuumed => [ "autovacuum_analyze_threshold = $never", $expression, '1|0' ],
	analyzed => [ 'autovacuum_vacuum_insert_threshold = -1', '(COSTLY(n))', '0|1' ],
	both => [ 'autovacuum_enabled = on', $expression, '1|1' ]);
my @limits = qw(statement_limit backend_limit cluster_limit);

# A second worker, on some catalog, would also find the cluster above its limit.
$node->append_conf('postgresql.conf', 'autovacuum_max_workers = 1');
for my $limit (@limits)
{
	my $offset = -s $node->logfile;

	$node->append_conf('postgresql.conf', join "\n", 'autovacuum = on', map { "aset_alt.$_ = " . ($_ eq $limit ? '64MB' : 0) } @limits);
	$node->restart;
	$admin = session($node);

	make_table("small_$limit", 'autovacuum_enabled = on', 'NULL;', $expression);
	make_table("${_}_$limit", $jobs{$_}[0], $take_80mb, $jobs{$_}[1]) for sort keys %jobs;
	for my $job ('small', sort keys %jobs)
	{
		my $counts = $job eq 'small' ? '1|1' : $jobs{$job}[2];

		eventually(sub { $admin->value("SELECT autovacuum_count, autoanalyze_count FROM pg_stat_user_tables WHERE relname = '${job}_$limit'") eq $counts },
			"autovacuum finishes ${job}_$limit");
	}

	# The worker may log after it has reported its counts.
	wait_until(sub { !$admin->value("SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'autovacuum worker'") }, 'the worker has gone');
	my $log = slurp_file($node->logfile, $offset);
	my @details = $log =~ /LOG:  autovacuum has exceeded aset_alt\.$limit \(64MB\)\n.*DETAIL:  (.*)/g;
	is(join(' ', sort map { /(\w+_$limit)\b/ ? $1 : $_ } @details), join(' ', map { "${_}_$limit" } qw(analyzed both both vacuumed)),
		'it logs each VACUUM and ANALYZE that passed the limit, once');
	is(scalar(() = $log =~ /autovacuum has exceeded/g), 4, 'and nothing else');
	unlike($log, qr/ERROR:/, 'without an error');
}

no_session_ended($node);
no_crash($node);
done_testing();
