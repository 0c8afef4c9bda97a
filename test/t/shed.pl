# What is shed, when, and that it all works afterwards.
use strict;
use warnings;

use AsetAlt;
use AsetAlt::Case;
use List::Util qw(max sum);
use Test::More;

my $node = start_node('main', 'plan_cache_mode = force_generic_plan', 'max_locks_per_transaction = 256',
	'max_parallel_workers_per_gather = 0');
my $admin = session($node, <<'SQL');
CREATE TABLE parts (k int);
DO $$ BEGIN
	FOR i IN 1..50 LOOP EXECUTE format('CREATE TABLE parts%s () INHERITS (parts)', i); END LOOP;
	FOR i IN 1..300 LOOP
		EXECUTE format('CREATE FUNCTION f%s(n int) RETURNS bigint LANGUAGE plpgsql AS %L', i,
			format('BEGIN n := n + 0; RETURN (SELECT count(*) + %s FROM parts WHERE k <> n); END', i));
	END LOOP;
END $$;
INSERT INTO parts SELECT generate_series(1, 10);
CREATE FUNCTION planned() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'planned'; RETURN 1; END $$;
SQL
my @shedding = ('SET aset_alt.spill = on', "SET aset_alt.backend_limit = '12MB'");

sub counter { return $admin->value("SELECT $_[0] FROM aset_alt.cluster"); }
sub held { return $_[0]->value('SELECT current_bytes FROM aset_alt.status()'); }
sub call_each { my ($s, $count) = @_; return sum(map { $s->value("SELECT f$_(1)") } 1 .. $count); }
sub total_of { return sum(map { 9 + $_ } 1 .. $_[0]); }

my $s = session($node, @shedding);
call_each($s, 20) for 1 .. 3;
is(counter('sheds'), 0, 'a session that fits sheds nothing');

# Its plan is the oldest, but it is used all the time.
$s->value('PREPARE hot AS SELECT planned()');
$s->value('PREPARE cold AS SELECT planned()');
my %plannings;
for my $i (1 .. 300)
{
	$plannings{$_} += @{ $s->simple("EXECUTE $_")->{notices} } for 'hot', $i % 299 == 1 ? 'cold' : ();
	$s->parse("p$i", "SELECT count(*) + $i FROM parts WHERE k <> 1");
	$s->value("EXECUTE p$i");
}
cmp_ok(counter('sheds'), '>', 0, 'one that does not fit sheds');
cmp_ok(counter('shed_bytes'), '>', 10 * $MB, 'and the view tells how much');
is("@plannings{qw(hot cold)}", '1 2', 'the plan that was used least recently goes, and the other stays');
$s->send_raw((map { ("B\0p$_\0" . "\0" x 6, 'E' . "\0" x 5) } 1 .. 300), 'S');
is(sum(@{ $s->receive->{rows} }), total_of(300), "a driver's statements still run, in one pipeline");

# Shedding in the middle of things.
$s = session($node, @shedding, <<'SQL');
CREATE FUNCTION nested(depth int) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE total bigint := 0; one bigint; r record;
BEGIN
	FOR r IN SELECT k FROM parts WHERE k <= 2 LOOP
		FOR i IN 1..150 LOOP EXECUTE format('SELECT f%s(1)', i) INTO one; total := total + one; END LOOP;
	END LOOP;
	RETURN total + CASE WHEN depth > 0 THEN nested(depth - 1) ELSE 0 END;
