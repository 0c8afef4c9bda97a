-- One pass of a soak session.  A cancel may strike any statement, so none
-- depends on the one before it, except inside a transaction block.

SELECT s FROM items WHERE id = 77;
UPDATE items SET s = s WHERE id = pg_backend_pid() % 100000;
SELECT count(*) FROM (SELECT * FROM items ORDER BY s COLLATE "C" OFFSET 0) x;
SELECT pg_column_size(jsonb_agg(i)) FROM items i WHERE id < 30000;

BEGIN;
SET LOCAL parallel_setup_cost = 0;
SET LOCAL min_parallel_table_scan_size = 0;
SELECT count(*) FROM items a JOIN items b USING (id);
ROLLBACK;

BEGIN;
SET LOCAL aset_alt.statement_limit = '8MB';
SELECT array_agg(i) IS NULL FROM items i;
ROLLBACK;

BEGIN;
SET LOCAL aset_alt.backend_limit = '40MB';
SELECT string_agg(repeat(s, 20), '') IS NULL FROM items;
ROLLBACK;

BEGIN;
SET LOCAL statement_timeout = '20ms';
WITH RECURSIVE r(n) AS (SELECT 1 UNION SELECT n + 1 FROM r) SELECT count(*) FROM r;
ROLLBACK;

BEGIN;
SET LOCAL aset_alt.allocator = classic;
DECLARE c SCROLL CURSOR FOR SELECT * FROM items ORDER BY -id;
FETCH 10 FROM c;
SET LOCAL aset_alt.allocator = guard;
SELECT count(DISTINCT s) FROM items WHERE id < 2000;
FETCH BACKWARD 5 FROM c;
ROLLBACK;

DO $$
BEGIN
	IF NOT EXISTS (SELECT FROM aset_alt.contexts WHERE name = 'soak') THEN
		PERFORM aset_alt.create_context('soak');
	END IF;
	PERFORM aset_alt.reset('soak');
	PERFORM aset_alt.create_context('soak child', 'soak');
	FOR i IN 1..300 LOOP
		BEGIN
			PERFORM aset_alt.alloc('soak child', i * 37), 1 / (i % 3);
		EXCEPTION WHEN division_by_zero THEN
			NULL;
		END;
	END LOOP;
	ASSERT NOT EXISTS (SELECT FROM aset_alt.verify());
END $$;
