-- Real queries, with memory that outlives a statement, on each kind.
SET client_min_messages = warning;
CREATE EXTENSION IF NOT EXISTS aset_alt;
SELECT active FROM aset_alt.status();
CREATE TABLE numbers WITH (parallel_workers = 2) AS
SELECT i, md5(i::text) AS t FROM generate_series(1, 20000) i;

SET aset_alt.allocator = alt;
SELECT kind FROM aset_alt.contexts WHERE name = 'ExecutorState';

-- Cursors, while the setting changes under them.
BEGIN;
DECLARE plain SCROLL CURSOR FOR SELECT i FROM numbers ORDER BY t;
FETCH 2 FROM plain;
SET aset_alt.allocator = classic;
DECLARE held CURSOR WITH HOLD FOR SELECT i FROM numbers ORDER BY t DESC;
FETCH 1 FROM held;
SET LOCAL aset_alt.allocator = guard;
SELECT kind FROM aset_alt.contexts WHERE name = 'ExecutorState' ORDER BY kind;
SELECT kind FROM aset_alt.contexts WHERE name = 'MessageContext';
FETCH LAST FROM plain;
SET LOCAL aset_alt.allocator = stock;
FETCH FIRST FROM plain;
COMMIT;
FETCH 2 FROM held;
CLOSE held;

-- Errors and subtransactions.
CREATE FUNCTION survivors(n int) RETURNS int LANGUAGE plpgsql AS $$
DECLARE kept text[];
BEGIN
	FOR i IN 1..n LOOP
		BEGIN
			kept := kept || (repeat('x', i) || 1 / (i % 3));
		EXCEPTION WHEN division_by_zero THEN
			kept[1] := SQLERRM;
		END;
	END LOOP;
	RETURN cardinality(kept);
END $$;
SET aset_alt.allocator = alt;
BEGIN;
SAVEPOINT one;
SELECT sum(length(t) / (20000 - i)) FROM (SELECT * FROM numbers ORDER BY t) s;
ROLLBACK TO one;
SELECT survivors(300);
COMMIT;

-- Parallel workers follow the setting.
CREATE FUNCTION executor_kind(int) RETURNS text PARALLEL SAFE LANGUAGE sql
AS $$ SELECT string_agg(DISTINCT kind, ',') FROM aset_alt.contexts WHERE name = 'ExecutorState' $$;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET parallel_leader_participation = off;
EXPLAIN (COSTS OFF) SELECT executor_kind(i) FROM numbers WHERE i = 1;
SELECT executor_kind(i) FROM numbers WHERE i = 1;
SET aset_alt.allocator = classic;
SELECT executor_kind(i) FROM numbers WHERE i = 1;
SELECT count(*), min(a.t) FROM numbers a JOIN numbers b USING (t);

SELECT * FROM aset_alt.verify();
DROP FUNCTION survivors, executor_kind;
DROP TABLE numbers;