END $$;
CREATE FUNCTION folded() RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RETURN nested(0); END $$;
CREATE FUNCTION folds() RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN RETURN folded() + 0; END $$;
CREATE FUNCTION opened() RETURNS refcursor LANGUAGE plpgsql AS $$
DECLARE c refcursor := 'c'; BEGIN OPEN c FOR SELECT k FROM parts ORDER BY k; RETURN c; END $$;
CREATE FUNCTION in_sql(n int) RETURNS bigint LANGUAGE sql AS 'SELECT 1; SELECT nested(0) + count(*) FROM parts WHERE k < n';
CREATE TABLE parent (k int PRIMARY KEY);
CREATE TABLE child (k int REFERENCES parent);
INSERT INTO parent VALUES (1);
PREPARE folding AS SELECT folded();
SQL
my $twice = 2 * total_of(150);
is($s->value('SELECT nested(1)'), 2 * $twice, 'while functions and their cursors are running');
is($s->value($_), $twice, "while a saved statement is being planned: $_") for ('EXECUTE folding', 'SELECT folds()') x 2;
is("@{ $s->extended('SELECT folded()')->{rows} }", $twice, 'also for a Bind message');
is($s->value('SELECT in_sql(1) + in_sql(2)'), 2 * $twice + 1, 'inside an SQL function');
$s->value($_) for 'BEGIN', 'SELECT opened()', 'FETCH c', 'INSERT INTO child VALUES (1)', 'CREATE TABLE fresh AS SELECT 7', 'SELECT nested(0)';
is($s->value('FETCH c; TABLE fresh'), "2\n7", 'with an open cursor and a new table');
is($s->simple('INSERT INTO child VALUES (2)')->{sqlstate}, '23503', "a foreign key's plan is made again");
$s->value('ROLLBACK');

# A cascade runs its plan again from inside, after a shed.
$s->value(<<'SQL');
CREATE TABLE owner (k int PRIMARY KEY);
CREATE TABLE owned (k int REFERENCES owner ON DELETE CASCADE);
INSERT INTO owner VALUES (1), (2);
INSERT INTO owned VALUES (1), (2);
CREATE FUNCTION delete_next() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN PERFORM nested(0); DELETE FROM owner WHERE k = OLD.k + 1; RETURN OLD; END $$;
CREATE TRIGGER delete_next BEFORE DELETE ON owned FOR EACH ROW EXECUTE FUNCTION delete_next();
SQL
is($s->value('SET plan_cache_mode = auto; DELETE FROM owner WHERE k = 1; SELECT count(*) FROM owned'), 0, "a foreign key's running plan stays");

for my $growth ("client_grow(1, 7 * $MB)", q{cardinality(array_agg(repeat('x', 1000))) FROM generate_series(1, 5000)}, 'client_grow(6000, 1000)', 'client_hoard(1, piece => 12000000)')
{
	$s = session($node, 'SET aset_alt.count_all = on', 'SET aset_alt.spill = on', "SET aset_alt.backend_limit = '20MB'");
	for (my $i = 1; held($s) < 16 * $MB; $i++) { $s->value("SELECT f$i(1)"); }
	is($s->simple("SELECT $growth")->{message}, '', "caches make room for $growth");
}
is_refused($s->simple("SELECT client_grow(30, $MB)"), 'backend_limit', 'what cannot fit is still refused');

# trim() frees plans and functions, whatever the settings.
for my $trim ('SELECT aset_alt.trim()', 'DO $$ BEGIN PERFORM aset_alt.trim(); END $$')
{
	$s = session($node);
	call_each($s, 300);
	my $before = rss_anon($s->pid);
	$s->value($trim);
	cmp_ok(held($s), '<', 4 * $MB, "$trim frees plans");
	cmp_ok(rss_anon($s->pid), '<', $before / 2, 'and the kernel gets the memory');
	is(call_each($s, 300), total_of(300), 'the functions still run');
}
for my $discard ('DISCARD ALL', 'DISCARD PLANS')
{
	$s = AsetAlt::Session->new($node, options => '-c aset_alt.backend_limit=8MB');
	my $next = 1;
	$next++ until $next > 300 || $s->simple("SELECT f$next(1)")->{sqlstate};
	cmp_ok($next, '<', 300, 'without spill a session with many functions comes to backend_limit');
	$s->value($discard);
	cmp_ok(held($s), '<', 3 * $MB, "$discard then frees them");
}

