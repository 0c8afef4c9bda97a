# statement_limit and backend_limit: what is refused, and what must not be.
use strict;
use warnings;

use AsetAlt;
use PostgreSQL::Test::Cluster;
use Test::More;

my $node = start_node('main', 'work_mem = 1GB', 'enable_sort = off');
my $limit = "SET aset_alt.statement_limit = '16MB'";
my $s = session($node, $limit);

my $result = $s->simple(hog(40) . ' /* private */');
is($result->{message}, 'out of memory: aset_alt.statement_limit (16MB) exceeded',
	'the message names the limit and its value');
like($result->{detail}, qr/^The statement held 1\d MB.* were (".+?" \(.+?\)[,.] ?){3}$/,
	'the detail has the amount and three contexts');
like($result->{hint}, qr/raise the limit/, 'there is a hint');
is($s->value("SELECT failed, refusals, peak_bytes BETWEEN 14 * $MB AND 17 * $MB FROM aset_alt.last_statement()"),
	't|1|t', 'last_statement() has the failed statement');
is($s->value("SELECT client_try_alloc(20 * $MB), client_try_alloc($MB)"), 'f|t',
	'a caller that can do without gets NULL');
is_refused($s->simple("SELECT client_try_alloc(20 * $MB, true)"), 'statement_limit', "and its own error names the limit");
is($s->simple("SET aset_alt.statement_limit = '512kB'")->{sqlstate}, '22023',
	'a limit below 1MB is rejected');

is_refused($s->simple("SELECT array_agg(repeat('x', 50) || (json_populate_record(NULL::pg_am, format('{\"oid\": %s}', i)::json)).oid) FROM (SELECT generate_series(1, 1000000) i) s"),
	'statement_limit', 'a query that makes a hash table for each row');

# Before 16 the server compiles a regular expression in memory from malloc().
$result = session($node, "SET aset_alt.statement_limit = '1MB'")->simple("SELECT 'a' ~ repeat('(a|b){1,50}', 60)");
if ($s->value('SHOW server_version_num') >= 160000)
{
	is_refused($result, 'statement_limit', 'a large regular expression is refused');
}
else
{
	is("$result->{message}@{ $result->{rows} }", 'f', 'a large regular expression is not counted');
}

# No false refusal.
for my $kind (qw(alt classic guard stock))
{
	for my $sql (hog(3), hog(37),
		"SELECT length(string_agg(repeat('x', 100), '')) FROM generate_series(1, 200000)",
		'SELECT count(*) FROM (SELECT md5(i::text) FROM generate_series(1, 100000) i ORDER BY 1 OFFSET 0) s')
	{
		$s = session($node, "SET aset_alt.allocator = $kind", $sql);
		my $kb = $s->value('SELECT ceil(peak_bytes / 0.9 / 1024) FROM aset_alt.last_statement()');

		$s = session($node, "SET aset_alt.allocator = $kind", "SET aset_alt.statement_limit = $kb");
		is($s->simple($sql)->{message}, '', "$kind: a peak of 90% of $kb kB is allowed");
	}
}

# Each statement has the whole limit, however they are packed into messages.
my @cursors = map { "DECLARE c$_ CURSOR WITH HOLD FOR SELECT repeat('x', 1000) FROM generate_series(1, 9000)" } 1 .. 3;
my @fetches = map { ("DECLARE f$_ CURSOR FOR SELECT repeat('x', 1000) || i FROM generate_series(1, 9000) i ORDER BY i DESC", "FETCH 1 FROM f$_") } 1 .. 3;
is(session($node, $limit)->simple(join ';', 'BEGIN', @fetches)->{message}, '', 'statements in one string');
is(session($node, $limit)->extended('BEGIN', @fetches)->{message}, '', 'statements in a block, pipelined');
is(session($node, $limit)->extended(map { hog(10) } 1 .. 3)->{message}, '', 'statements in a pipeline');
is_refused(session($node, $limit)->simple(join ';', @cursors), 'statement_limit',
	'but what their commit does is the work of one');
