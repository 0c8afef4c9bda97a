# Makes the cases of test/t/sharing.pl.  A case depends only on its seed and number.
#
# A case is built in three layers.  A source is a query on the tables.  Operators
# turn queries into larger ones.  A wrapper runs the result in one of the ways that
# applications do.
#
# Every query has the columns id, k and v, and its id is unique, so any operator can
# take any query and no answer depends on the plan.  A case's statements return
# rows of a count and a checksum, and its answer is the sum of each.
#
# No plan may take quadratic time on stock, whatever the estimates.  So nested loops
# are off, except in cases that consist of lookups through an index.
package AsetAlt::Generator;

use strict;
use warnings;

use Digest::MD5 qw(md5);
use Exporter 'import';

our @EXPORT = qw(generate_case gate %GATE $TABLES);

# The advisory locks at which a case stops while its neighbour comes or goes, and
# the one at which the neighbour holds its memory.
our %GATE = (comes => 1, goes => 2, holds => 3);

sub gate { return "pg_advisory_xact_lock_shared($GATE{ $_[0] })"; }

# The tables wide, parts, overrated and underrated have the same 5 MB of rows, but the
# planner takes the last two to be 200 times larger and smaller.  The statistics
# cover every row, so that plans do not depend on a sample.
our $TABLES = <<'SQL';
CREATE TABLE wide AS
  SELECT i AS id, abs(hashint4(i) % 20000) AS k, md5(i::text) || repeat('t', abs(hashint4(-i) % 200)) AS v FROM generate_series(1, 30000) i;
CREATE TABLE narrow AS SELECT i AS id, abs(hashint4(i) % 20000) AS k, left(md5(i::text), 8) AS v FROM generate_series(1, 80000) i;
CREATE TABLE small AS SELECT * FROM wide WHERE id <= 4000;
CREATE TABLE overrated AS TABLE wide;
CREATE TABLE underrated AS TABLE wide;
CREATE TABLE parts (LIKE wide) PARTITION BY HASH (k);
DO $$ BEGIN
  FOR i IN 0..7 LOOP EXECUTE format('CREATE TABLE part%s PARTITION OF parts FOR VALUES WITH (MODULUS 8, REMAINDER %1$s)', i); END LOOP; END $$;
INSERT INTO parts TABLE wide;
CREATE UNIQUE INDEX ON wide (id);
CREATE UNIQUE INDEX ON narrow (id);
CREATE UNIQUE INDEX ON overrated (id);
SET default_statistics_target = 300;
VACUUM ANALYZE wide, narrow, small, overrated, underrated, parts;
UPDATE pg_class SET reltuples = reltuples * 200 WHERE relname = 'overrated';
UPDATE pg_class SET reltuples = reltuples / 200 WHERE relname = 'underrated';
CREATE FUNCTION rows_of(query text) RETURNS SETOF wide STABLE LANGUAGE plpgsql AS $$ BEGIN RETURN QUERY EXECUTE query; END $$;
CREATE FUNCTION fetch_rest(c refcursor, OUT n bigint, OUT total bigint) LANGUAGE plpgsql AS $$ DECLARE r record; BEGIN
  n := 0; total := 0;
  LOOP FETCH c INTO r; EXIT WHEN NOT FOUND; n := n + 1; total := total + r.checksum; END LOOP; END $$;
SQL

sub _pick { return $_[ rand @_ ]; }

# Takes a list of [name, code], adds the name of one to the case's traits, and calls its code.
sub _apply
{
	my ($case, $choices, @arguments) = @_;
	my ($name, $code) = @{ _pick(@$choices) };

	push @{ $case->{traits} }, $name;
	return $code->(@arguments);
}

sub _table
{
	my ($name) = @_;
	return [ $name => sub { "SELECT * FROM $name" } ];
}

