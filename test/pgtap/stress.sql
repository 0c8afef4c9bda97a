-- stress(), benchmark(), run(), fail_sweep(), the profiler and the C interface.
SELECT plan(46);
SET client_min_messages = warning;
CREATE EXTENSION IF NOT EXISTS aset_alt_client;
SET search_path = public, aset_alt;

SELECT is(s::text, '(200000,0,)', 'stress() passes: ' || kind)
FROM unnest('{alt,classic,guard,stock,generation}'::text[]) kind, stress(1, 200000, kind) s;
SET aset_alt.pool_size = 0;
SELECT is(s::text, '(100000,0,)', 'also without the pool') FROM stress(2, 100000) s;
SET aset_alt.pool_size = '256kB';
SELECT is(s::text, '(100000,0,)', 'and with a tiny one') FROM stress(3, 100000) s;
RESET aset_alt.pool_size;

SELECT ok(bool_and(operations >= 100 AND ns_per_op > 0 AND bytes_per_byte BETWEEN 1 AND 20), 'benchmark() runs: ' || pattern)
FROM unnest('{small_reset,lifo,fifo,random_free,repalloc,large,contexts}'::text[]) pattern,
	unnest('{alt,classic,guard,stock,uncounted,malloc}'::text[]) kind, benchmark(pattern, kind, 100) GROUP BY pattern;
SELECT cmp_ok((benchmark('fifo', 'alt', 1)).bytes_per_byte, '<', (benchmark('fifo', 'stock', 1)).bytes_per_byte, 'alt holds less than stock');

SELECT is(r.rows, 1::bigint, 'run() uses the kind: ' || k)
FROM unnest('{alt,classic,guard,stock}'::text[]) k,
	run(format($$SELECT FROM contexts WHERE name = 'ExecutorState' AND kind = %L ORDER BY level LIMIT 1$$, k), k) r;
SELECT ok(rows = 3 AND time_ms > 0 AND peak_bytes BETWEEN 10000000 AND 10500000, 'and reports rows, time and peak')
FROM run('SELECT length(repeat(''x'', n + 9999997)) FROM generate_series(1, 3) n');
SELECT is(current_setting('aset_alt.allocator'), 'alt', 'the setting is left as it was');

SELECT is(client_broken_contract(kind), NULL, 'the server''s contracts hold in kind ' || kind) FROM generate_series(0, 3) kind;
SELECT client_remember('a value', 2) \gset
SELECT is(client_recall() || ' in ' || (SELECT kind FROM contexts WHERE name = 'client memory'), 'a value in classic', 'the C interface makes a context of a kind');
SELECT throws_ok($$SELECT client_remember('', 4)$$, '22023', NULL, 'and rejects an unknown one');

CREATE FUNCTION pg_temp.spi_value(kind text) RETURNS text LANGUAGE sql SET aset_alt.allocator = alt
AS $$ SELECT set_config('aset_alt.allocator', kind, true); SELECT client_spi_value('SELECT repeat(''v'', 5000)') $$;
SELECT is(pg_temp.spi_value(kind), repeat('v', 5000), 'a value from SPI_palloc() outlives SPI_finish(): ' || kind)
FROM unnest('{alt,classic,guard,stock}'::text[]) kind;

-- fail_sweep.  It would take caches that the test mode has shed, and that come back, for leaks.
SET aset_alt.debug_pressure = 0;
CREATE TEMP TABLE leaky AS SELECT * FROM fail_sweep('SELECT client_error_path(true)');
SELECT results_eq('SELECT function, size, outcome, sqlstate FROM leaky WHERE leaked_bytes BETWEEN 4000 AND 4200',
	$$VALUES ('client_error_path', 77::bigint, 'out of memory', '53200')$$, 'fail_sweep() finds a leak on an error path');
SELECT is((SELECT (min(point), max(point) - count(*))::text FROM leaky), '(1,0)', 'having failed each allocation in turn');
SELECT ok(bool_or(function = 'client_error_path') AND max(leaked_bytes) < 1000, 'and none where there is none')
FROM fail_sweep('SELECT client_error_path(false)');
RESET aset_alt.debug_pressure;
SELECT is((SELECT (array_agg(point))[1:3] FROM fail_sweep('SELECT 1', stride => 10)), '{1,11,21}', 'it can take strides');
CREATE TEMP TABLE target (a int PRIMARY KEY);
SELECT isnt_empty($$SELECT FROM fail_sweep('INSERT INTO target VALUES (1)')$$, 'it runs DML');
SELECT isnt_empty($$SELECT FROM fail_sweep('SELECT tree(''ErrorContext'')', 2)$$, 'and functions that make hash tables');
SELECT is_empty('TABLE target', 'and always rolls back');
\set retry '''DO $x$ BEGIN PERFORM repeat(''''a'''', 99); EXCEPTION WHEN out_of_memory THEN PERFORM 2; END $x$'''
SELECT ok(bool_or(outcome = 'succeeded'), 'a handler can survive one fault') FROM fail_sweep(:retry, 7);
SELECT ok(bool_and(outcome <> 'succeeded'), 'but not persistent failure') FROM fail_sweep(:retry, 7, persistent => true);

-- profile
SELECT client_leak(100, 10000) \gset
SELECT is_empty('SELECT FROM profile()', 'nothing is sampled until asked');
SET aset_alt.profile_interval = '32kB';
SELECT client_leak(200000, 100) a, client_churn(300, 200000) b, client_churn(600000, 100) c \gset
SELECT is((function, context, abs(live_bytes - 20e6) < 4e6, stack LIKE '%;PortalRun;%;client_leak')::text,
	'(client_leak,TopMemoryContext,t,t)', 'profile() ranks a leak first, and sizes it') FROM profile() LIMIT 1;
SELECT is((sum(live_bytes), abs(sum(total_bytes) - 120e6) < 12e6)::text, '(0,t)', 'large and small chunks weigh alike, and freed ones are not live')
FROM profile() WHERE function = 'client_churn';
SELECT matches(profile_folded(), 'client_leak;\[TopMemoryContext\] \d{8}', 'it can be folded');
SELECT ok(profile_flamegraph() !~ 'client_churn' AND profile_flamegraph(live => false) ~ 'client_churn', 'and drawn');
SELECT profile_reset() \gset
SELECT cardinality(array_agg(md5(i::text))) FROM generate_series(1, 100000) i \gset
SELECT ok(sum(total_bytes) > 4e6 AND sum(live_bytes) < 1e6, 'a reset or delete ends the life of a sample') FROM profile();
RESET aset_alt.profile_interval;

SELECT * FROM finish();