# The caller keeps its pointer to a function that is freed, and then fails to compile: it finds a shell type.
$s = session($node, <<'SQL');
CREATE SCHEMA apart;
CREATE TYPE apart.int4;
CREATE FUNCTION needs_path(n int) RETURNS int LANGUAGE plpgsql AS $$ DECLARE m int4; BEGIN RETURN n; END $$;
CREATE FUNCTION tries(n int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN needs_path(n); END $$;
SQL
$s->value($_) for 'BEGIN', 'SELECT tries(1)', 'SELECT aset_alt.trim()', 'SAVEPOINT s';
for (1 .. 2)
{
	is($s->simple('SET LOCAL search_path = public, apart, pg_catalog; SELECT tries(1)')->{sqlstate}, '42704', 'a function that was freed is compiled anew');
	$s->value('ROLLBACK TO s');
}
is($s->value('SELECT tries(5)'), 5, 'and works once it can be');

# A function is freed with the plans of all its expressions, wherever they are.
$s = session($node, <<'SQL', 'SELECT count(*) FROM everywhere(3)');
CREATE PROCEDURE nothing(n int) LANGUAGE plpgsql AS 'BEGIN END';
CREATE FUNCTION never_called() RETURNS void LANGUAGE plpgsql AS 'BEGIN END';
CREATE FUNCTION everywhere(n int) RETURNS SETOF int LANGUAGE plpgsql AS $$
DECLARE v int := n + 1; r record := ROW(n); c CURSOR (a int) FOR SELECT a; d refcursor;
BEGIN
	v := v + 1;
	FOR i IN n - 2..n + 0 BY n / n LOOP
		IF i = 1 THEN PERFORM 1; ELSIF i = 2 THEN PERFORM 2; ELSE PERFORM 3; END IF;
		CASE i + 0 WHEN 1 THEN PERFORM 4; ELSE PERFORM 5; END CASE;
	END LOOP;
	LOOP EXIT WHEN v > 0; END LOOP;
	WHILE v < 6 LOOP SELECT 6 INTO v; END LOOP;
	FOR r IN SELECT 1 LOOP PERFORM 6; END LOOP;
	FOR r IN c(n + 1) LOOP PERFORM 7; END LOOP;
	FOR r IN EXECUTE 'SELECT $1' USING n + 1 LOOP PERFORM 8; END LOOP;
	FOREACH v IN ARRAY ARRAY[n] LOOP RETURN NEXT v + 1; END LOOP;
	RETURN QUERY SELECT 1;
	RETURN QUERY EXECUTE 'SELECT $1' USING n + 1;
	EXECUTE 'SELECT $1' USING n + 1;
	OPEN c(n + 1); MOVE FORWARD n + 1 IN c; CLOSE c;
	OPEN d FOR SELECT 1; CLOSE d;
	OPEN d FOR EXECUTE 'SELECT $1' USING n + 1; CLOSE d;
	CALL nothing(n);
	BEGIN RAISE '%', n + 1 USING HINT = n + 1; EXCEPTION WHEN OTHERS THEN GET DIAGNOSTICS v = ROW_COUNT; PERFORM 9; END;
	BEGIN ASSERT n < 0, n + 1; EXCEPTION WHEN assert_failure THEN NULL; END;
END $$;
SQL
my $remains = "SELECT count(*) FROM aset_alt.contexts WHERE name IN ('CachedPlanSource', 'SPI Plan', 'PL/pgSQL function')";
cmp_ok($s->value($remains), '>', 80, 'a function has an expression in every place');
$s->value('SELECT aset_alt.trim()');
is($s->value($remains), 0, 'and trim() leaves none of their plans');
is($s->value('SELECT sum(n) FROM everywhere(3) n'), 9, 'it is compiled again');

# The test mode sheds with no limit set.
$s = session($node, 'SET aset_alt.spill = on', 'PREPARE direct AS SELECT count(*) FROM parts');
is($s->value("SELECT client_get_plan('direct'); SELECT client_get_plan('direct')"), "1\n1", 'a plan is kept');
$s->value('SET aset_alt.debug_pressure = 1000');
is($s->value("SELECT client_get_plan('direct')"), 2, 'until the test mode sheds it');
$s->value('SELECT count(*) FROM (SELECT md5(i::text) FROM generate_series(1, 30000) i ORDER BY 1 OFFSET 0) s');
cmp_ok($s->value('SELECT spilled_bytes FROM aset_alt.last_statement()'), '>', 0, 'which also makes a small sort spill');

# The first check after set_config() is in the wait for a child table, halfway through the plan's tables.
$s->value('RESET aset_alt.debug_pressure');
my $generation = $s->value("SELECT client_get_plan('direct')");
$admin->value('BEGIN; LOCK parts25');
$s->send_simple("SELECT set_config('aset_alt.debug_pressure', '1000', true), client_get_plan('direct')");
wait_until_blocked($admin, $s);
$admin->value('COMMIT');
is("@{ $s->receive->{rows} }", "1000|$generation", 'no plan is shed while an extension is inside the plan cache');
undef $s;

# Idle sessions make room under cluster_limit.
$admin->value(<<"SQL") for 0 .. 3;
DO \$\$ BEGIN FOR i IN 1..500 LOOP
	EXECUTE format('CREATE TABLE t%s (id int PRIMARY KEY, a int, b text, c int, d int, e int)', $_ * 500 + i);
END LOOP; END \$\$
SQL
$admin = session($node, "ALTER SYSTEM SET aset_alt.cluster_limit = '200MB'", 'ALTER SYSTEM SET aset_alt.spill = on', 'SELECT pg_reload_conf()');
eventually(sub { $admin->value('SHOW aset_alt.spill') eq 'on' }, 'the cluster has a limit');
wait_until_alone($admin);

my $small = session($node);
call_each($small, 20);
my $small_before = held($small);
my @pool = map { session($node) } 1 .. 24;
my ($peak, @errors) = (0);
for my $reader (@pool)
{
	for my $batch (0 .. 3)
	{
		push @errors, $reader->simple(join ';', map { 'SELECT * FROM t' . ($batch * 500 + $_) } 1 .. 500)->{message} || ();
		$peak = max($peak, sum(map { rss_anon($_->pid) } @pool));
	}
}
note sprintf 'the readers took at most %.0f MB', $peak / $MB;
is("@errors", '', '24 sessions read 2,000 tables each');
cmp_ok($peak, '<=', 220 * $MB, 'within 110% of the limit');
cmp_ok(held($small), '>', 0.9 * $small_before, 'the largest were asked, and a small one was not');
cmp_ok(counter('current_bytes'), '>', 100 * $MB, 'nor did they shed more than was needed');
is($admin->simple("SELECT client_grow(40000, 1000)")->{message}, '', 'a statement of 40 MB then succeeds');

my $idle = session($node, (map { "SELECT * FROM t$_" } 1 .. 2000), 'BEGIN');
my $before = rss_anon($idle->pid);
is($admin->simple("SELECT client_grow(1, 90 * $MB)")->{message}, '', 'so does one request that needs most of their memory');
eventually(sub { rss_anon($idle->pid) < $before * 0.7 }, 'which an idle session gives back, also in a transaction');
is($idle->value('SELECT count(*) FROM t1'), 0, 'and it goes on');
undef $idle;

# Describe walks a statement's query tree, and waits for a lock on the way.
my $describer = session($node, map { "SELECT * FROM t$_" } 1 .. 2000);
my $locker = session($node);
$describer->parse('joined', 'SELECT * FROM t1, t2, t3');
$locker->value('BEGIN; LOCK t1');
$describer->send_raw("DSjoined\0", 'S');
eventually(sub { $admin->value("SELECT wait_event_type FROM pg_stat_activity WHERE pid = " . $describer->pid) eq 'Lock' }, 'a Describe message waits');
$admin->simple("SELECT client_grow(1, 190 * $MB)");
cmp_ok($admin->value('SELECT current_bytes FROM aset_alt.backends WHERE pid = ' . $describer->pid), '>', 10 * $MB, 'and its session does not shed there');
$locker->value('COMMIT');
is($describer->receive->{message}, '', 'it is answered');
eventually(sub { held($describer) < 10 * $MB }, 'and then the session sheds');

no_crash($node);
done_testing();