# A subplan without an index reads only tables whose estimates are right, since
# stock would otherwise run it again for each row.
my @sources = (
	(map { _table($_) } qw(wide wide wide narrow narrow small small parts overrated overrated underrated underrated)),
	[ 'NOT IN' => sub { 'SELECT * FROM wide WHERE ' . _pick('id NOT IN (SELECT k FROM narrow)', '2 * id NOT IN (SELECT 3 * id FROM narrow)') } ],
	[ 'OR EXISTS without an index' => sub { 'SELECT * FROM wide a WHERE k % 7 = 0 OR EXISTS (SELECT FROM narrow b WHERE b.k = a.id)' } ],
	[ 'overestimated EXISTS' => sub { 'SELECT * FROM narrow a WHERE k % 7 = 0 OR EXISTS (SELECT FROM overrated b WHERE b.id = a.id + 5)' } ],
	[ 'overestimated recursion' => sub {
		'WITH RECURSIVE s AS (SELECT id, k FROM overrated WHERE abs(id) <= 10 UNION SELECT b.id, b.k FROM s JOIN small b ON b.id = s.id + 1000)'
		  . ' SELECT id, k, md5(id::text) AS v FROM s' } ],
	[ 'many aggregates' => sub {
		my ($table, $count) = (_pick(qw(narrow overrated)), _pick(4, 8));
		join ' UNION ALL ', map { "SELECT id + 0 AS id, min(k) AS k, max(v) AS v FROM $table WHERE id % $count = $_ GROUP BY 1" } 0 .. $count - 1 } ]);

my @partitioned_sources = (
	_table('parts'),
	[ 'partitionwise aggregate' => sub { 'SELECT min(id) AS id, k, max(v) AS v FROM parts GROUP BY k' } ],
	[ 'partitionwise join' => sub { 'SELECT id, k, greatest(a.v, b.v) AS v FROM parts a JOIN parts b USING (k, id)' } ]);

sub _gathering
{
	my ($name, $size) = @_;
	return [ $name => sub { "SELECT min(id) AS id, min(k) + $size AS k, max(v) AS v FROM ($_[0]) a GROUP BY id % " . _pick(1, 10, 100, 2000, 20000) } ];
}

sub _recursion
{
	my ($union) = @_;
	return [ "recursive $union" => sub {
		"WITH RECURSIVE r AS (SELECT * FROM ($_[0]) a WHERE id % 4 = 0 $union"
		  . ' SELECT b.* FROM r JOIN ' . _pick(qw(wide narrow overrated underrated)) . ' b ON b.id = r.id + 1 WHERE b.id % 4 <> 0) SELECT * FROM r' } ];
}

