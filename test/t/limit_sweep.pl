# Refusals at every stage of mixed work harm nothing.  SWEEP_STEP_KB sets the step.
use strict;
use warnings;

use AsetAlt;
use Test::More;

my $step_kb = $ENV{SWEEP_STEP_KB} // 48;
my $node = start_node('main', 'work_mem = 64MB', 'parallel_setup_cost = 0', 'parallel_tuple_cost = 0',
	'restart_after_crash = on');
my $admin = session($node, <<'SQL');
CREATE TABLE done (id int PRIMARY KEY, pad text);
CREATE TABLE child (id int REFERENCES done DEFERRABLE INITIALLY DEFERRED);
CREATE TABLE source WITH (parallel_workers = 2) AS SELECT i, md5(i::text) AS t FROM generate_series(1, 12000) i;
CREATE FUNCTION at_commit() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN PERFORM array_agg(i::text) FROM generate_series(1, 20000) i; RETURN NULL; END $$;
CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON done INITIALLY DEFERRED
	FOR EACH ROW WHEN (NEW.pad = 'trigger') EXECUTE FUNCTION at_commit();
SQL

# Each is one transaction that inserts row ID into "done".
my @jobs = (
	["WITH d AS (INSERT INTO done VALUES (ID, 'dml')) INSERT INTO child SELECT ID FROM (SELECT t FROM source ORDER BY t LIMIT 2000) s"],
	["INSERT INTO done VALUES (ID, 'trigger')"],
	[   'BEGIN', 'CREATE TABLE t_ID AS SELECT * FROM source', 'CREATE INDEX ON t_ID (t)',
		'ALTER TABLE t_ID ADD PRIMARY KEY (i)', 'ANALYZE t_ID', 'DROP TABLE t_ID',
		"INSERT INTO done VALUES (ID, 'ddl')", 'COMMIT'],
	[   'BEGIN', 'DECLARE c CURSOR WITH HOLD FOR SELECT t || t FROM source ORDER BY t', 'FETCH 3 FROM c',
		'SAVEPOINT s', "INSERT INTO done VALUES (ID, 'cursor')", 'COMMIT'],
	[<<'SQL'],
DO $$
DECLARE a text[];
BEGIN
  FOR i IN 1..60 LOOP
    BEGIN
      BEGIN
        a[i] := repeat('s', 30000);
        PERFORM 1 / (i % 2);
      EXCEPTION WHEN division_by_zero THEN PERFORM repeat(SQLERRM, 5000);
      END;
    EXCEPTION WHEN out_of_memory THEN NULL;
    END;
  END LOOP;
  INSERT INTO done VALUES (ID, 'subtransactions');
END $$
SQL
	[   'BEGIN', 'SELECT count(*) FROM (SELECT t FROM source ORDER BY t OFFSET 0) s',
		"INSERT INTO done VALUES (ID, 'parallel')", 'COMMIT']);

my (@acknowledged, @surprises);
my $id = 0;

# Returns whether the job was acknowledged.
sub run_job
{
	my ($session, $job) = @_;
	my $result;

	$id++;
	for my $sql (map { s/ID/$id/gr } @$job)
	{
		$result = $id % 2 ? $session->simple($sql) : $session->extended($sql);
		push @surprises, @{ $result->{notices} };
		last if $result->{sqlstate};
	}
	push @surprises, "$result->{sqlstate} $result->{message}"
	  if $result->{sqlstate} && $result->{message} !~ /^out of memory: aset_alt/;
	push @acknowledged, $id unless $result->{sqlstate};
	$session->value('ROLLBACK');
	$session->value('CLOSE ALL');
	return !$result->{sqlstate};
}

sub bytes_used
{
	my ($session) = @_;

	$session->value('SELECT aset_alt.trim()');
	return $session->value('SELECT sum(used_bytes) FROM aset_alt.contexts');
}