is_refused(session($node)->simple("$limit; " . hog(40)), 'statement_limit', 'a limit applies within its own string');
is(session($node, $limit)->simple('RESET aset_alt.statement_limit; ' . hog(40))->{message}, '', 'and so does lifting it');
is_refused(session($node, $limit)->simple("DO \$\$ BEGIN SET aset_alt.statement_limit = 0; PERFORM FROM (" . hog(40) . ") h WHERE count > 0; END \$\$"),
	'statement_limit', 'a statement cannot lift its own limit');

# An ordinary role.
session($node, 'CREATE ROLE app LOGIN', 'GRANT CREATE ON SCHEMA public TO app',
	"ALTER ROLE app SET aset_alt.statement_limit = '16MB'");
$s = AsetAlt::Session->new($node, user => 'app');
is_refused($s->simple('SELECT 1 WHERE 1 IN (' . join(',', 1 .. 300000) . ')'),
	'statement_limit', 'the first statement of a session is limited while it is parsed');
is($s->simple($_)->{sqlstate}, '42501', "denied: $_")
  for 'SET aset_alt.statement_limit = 0', 'RESET aset_alt.statement_limit',
  'SET aset_alt.backend_limit = 0', 'ALTER ROLE app RESET aset_alt.statement_limit',
  "CREATE FUNCTION f() RETURNS int SET aset_alt.statement_limit = 0 LANGUAGE sql AS 'SELECT 1'";
$s->value('DISCARD ALL');
is_refused($s->simple(hog(40)), 'statement_limit', 'DISCARD ALL keeps the limit of the role');

# Parallel workers share their leader's limit.
session($node, "CREATE TABLE wide WITH (parallel_workers = 2) AS SELECT i, repeat('w', 500) || i AS t FROM generate_series(1, 48000) i");
my @parallel = ('SET parallel_setup_cost = 0', 'SET parallel_tuple_cost = 0', 'SET enable_sort = on',
	'SET parallel_leader_participation = off');
my $sort = 'SELECT count(t) FROM (SELECT t FROM wide ORDER BY i OFFSET 0) s';
$s = session($node, @parallel);
like($s->value("EXPLAIN (ANALYZE) $sort"), qr/Workers Launched: 2/, 'workers run the sort');
cmp_ok($s->value('SELECT peak_bytes FROM aset_alt.last_statement()'), '>', 24 * $MB, 'the peak includes the workers');
$s->value("SET aset_alt.statement_limit = '20MB'");

# Each worker stays at its first row, with memory that fits the limit by itself.
$s->value(<<'SQL');
CREATE FUNCTION hold(n int, seconds int) RETURNS boolean PARALLEL SAFE LANGUAGE plpgsql AS $$
DECLARE a text[];
BEGIN FOR i IN 1..120 LOOP a[i] := repeat('x', 102400); END LOOP; PERFORM pg_sleep(seconds); RETURN true; END $$
SQL
is($s->value('SELECT hold(1, 0)'), 't', 'one process may hold 12 MB');
is_refused($s->simple('SELECT count(*) FROM wide WHERE hold(i, 3600)'), 'statement_limit', 'workers are refused for their sum');
is($s->value('SELECT refusals > 0 FROM aset_alt.last_statement()'), 't', 'which the leader counts');

$s = session($node, 'CREATE INDEX ON wide (i)', 'DELETE FROM wide WHERE i > 100', "SET aset_alt.statement_limit = '1MB'");
is($s->simple('VACUUM wide')->{message}, '', 'vacuum is not refused');

# backend_limit, filled by each way of preparing.
my %prepare = (
	PREPARE => sub { $_[0]->simple("PREPARE p$_[1] AS SELECT * FROM pg_class, pg_type") },
	Parse => sub { $_[0]->parse("p$_[1]", 'SELECT * FROM pg_class, pg_type') });
