-- A short tour of every kind of context, for .ci/valgrind.

CREATE EXTENSION aset_alt;
CREATE TABLE items AS SELECT i AS id, repeat(md5(i::text), i % 50) AS s FROM generate_series(1, 3000) i;
ALTER TABLE items ADD PRIMARY KEY (id);

DO $$
DECLARE
	kind text;
BEGIN
	FOREACH kind IN ARRAY '{alt, classic, guard}'::text[] LOOP
		ASSERT (aset_alt.stress(1, 5000, kind)).failures = 0;
		PERFORM aset_alt.run('SELECT * FROM items a JOIN items b USING (s) WHERE a.id < 500 ORDER BY 1', kind);
		PERFORM aset_alt.run('SELECT jsonb_agg(i), string_agg(s, s) FROM items i', kind);
		BEGIN
			PERFORM aset_alt.run('SELECT array_agg(s || 1 / (id - 2000)) FROM items', kind);
		EXCEPTION WHEN division_by_zero THEN
			NULL;
		END;
	END LOOP;
END $$;

BEGIN;
DECLARE held CURSOR WITH HOLD FOR SELECT * FROM items ORDER BY s;
FETCH 5 FROM held;
COMMIT;
FETCH 5 FROM held;

SELECT aset_alt.create_context('built');
SELECT aset_alt.read_chunk(aset_alt.realloc(aset_alt.alloc('built', n), 3 * n)) FROM generate_series(0, 20000, 997) n;
SELECT * FROM aset_alt.chunks('built');
SELECT aset_alt.tree();
SELECT aset_alt.trim();
DO $$ BEGIN ASSERT NOT EXISTS (SELECT FROM aset_alt.verify()); END $$;