my @unary_operators = (
	[ sort => sub { "SELECT * FROM ($_[0]) a ORDER BY " . _pick('v', 'k, v', 'k DESC') . ' OFFSET 0' } ],
	[ 'bounded sort' => sub { "SELECT * FROM ($_[0]) a ORDER BY v, id LIMIT " . (5000 + int rand 25000) } ],
	[ aggregate => sub { "SELECT min(id) AS id, k, max(v) AS v FROM ($_[0]) a GROUP BY k" } ],
	[ 'distinct aggregate' => sub { "SELECT min(id) AS id, count(DISTINCT v)::int + min(k) AS k, max(v) AS v FROM ($_[0]) a GROUP BY id / 2" } ],
	[ 'grouping sets' => sub { "SELECT 2 * min(id) + grouping(v) AS id, min(k) AS k, max(v) AS v FROM ($_[0]) a GROUP BY GROUPING SETS (v, k)" } ],
	_gathering(array_agg => 'cardinality(array_agg(v))'),
	_gathering(string_agg => "length(string_agg(v, ','))"),
	_gathering(jsonb_agg => "jsonb_array_length(jsonb_agg(jsonb_build_object('id', id, 'v', v)))"),
	[ rank => sub { "SELECT id, (rank() OVER (ORDER BY v))::int AS k, v FROM ($_[0]) a" } ],
	[ 'window aggregate' => sub { 'SELECT id, k, max(v) OVER (PARTITION BY k % ' . _pick(2, 5000) . ") AS v FROM ($_[0]) a" } ],
	[ lag => sub { "SELECT id, k, coalesce(lag(v, 3) OVER (ORDER BY id), v) AS v FROM ($_[0]) a" } ],
	[ CTE => sub { "WITH c AS MATERIALIZED ($_[0]) SELECT * FROM c WHERE id % 2 = 0 UNION ALL SELECT * FROM c WHERE id % 2 <> 0" } ],
	[ 'function result' => sub { "SELECT * FROM rows_of('" . ($_[0] =~ s/'/''/gr) . "')" } ],
	[ 'OR EXISTS with an index' => sub {
		"SELECT * FROM ($_[0]) a WHERE k % 7 = 0 OR EXISTS (SELECT FROM " . _pick(qw(narrow overrated)) . ' b WHERE b.id = a.id + 5)' } ]);

my @operators = (
	@unary_operators,
	_recursion('UNION'),
	_recursion('UNION ALL'),
	[ join => sub { "SELECT a.id, b.k, greatest(a.v, b.v) AS v FROM ($_[0]) a JOIN (" . $_[1]->() . ') b ON b.id = a.k' } ],
	[ 'left join' => sub { "SELECT a.id, coalesce(b.k, a.k) AS k, greatest(a.v, b.v) AS v FROM ($_[0]) a LEFT JOIN (" . $_[1]->() . ') b ON b.id = a.k' } ],
	[ 'full join' => sub { "SELECT id, coalesce(a.k, b.k) AS k, least(a.v, b.v) AS v FROM ($_[0]) a FULL JOIN (" . $_[1]->() . ') b USING (id)' } ],
	[ 'semi or anti join' => sub { "SELECT * FROM ($_[0]) a WHERE " . _pick('', 'NOT ') . 'EXISTS (SELECT FROM (' . $_[1]->() . ') b WHERE b.k = a.id AND b.v <> a.v)' } ],
	[ UNION => sub { "SELECT 2 * id AS id, k, v FROM ($_[0]) a UNION SELECT 2 * id + 1, k, v FROM (" . $_[1]->() . ') b' } ],
	[ 'EXCEPT or INTERSECT' => sub { "($_[0]) " . _pick('EXCEPT', 'EXCEPT ALL', 'INTERSECT', 'INTERSECT ALL') . ' SELECT * FROM (' . $_[1]->() . ') b WHERE id % 3 <> 0' } ]);

# Each key of narrow comes four times or more, so a Memoize node pays.  The outer
# join fixes which side is looked up.
my @lookups = (
	[ lookup => sub { 'SELECT a.id, a.k, coalesce(b.v, a.v) AS v FROM narrow a LEFT JOIN wide b ON b.id = a.k / ' . _pick(1, 2, 10) } ],
	[ 'lateral lookup' => sub {
		'SELECT a.id, a.k, coalesce(b.v, a.v) AS v FROM narrow a, LATERAL (SELECT max(v) AS v FROM wide WHERE id IN (a.k, a.k + 1) OFFSET 0) b' } ]);

# These join a query to something that changes, so the executor rescans it.
my @rescans = (
	[ 'recursive rescan' => sub {
		'WITH RECURSIVE levels AS (SELECT *, 0 AS depth FROM small WHERE abs(id) <= 1000 UNION ALL'
		  . " SELECT l.id + 1000, q.k, q.v, depth + 1 FROM levels l JOIN ($_[0]) q ON q.id = l.id + 1000 WHERE depth < 4) SELECT id, k, v FROM levels" } ],
	[ 'lateral rescan' => sub {
		"SELECT l.* FROM generate_series(0, 3) g, LATERAL (SELECT q.* FROM narrow n JOIN ($_[0]) q ON q.id = n.id WHERE n.id / 8000 = g OFFSET 0) l" } ]);

sub _query
{
	my ($case, $sources, $depth) = @_;

	return _apply($case, $sources) if $depth == 0;
	return _apply($case, \@operators, _query($case, $sources, $depth - 1), sub { _query($case, $sources, int rand $depth) });
}

sub _lookup_query
{
	my ($case) = @_;
	my $query = _apply($case, \@lookups);

	return rand() < 0.5 ? $query : _apply($case, \@unary_operators, $query);
}

my $checksum = 'hashtextextended(v, id + 1000003::bigint * k) % 1000003';

sub _rows { return "SELECT 1 AS n, $checksum AS checksum FROM ($_[0]) s"; }
sub _totals { return "SELECT count(*) AS n, coalesce(sum($checksum), 0)::bigint AS total FROM ($_[0]) s"; }

sub _procedure
{
	my ($body) = @_;
	return (
		setup => ["CREATE OR REPLACE PROCEDURE job(INOUT n bigint, INOUT total bigint) LANGUAGE plpgsql AS \$\$ DECLARE fetched record; BEGIN $body END \$\$"],
		statements => ['CALL job(0, 0)']);
}

sub _function
{
	my ($result, $language, $body, $call) = @_;
	return (
		setup => [ 'DROP FUNCTION IF EXISTS answer', "CREATE FUNCTION answer() RETURNS $result STABLE LANGUAGE $language AS \$\$ $body \$\$" ],
		statements => [$call]);
}

# Returns the statements that read a query through a cursor.  Any further arguments
# are statements to run after the first FETCH.
sub _cursor
{
	my ($query, $option, @between) = @_;
	return ("DECLARE c $option FOR " . _rows($query), 'FETCH 1 FROM c', @between, 'FETCH 100 FROM c', 'FETCH 1000 FROM c',
		"SELECT * FROM fetch_rest('c')", 'CLOSE c');
}

my $totals_type = 'TABLE (n bigint, total bigint)';

# Each returns a case's "statements", the "setup" that they need, and whether it "holds_cursor".
my @wrappers = (
	([ direct => sub { (statements => [ _totals($_[0]) ]) } ]) x 3,
	[ 'generic plan' => sub {
		(setup => [ 'SET plan_cache_mode = force_generic_plan', 'PREPARE p(int) AS ' . _totals($_[0]) . ' WHERE $1 = 1' ],
			statements => [ ('EXECUTE p(1)') x _pick(1, 2) ]) } ],
	[ 'SQL function' => sub { _function($totals_type, 'sql', _totals($_[0]), 'SELECT (a).* FROM (SELECT answer() AS a) f') } ],
	[ 'SQL function by row' => sub { _function('SETOF wide', 'sql', $_[0], _totals('SELECT (a).* FROM (SELECT answer() AS a) f')) } ],
	[ 'PL/pgSQL function' => sub { _function($totals_type, 'plpgsql', 'BEGIN RETURN QUERY ' . _totals($_[0]) . '; END', 'SELECT * FROM answer()') } ],
	[ procedure => sub { _procedure('COMMIT; ' . _totals($_[0]) . ' INTO n, total; COMMIT;') } ],
	[ 'loop that commits' => sub {
		_procedure('FOR fetched IN ' . _rows($_[0]) . ' LOOP n := n + 1; total := total + fetched.checksum; IF n % 2000 = 0 THEN COMMIT; END IF; END LOOP;') } ],
	[ cursor => sub { (statements => [ 'BEGIN', _cursor($_[0], 'NO SCROLL CURSOR'), 'COMMIT' ]) } ],
	[ 'held cursor' => sub { (statements => [ _cursor($_[0], 'CURSOR WITH HOLD') ], holds_cursor => 1) } ]);

# These also return the "gates" that they stop at, and whether the query "runs_alone"
# because the neighbour has gone by then.  A neighbour comes only while the case
# holds next to nothing, so that it always has room.
my @wrappers_with_neighbour = (
	[ 'neighbour stays' => sub {
		my %wrapped = _apply($_[1], \@wrappers, $_[0]);
		(%wrapped, statements => [ 'SELECT ' . gate('comes'), @{ $wrapped{statements} } ], gates => ['comes']) } ],
	[ 'neighbour leaves a cursor' => sub {
		(statements => [ 'SELECT ' . gate('comes'), 'BEGIN', _cursor($_[0], 'NO SCROLL CURSOR', 'SELECT ' . gate('goes')), 'COMMIT' ],
			gates => [qw(comes goes)]) } ],
	([ 'neighbour leaves a procedure' => sub {
		(_procedure('PERFORM ' . gate('comes') . '; PERFORM count(*) FROM (SELECT * FROM small ORDER BY k OFFSET 0) s; PERFORM ' . gate('goes') . '; '
			  . _pick('', 'COMMIT; ') . _totals($_[0]) . ' INTO n, total;'),
			gates => [qw(comes goes)], runs_alone => 1) } ]) x 2);

# Returns a case, which has what its wrapper returns and these:
#
#   traits               the names of its parts
#   gathers              whether it has array_agg() or its like
#   planner              SET commands for every run
#   processes            how many processes may run it
#   work_mem, allocator  the values of those settings
#   limit                the name of the limit's setting
#   room_mb              about how much room that limit leaves
#   fit_to, peaks        if set, the room is instead so many times the peak of that run
#   neighbour_share      the part of the limit that the neighbour takes, or 0
sub generate_case
{
	my ($seed, $number) = @_;

	# Consecutive seeds would give similar first numbers.
	srand unpack 'N', md5("$seed/$number");

	my $case = { traits => [], setup => [], gates => [] };
	my $shape = _pick(qw(plain plain plain plain plain partitions rescan rescan lookups));
	my $workers = _pick(0, 0, 0, 2);
	my @planner = ("max_parallel_workers_per_gather = $workers");
	my $query;

	if ($shape eq 'lookups')
	{
		push @planner, 'enable_hashjoin = off', 'enable_mergejoin = off';
		$query = _lookup_query($case);
	}
	else
	{
		push @planner, 'enable_nestloop = off', _pick((undef) x 3, map { "enable_$_ = off" } qw(sort hashagg hashjoin mergejoin)) // ();
		push @planner, 'enable_partitionwise_join = on', 'enable_partitionwise_aggregate = on' if $shape eq 'partitions';
		$query =
		    $shape eq 'partitions' ? _query($case, \@partitioned_sources, _pick(0, 1, 1))
		  : $shape eq 'rescan'     ? _apply($case, \@rescans, _query($case, \@sources, _pick(0, 0, 1)))
		  :                          _query($case, \@sources, _pick(1, 1, 1, 2, 2, 3));
	}
	if ($workers)
	{
		push @planner, 'parallel_setup_cost = 0', 'parallel_tuple_cost = 0', 'min_parallel_table_scan_size = 0';
		push @{ $case->{traits} }, 'parallel';
	}

	$case->{gathers} = $query =~ /\b(array|string|jsonb)_agg\(/;
	$case->{planner} = [ map { "SET $_" } @planner ];
	$case->{processes} = 1 + $workers;
	$case->{limit} = _pick(qw(statement_limit statement_limit backend_limit cluster_limit cluster_limit));
	$case->{room_mb} = int(8 * 6**rand());
	@$case{qw(fit_to peaks)} = @{ _pick(([ stock => 2 ], [ off => 2 ], [ off => 0.5 ]) x 2, []) };
	$case->{work_mem} = _pick(qw(1GB 1GB 1GB 1GB 1GB 64MB 16MB 4MB));
	$case->{allocator} = _pick(qw(alt alt alt alt classic stock));
	$case->{neighbour_share} = $case->{limit} eq 'cluster_limit' ? _pick(0, 0, 0.25, 0.4, 0.6) : 0;

	my %wrapped = _apply($case, $case->{neighbour_share} ? \@wrappers_with_neighbour : \@wrappers, $query, $case);
	return { %$case, %wrapped };
}

1;