for my $kind (qw(alt stock))
{
	for my $how (sort keys %prepare)
	{
		$s = session($node, "SET aset_alt.allocator = $kind", "SET aset_alt.backend_limit = '16MB'");
		my $count = 0;
		do { $result = $prepare{$how}->($s, ++$count) } until $result->{sqlstate} || $count > 5000;
		is_refused($result, 'backend_limit', "$kind: $how fills the backend");
		$prepare{$how}->($s, ++$count) for 1 .. 200;
		cmp_ok($s->value('SELECT current_bytes FROM aset_alt.status()'), '<', 17 * $MB, 'insisting does not help');
		$s->value('DEALLOCATE ALL');
		is($s->simple(hog(8))->{message}, '', 'DEALLOCATE ALL recovers');
	}
}

# A backend far above its limit is not locked out.
$s = session($node, "SET aset_alt.backend_limit = '8MB'", 'BEGIN', 'SET LOCAL aset_alt.backend_limit = 0', 'SAVEPOINT a',
	"SELECT aset_alt.alloc(aset_alt.create_context('big'), 30 * $MB)", "SET LOCAL aset_alt.backend_limit = '8MB'");
is_refused($s->simple('SELECT count(*) FROM pg_class'), 'backend_limit', 'ordinary work is refused');
is($s->simple($_)->{message}, '', "still works: $_")
  for 'ROLLBACK TO a', 'ROLLBACK', 'BEGIN', 'COMMIT', 'SET work_mem = 4096', 'SHOW work_mem',
  'DEALLOCATE ALL', 'CLOSE ALL', 'DISCARD PLANS', 'SELECT pg_size_pretty(aset_alt.trim())',
  'SELECT * FROM aset_alt.status()';
is($s->extended('SELECT aset_alt.trim()')->{message}, '', 'also in the extended protocol');
$s->parse('cleanup', 'SELECT aset_alt.trim()');
$s->send_raw("B\0cleanup\0" . "\0" x 6, 'E' . "\0" x 5, 'S');
is($s->receive->{message}, '', 'and when prepared first');
is_refused($s->simple($_), 'backend_limit', "no clean-up: $_")
  for "SELECT aset_alt.alloc('big', $MB), aset_alt.status()", "SELECT (SELECT count(*) FROM pg_class), aset_alt.trim()",
  "SELECT aset_alt.trim(), set_config('a.b', repeat('x', 100000), false)", "SELECT aset_alt.trim() WHERE aset_alt.alloc('big', $MB) > 0";
is($s->simple('DISCARD ALL')->{message}, '', 'still works: DISCARD ALL');
session($node, "ALTER ROLE app SET aset_alt.backend_limit = '1MB'");
is(AsetAlt::Session->new($node, user => 'app')->value('SHOW aset_alt.backend_limit'), '1MB', 'login is never refused');

# On a hot standby, and there without preloading.
$node->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($node, 'base', has_streaming => 1);
$standby->start;
is_refused(session($standby, $limit)->simple(hog(40)), 'statement_limit', 'on a standby');
$standby->append_conf('postgresql.conf', "shared_preload_libraries = ''");
$standby->restart;
is_refused(session($standby, "LOAD 'aset_alt'", $limit)->simple(hog(40)), 'statement_limit', 'after LOAD');
is_refused(session($standby, $limit)->simple("SELECT aset_alt.status(); " . hog(40)), 'statement_limit',
	'when set before the library is loaded');
is_refused(session($standby, "LOAD 'aset_alt'", "SET aset_alt.backend_limit = '16MB'")->simple(hog(40)),
	'backend_limit', 'backend_limit after LOAD');

$standby->append_conf('postgresql.conf', 'session_preload_libraries = aset_alt');
$standby->restart;
session($node, 'ALTER ROLE app RESET aset_alt.backend_limit');
$node->wait_for_catchup($standby);
is_refused(AsetAlt::Session->new($standby, user => 'app')->simple(hog(40)), 'statement_limit', 'under session_preload_libraries');
eval { AsetAlt::Session->new($standby, user => 'app', options => '-c aset_alt.statement_limit=0') };
like($@, qr/statement_limit" is not allowed/, "where a connection's options cannot displace it");
eval { AsetAlt::Session->new($standby, user => 'app', options => '-c aset_alt.count_all=off') };
like($@, qr/count_all" is not allowed/, 'nor count_all');

no_session_ended($_) for $node, $standby;
no_crash($_) for $node, $standby;
done_testing();