for my $round ([qw(alt statement_limit)], [qw(stock statement_limit)], [qw(alt backend_limit)])
{
	my ($kind, $limit) = @$round;
	my $s = session($node, "SET aset_alt.allocator = $kind");
	my (%outcomes, $used);

	run_job($s, $_) for @jobs, @jobs;
	$used = bytes_used($s) for 1 .. 2;
	my $base_kb = $limit eq 'backend_limit' ? $s->value('SELECT current_bytes / 1024 FROM aset_alt.status()') : 1024;

	for (my $kb = 0; $kb <= 4000; $kb += $kb < 1600 ? $step_kb : 10 * $step_kb)
	{
		$s->value("SET aset_alt.$limit = " . ($base_kb + $kb));
		$outcomes{ run_job($s, $_) ? 'done' : 'refused' }++ for @jobs;
	}
	$s->value("RESET aset_alt.$limit");

	cmp_ok($outcomes{$_} // 0, '>', 20, "$kind, $limit: many jobs were $_") for qw(done refused);
	is($s->value('SELECT problem FROM aset_alt.verify()'), '', 'the contexts are sound');
	cmp_ok(bytes_used($s) - $used, '<', 512 * 1024, 'and nothing has piled up');
}

is("@surprises", '', 'no other error or warning came');
is($admin->value('SELECT id FROM done ORDER BY id'), join("\n", @acknowledged),
	'the committed rows are the acknowledged ones');
is($admin->value("SELECT count(*) FROM pg_class WHERE relname LIKE 't\\_%'"), 0, 'no half-made table is left');

# Work that catches its refusals and goes on with the same objects.  Each function
# announces a catch, and returns whether what it ended up with is right.  A step
# that failed may or may not have taken effect, but all others must have.
$admin->value(<<'SQL');
CREATE FUNCTION numbers(by_query bool) RETURNS SETOF int LANGUAGE plpgsql AS $$
DECLARE lost int := 0;
BEGIN
  FOR step IN 0..69 LOOP
    BEGIN
      IF by_query THEN
        RETURN QUERY SELECT generate_series(step * 1000 + 1, step * 1000 + 1000);
      ELSE
        FOR i IN step * 1000 + 1..step * 1000 + 1000 LOOP RETURN NEXT i; END LOOP;
      END IF;
    EXCEPTION WHEN out_of_memory THEN lost := lost + 1000; RAISE NOTICE 'caught';
    END;
  END LOOP;
  RETURN NEXT 1000000 + lost;
END $$;

CREATE FUNCTION tuple_store(by_query bool) RETURNS bool LANGUAGE sql AS $$
SELECT bool_and(n > before) AND count(*) FILTER (WHERE n > 70000) = 1
	AND count(*) - 1 BETWEEN 70000 - (max(n) - 1000000) AND 70000
FROM (SELECT n, lag(n, 1, 0) OVER () AS before FROM numbers(by_query) n) s $$;

CREATE UNLOGGED TABLE moved (n int, pad text);
CREATE FUNCTION read_transition() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  FOR copies IN REVERSE 2..1 LOOP
    BEGIN
      PERFORM array_agg(repeat(pad, copies)) FROM added;
    EXCEPTION WHEN out_of_memory THEN RAISE NOTICE 'caught';
    END;
    ASSERT (SELECT sum(n) = max(n)::bigint * (max(n) + 1) / 2 AND count(*) = max(n) FROM added), 'wrong transition table';
  END LOOP;
  RETURN NULL;
END $$;
CREATE TRIGGER read_transition AFTER INSERT ON moved REFERENCING NEW TABLE AS added EXECUTE FUNCTION read_transition();
CREATE FUNCTION transition_table() RETURNS bool LANGUAGE plpgsql AS $$
DECLARE total int; expected int := 0;
BEGIN
  TRUNCATE moved;
  FOREACH total IN ARRAY '{9000, 1000}'::int[] LOOP
    BEGIN
      INSERT INTO moved SELECT generate_series(1, total), repeat('m', 70);
      expected := expected + total;
    EXCEPTION WHEN out_of_memory THEN RAISE NOTICE 'caught';
    END;
  END LOOP;
  RETURN (SELECT count(*) FROM moved) = expected;
END $$;

-- The query yields 1, 2, 3 and so on.  A cursor that has failed refuses to run.
CREATE FUNCTION under_cursor(query text) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE c refcursor; n int; lost bool := false;
BEGIN
  OPEN c FOR EXECUTE query;
  FOR step IN 1..10 LOOP
    BEGIN
      MOVE FORWARD 2999 FROM c;
      FETCH c INTO n;
      IF n IS NULL OR n > step * 3000 OR (n < step * 3000 AND NOT lost) THEN RETURN false; END IF;
    EXCEPTION
      WHEN out_of_memory THEN lost := true; RAISE NOTICE 'caught';
      WHEN object_not_in_prerequisite_state THEN IF NOT lost THEN RAISE; END IF;
    END;
  END LOOP;
  CLOSE c;
  RETURN true;
END $$;

CREATE FUNCTION expanded_array() RETURNS bool LANGUAGE plpgsql AS $$
DECLARE a text[] := '{}'; failed bool[] := array_fill(false, '{40}');
BEGIN
  FOR step IN 1..40 LOOP
    BEGIN
      a[step * 2500] := repeat(chr(64 + step), 30000);
    EXCEPTION WHEN out_of_memory THEN failed[step] := true; RAISE NOTICE 'caught';
    END;
  END LOOP;
  FOR step IN 1..40 LOOP
    IF NOT coalesce(a[step * 2500] = repeat(chr(64 + step), 30000), failed[step]) OR a[step * 2500 - 1] IS NOT NULL THEN
      RETURN false;
    END IF;
  END LOOP;
  RETURN true;
END $$;

CREATE TYPE pair AS (one text, other text);
CREATE FUNCTION expanded_record() RETURNS bool LANGUAGE plpgsql AS $$
DECLARE r pair := ('', ''); sure int := 0;
BEGIN
  FOR step IN 1..12 LOOP
    BEGIN
      r.one := repeat('1', step * 40000);
      r := ROW(r.one, repeat('2', step * 20000));
      sure := step;
    EXCEPTION WHEN out_of_memory THEN RAISE NOTICE 'caught';
    END;
    IF (octet_length(r.one) BETWEEN sure * 40000 AND step * 40000 AND strpos(r.one, '2') = 0 AND
        octet_length(r.other) BETWEEN sure * 20000 AND step * 20000 AND strpos(r.other, '1') = 0) IS NOT TRUE THEN
      RETURN false;
    END IF;
  END LOOP;
  RETURN true;
END $$;

-- Each row queues eight events.  A sequence counts those that fire.
CREATE UNLOGGED TABLE queued (n int);
CREATE UNLOGGED SEQUENCE fired;
CREATE FUNCTION count_event() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN IF nextval('fired') < 0 THEN NULL; END IF; RETURN NULL; END $$;
DO $$ BEGIN FOR i IN 1..8 LOOP
  EXECUTE format('CREATE CONSTRAINT TRIGGER t%s AFTER INSERT ON queued INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION count_event()', i);
END LOOP; END $$;
CREATE FUNCTION all_events_fire() RETURNS bool LANGUAGE plpgsql AS $$
DECLARE first bigint := nextval('fired');
BEGIN
  SET CONSTRAINTS ALL IMMEDIATE;
  RETURN currval('fired') - first = 8 * (SELECT count(*) FROM queued);
END $$;
CREATE FUNCTION trigger_queue() RETURNS bool LANGUAGE plpgsql AS $$
DECLARE ballast text[];
BEGIN
  TRUNCATE queued;

  -- Events are small and slow to fire, so something else takes most of the room.
  FOR i IN 1..16 LOOP ballast[i] := repeat('b', 50000); END LOOP;
  FOR step IN 1..8 LOOP
    BEGIN
      INSERT INTO queued SELECT generate_series(1, 500);
    EXCEPTION WHEN out_of_memory THEN RAISE NOTICE 'caught';
    END;
  END LOOP;
  RETURN all_events_fire();
END $$;
SQL

my $sorted = "SELECT n FROM (SELECT generate_series(30000, 1, -1) AS n, repeat('s', 20) AS pad OFFSET 0) s ORDER BY n, pad";
my $hashed = 'WITH RECURSIVE r(n) AS (SELECT 1 UNION SELECT n + 1 FROM r WHERE n < 30000) SELECT n FROM r';

# These return an outcome: "done", "caught" or "refused".
sub run_catching
{
	my ($session, $call) = @_;
	my $result = $session->simple("SELECT $call");
	my $caught = grep { $_ eq 'NOTICE: caught' } @{ $result->{notices} };

	push @surprises, grep { $_ ne 'NOTICE: caught' } @{ $result->{notices} };
	return refusal($result) if $result->{sqlstate};
	push @surprises, "wrong answer from $call" if "@{ $result->{rows} }" ne 't';
	return $caught ? 'caught' : 'done';
}

sub refusal
{
	my ($result) = @_;

	push @surprises, "$result->{sqlstate} $result->{message}" if $result->{message} !~ /^out of memory: aset_alt/;
	return 'refused';
}

# A client does the same with savepoints.  Each step is a statement, and the
# rows that it must give if it succeeds.
sub run_with_savepoints
{
	my ($session, $begin, @steps) = @_;
	my $result = $session->simple("BEGIN; $begin; SAVEPOINT s");
	my $outcome = $result->{sqlstate} ? refusal($result) : 'done';

	for my $step ($outcome eq 'done' ? @steps : ())
	{
		my ($sql, $rows) = @$step;

		$result = $session->simple($sql);
		push @surprises, @{ $result->{notices} };
		if ($result->{sqlstate})
		{
			# A cursor that has failed refuses to run.
			refusal($result) unless $outcome eq 'caught' && $result->{sqlstate} eq '55000';
			$outcome = 'caught';
			$session->value('ROLLBACK TO s');
		}
		elsif ("@{ $result->{rows} }" ne $rows)
		{
			push @surprises, "wrong answer from $sql";
		}
	}
	$session->value('ROLLBACK');
	return $outcome;
}

my @fetches = map { [ "FETCH ABSOLUTE $_ FROM c", $_ ] } 10000, 20000, 30000;
my %catching = (
	'RETURN NEXT' => [ \&run_catching, 'tuple_store(false)' ],
	'RETURN QUERY' => [ \&run_catching, 'tuple_store(true)' ],
	'a transition table' => [ \&run_catching, 'transition_table()' ],
	'a sort under a cursor' => [ \&run_catching, "under_cursor(\$\$$sorted\$\$)" ],
	'a hash table under a cursor' => [ \&run_catching, "under_cursor(\$\$$hashed\$\$)" ],
	'an expanded array' => [ \&run_catching, 'expanded_array()' ],
	'an expanded record' => [ \&run_catching, 'expanded_record()' ],
	'the trigger queue' => [ \&run_catching, 'trigger_queue()' ],
	'a sort, with savepoints' => [ \&run_with_savepoints, "DECLARE c SCROLL CURSOR FOR $sorted", @fetches ],
	'a hash table, with savepoints' => [ \&run_with_savepoints, "DECLARE c CURSOR FOR $hashed", [ 'FETCH ABSOLUTE 29000 FROM c', 29000 ], $fetches[-1] ],
	'the trigger queue, with savepoints' => [
		\&run_with_savepoints, 'TRUNCATE queued; INSERT INTO queued VALUES (0)',
		[ 'INSERT INTO queued SELECT generate_series(1, 9000)', '' ], [ 'INSERT INTO queued VALUES (0)', '' ],
		[ 'SELECT all_events_fire()', 't' ] ]);

@surprises = ();
my %seen;
for my $round ([qw(alt statement_limit)], [qw(stock statement_limit)], [qw(alt backend_limit)])
{
	my ($kind, $limit) = @$round;
	my $s = session($node, "SET aset_alt.allocator = $kind", 'SET max_parallel_workers_per_gather = 0');
	my $run = sub { my ($runner, @arguments) = @{ $catching{ $_[0] } }; $runner->($s, @arguments) };

	is(join(', ', grep { $run->($_) ne 'done' } sort keys %catching), '', "$kind: with no limit, nothing is caught");
	my $base_kb = $limit eq 'backend_limit' ? $s->value('SELECT current_bytes / 1024 FROM aset_alt.status()') + 256 : 1024;

	# Each goes on up to the first limit that it fits in.
	for my $name (sort keys %catching)
	{
		my $outcome = '';

		for (my $kb = 0; $kb <= 8000 && $outcome ne 'done'; $kb += 4 * $step_kb)
		{
			$s->value("SET aset_alt.$limit = " . ($base_kb + $kb));
			$outcome = $run->($name);
			$seen{$name}{$outcome}++;
		}
		is($outcome, 'done', "$kind, $limit: $name fits in the end");
	}
	$s->value("RESET aset_alt.$limit");
	is($s->value('SELECT problem FROM aset_alt.verify()'), '', 'the contexts are sound');
}
for my $name (sort keys %catching)
{
	note "$name: ", join ', ', map { "$seen{$name}{$_} $_" } sort keys %{ $seen{$name} };
	cmp_ok(($seen{$name}{caught} // 0) + ($seen{$name}{refused} // 0), '>=', 2, "$name met the limit");
}
cmp_ok(scalar(grep { $_->{caught} } values %seen), '>=', 4, 'several kinds of work went on after a refusal');
is("@surprises", '', 'every answer was right, and no other error or warning came');

no_crash($node);
done_testing();
