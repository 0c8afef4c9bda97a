# last_statement(), statements and log_min_peak.
use strict;
use warnings;

use AsetAlt;
use List::Util qw(sum0);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', 'work_mem = 1GB', 'max_parallel_workers_per_gather = 0',
	"shared_preload_libraries = 'aset_alt, pg_stat_statements'");
my $admin = session($node, 'CREATE EXTENSION pg_stat_statements',
	"CREATE TABLE t WITH (parallel_workers = 2) AS SELECT i, repeat(md5(i::text), 8) AS s FROM generate_series(1, 300000) i", 'ANALYZE t');
$admin->value("CREATE FUNCTION start_line(bigint) RETURNS void PARALLEL SAFE LANGUAGE internal AS 'pg_advisory_xact_lock_shared_int8'");
my $peak = 'SELECT peak_bytes FROM aset_alt.last_statement()';

sub waiting_for { return $admin->value("SELECT count(*) FROM pg_locks WHERE objid = $_[0] AND NOT granted"); }

# Each query ends by waiting for a lock, with its memory in hand.  The processes of
# the parallel one start together, since a late worker would find no rows and exit.
my $gate = 'pg_advisory_xact_lock(1)';
my %queries = (
	sort => ["SELECT $gate FROM (SELECT s FROM t ORDER BY -i OFFSET 0) x WHERE s > '' LIMIT 1"],
	'hash join' => ["SELECT $gate FROM (SELECT count(*) FROM t a JOIN t b USING (s) OFFSET 0) x", 'SET enable_mergejoin = off'],
	array_agg => ["SELECT $gate, cardinality(array_agg(s)) FROM t"],
	'parallel sort' => [
		"SELECT $gate FROM (SELECT s FROM t WHERE start_line(2) IS NOT NULL ORDER BY -i OFFSET 0) x WHERE s > '' LIMIT 1",
		'SET max_parallel_workers_per_gather = 2', 'SET parallel_setup_cost = 0', 'SET parallel_tuple_cost = 0']);
for my $name (sort keys %queries)
{
	my ($sql, @settings) = @{ $queries{$name} };
	my $s = session($node, @settings, "EXPLAIN $sql");
	my $before = rss_anon($s->pid);

	$admin->value('SELECT pg_advisory_lock(1), pg_advisory_lock(2)');
	$s->send_simple($sql);
	wait_until(sub { waiting_for(2) == 3 }, 'the leader and both workers have a row') if $name =~ /parallel/;
	$admin->value('SELECT pg_advisory_unlock(2)');
	wait_until(sub { waiting_for(1) }, 'the query has all its memory');
	my @workers = split /\n/, $admin->value('SELECT pid FROM pg_stat_activity WHERE leader_pid = ' . $s->pid);
	my $most = sum0(map { rss_anon($_) } $s->pid, @workers) - $before;
	$admin->value('SELECT pg_advisory_unlock(1)');
	is($s->receive->{message}, '', "$name: the query succeeds");
	is(scalar @workers, $name =~ /parallel/ ? 2 : 0, 'with the workers that it is meant to have');
	cmp_ok($most, '>', 50 * $MB, 'and grows by much more than the tolerance');
	my $reported = $s->value($peak);
	note "$name: reported $reported, RssAnon grew by $most";
	cmp_ok(abs($reported - $most), '<=', 0.15 * $most + 8 * $MB, "$name: the peak is near the growth of RssAnon");
}

my $s = session($node, 'SET enable_sort = off');
is($s->value(hog(20) . "; SELECT peak_bytes > 18 * $MB FROM aset_alt.last_statement()"), "20480\nt", 'the previous statement of the same string');
is($s->extended(hog(20), "SELECT peak_bytes > 18 * $MB FROM aset_alt.last_statement()")->{rows}[1], 't', 'of the same pipeline');
cmp_ok($s->value($peak), '<', $MB, 'a small one after a large one');
my %failed = ('SELECT 1' => 'f', 'SELECT 1 / 0' => 't', 'SELEC' => 't', 'BEGIN; ROLLBACK' => 'f',
	'DO $$ BEGIN ROLLBACK; END $$' => 'f', 'DO $$ BEGIN ROLLBACK; RAISE division_by_zero; END $$' => 't',
	'DO $$ BEGIN PERFORM 1 / 0; EXCEPTION WHEN OTHERS THEN END $$' => 'f');
for my $sql (sort keys %failed)
{
	$s->simple($sql);
	is($s->value('SELECT failed FROM aset_alt.last_statement()'), $failed{$sql}, "failed is $failed{$sql} after $sql");
}

$admin->value('SELECT aset_alt.statements_reset()');
$s->value(hog(10));
$s->extended(hog(30));
$s->value('PREPARE p AS ' . hog(20) . '; EXECUTE p');
$s->value("SET aset_alt.statement_limit = '8MB'");
$s->simple(hog(20));
is($admin->value(<<"SQL"), '4|1|t|t', 'statements joins to pg_stat_statements');
SELECT a.calls, a.refusals, max_peak_bytes BETWEEN 28 * $MB AND 36 * $MB, mean_peak_bytes BETWEEN 15 * $MB AND 21 * $MB
FROM aset_alt.statements a JOIN pg_stat_statements USING (userid, dbid, queryid)
WHERE query LIKE '%DISTINCT%' AND a.calls > 1
SQL
$admin->value(join ';', map { 'SELECT ' . join ',', map { $_ ? 'true' : '1' } split //, sprintf '%b', $_ } 1 .. 6000);
is($admin->value("SELECT count(*) BETWEEN 4500 AND 5000, max(max_peak_bytes) > 28 * $MB FROM aset_alt.statements"),
	't|t', 'the table is bounded, and keeps the large ones');

$s = session($node, "SET aset_alt.log_min_peak = '10MB'");
my $offset = -s $node->logfile;
$s->value("SELECT 'small'");
$s->value('DO $$ BEGIN PERFORM count(*) FROM (SELECT s FROM t ORDER BY -i OFFSET 0) x; PERFORM 1; END $$');
my $log = slurp_file($node->logfile, $offset);
like($log, qr/LOG:  peak memory: \d+ MB  statement: DO .*\n.*near the peak were .*"Caller tuples" \((\d+ MB|\d{4,5} kB)\)/,
	'log_min_peak names contexts that are gone by the end');
unlike($log, qr/small/, 'and skips small statements');

no_crash($node);
done_testing();
