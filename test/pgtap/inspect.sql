-- Views, pictures, the trace and EXPLAIN.
SELECT plan(42);
SET search_path = public, aset_alt;
SET aset_alt.count_all = off;

CREATE TEMP TABLE seen AS TABLE contexts;
SELECT results_eq('SELECT id, name, level, path FROM seen WHERE parent_id IS NULL', $$VALUES (1, 'TopMemoryContext', 1, '{1}'::int[])$$, 'there is one root');
SELECT is_empty('SELECT FROM seen c JOIN seen p ON p.id = c.parent_id WHERE c.path <> p.path || c.id OR c.level <> p.level + 1', 'paths and levels follow the parents');
SELECT is_empty('SELECT FROM seen c WHERE subtree_bytes <> (SELECT sum(total_bytes) FROM seen d WHERE c.id = ANY (d.path))', 'subtrees add up');
SELECT is((SELECT id FROM contexts WHERE name = 'CacheMemoryContext'), (SELECT id FROM seen WHERE name = 'CacheMemoryContext'), 'ids last');
SELECT cmp_ok(abs((SELECT current_bytes FROM status()) - (SELECT sum(total_bytes) FROM pg_backend_memory_contexts)), '<', 300000::numeric,
	'the account agrees with the server''s view');

SELECT count(alloc(create_context(k, kind => k), 100000)), count(free(alloc(k, 100))) FROM unnest('{alt,classic,guard,stock}'::text[]) k \gset
SELECT count(free(h)) FROM (SELECT alloc(k, i * 3) h, i FROM unnest('{alt,classic,guard,stock}'::text[]) k, generate_series(1, 400) i OFFSET 0) x WHERE i % 3 = 0 \gset
SELECT set_eq($$SELECT name, total_bytes, total_nblocks, free_bytes, free_chunks, used_bytes FROM contexts WHERE name = kind$$,
	$$SELECT name, total_bytes, total_nblocks, free_bytes, free_chunks, used_bytes FROM pg_backend_memory_contexts WHERE name ~ '^(alt|classic|guard|stock)$'$$,
	'pg_backend_memory_contexts has the same figures');
SELECT is((SELECT (count(*), sum(size), sum(size - used) + (SELECT coalesce(sum(bytes), 0) FROM freelists(id)),
		count(*) FILTER (WHERE keeper), count(*) FILTER (WHERE active), count(*) FILTER (WHERE dedicated))::text FROM blocks(id)),
	(total_nblocks, total_bytes, free_bytes, 1, 1, 1)::text, name || ': blocks and free lists add up')
FROM contexts WHERE name = kind;
SELECT is((SELECT (count(*) FILTER (WHERE live), count(chunk))::text FROM chunks(name)), '(268,268)', name || ': each live chunk has its handle')
FROM contexts WHERE name = kind;
SELECT count(free(chunk)) FROM unnest('{alt,classic,guard,stock}'::text[]) k, chunks(k) WHERE live \gset
SELECT is_empty($$SELECT FROM unnest('{alt,classic,guard,stock}'::text[]) k, chunks(k) WHERE live$$, 'and then none is live');
SELECT aset_alt.trim() \gset
SELECT cmp_ok(total_nblocks, '<=', 3::bigint, name || ': trim() releases wholly free blocks') FROM contexts WHERE name = kind AND kind <> 'guard';
SELECT isnt_empty(format('SELECT FROM chunks(%L) WHERE live', name), name || ' can be read while it is in use')
FROM unnest('{ExecutorState,TopMemoryContext,CacheMemoryContext,MessageContext}'::text[]) name;
SELECT cmp_ok((SELECT count(DISTINCT size) FROM (SELECT count(alloc('alt', s)) FROM generate_series(1025, 2048, 16) s) x,
	chunks(CASE WHEN x.count > 0 THEN 'alt' END) WHERE live), '>=', 4::bigint, 'alt has four classes to a doubling');

-- Pictures
SELECT count(create_context('leaf ' || i, 'alt')) FROM generate_series(1, 50) i \gset
SELECT matches((SELECT string_agg(t, E'\n') FROM tree('alt') t), E'\nalt +alt .* #{10}\n  leaf # \\(x50\\) +alt +400 kB +400 kB #+$', 'tree() folds like-named siblings');
SELECT cmp_ok((SELECT max(length(t)) FROM tree() t), '<=', 98, 'and fits 100 columns');
SELECT create_context(E'<script>&"é\x01;\n]]>', init_block => 4194304) \gset
SELECT is_empty($$SELECT l FROM regexp_split_to_table(folded(), E'\n') l WHERE l !~ '^TopMemoryContext(;[^;]+)* \d+$'$$, 'folded() gives a stack and a number on each line');
SELECT cmp_ok(abs((SELECT sum(substring(l FROM '\d+$')::bigint) FROM regexp_split_to_table(folded(), E'\n') l WHERE l !~ 'outside contexts')
	- (SELECT current_bytes FROM status())), '<', 300000::numeric, 'and those of contexts add up');
SELECT ok(strpos(f, '&lt;script&gt;&amp;&#34;&#233; ; ]]&gt;') > 0 AND strpos(f, '<script') = 0 AND f ~ '^<svg [ -~\n]*</svg>$',
	'flamegraph() keeps names as text') FROM flamegraph() f;

-- Portals, whose rows the test mode would send to disk
SET aset_alt.debug_pressure = 0;
BEGIN;
DECLARE small CURSOR FOR SELECT 1;
DECLARE sorted CURSOR WITH HOLD FOR SELECT md5(i::text) FROM generate_series(1, 20000) i ORDER BY 1;
MOVE 1 IN sorted;
SELECT results_eq('SELECT name, total_bytes > 1000000, held_bytes FROM portals WHERE name ~ ''^s'' ORDER BY 1',
	$$VALUES ('small' COLLATE "default", false, 0::bigint), ('sorted', true, 0)$$, 'portals has each cursor''s memory');
COMMIT;
SELECT ok((SELECT held_bytes > 1000000 AND total_bytes < held_bytes + 100000 FROM portals), 'and the rows of a held one');
RESET aset_alt.debug_pressure;

-- Trace
SELECT is_empty('SELECT FROM events()', 'nothing is traced until asked');
SET aset_alt.trace = on;
SELECT create_context('traced', 'alt') a, alloc('traced', 1) b, reset('traced') c, set_parent('traced', 'stock') d, delete_context('traced') e \gset
SELECT results_eq($$SELECT event, parent FROM events() WHERE name = 'traced' ORDER BY number$$,
	$$VALUES ('create', 'alt'), ('reset', 'alt'), ('delete', 'stock')$$, 'events() has a context''s life');
SELECT set_has($$SELECT event, parent FROM events() WHERE name = 'ExecutorState'$$,
	$$VALUES ('create', 'PortalContext'), ('delete', 'PortalContext')$$, 'also for the server''s own');
SELECT count(md5(i::text)) FROM generate_series(1, 10000) i \gset
RESET aset_alt.trace;
SELECT is((SELECT (count(*), max(number) - min(number), min(number) > 1)::text FROM events()), '(4096,4095,t)', 'the ring keeps the latest');

-- EXPLAIN
SET client_min_messages = warning;
CREATE FUNCTION pg_temp.explain(options text, statement text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE line text; whole text;
BEGIN
	FOR line IN EXECUTE format('EXPLAIN (%s) %s', options, statement) LOOP whole := concat_ws(E'\n', whole, line); END LOOP;
	RETURN whole;
END $$;
PREPARE big AS SELECT length(repeat('x', n)) FROM generate_series(20971520, 20971520) n;
SELECT doesnt_match(pg_temp.explain('ANALYZE', 'SELECT 1'), 'Peak', 'EXPLAIN is unchanged until asked');
SET aset_alt.explain = on;
SELECT doesnt_match(pg_temp.explain('ANALYZE off', 'SELECT 1'), 'Peak', 'and without ANALYZE');
SELECT matches(pg_temp.explain('ANALYZE, FORMAT ' || format, 'EXECUTE big'), pattern, 'Peak Memory in ' || format)
FROM (VALUES ('text', '\nPeak Memory: 20\d{3} kB$'), ('yaml', '\n  Peak Memory: 20\d{3}$'),
	('xml', '<Peak-Memory>20\d{3}</Peak-Memory>\s*</Query>\s*</explain>$')) v (format, pattern);
SELECT is((pg_temp.explain('ANALYZE, FORMAT json', 'EXECUTE big')::jsonb -> 0 -> 'Peak Memory')::int / 1024, 20, 'Peak Memory in json');
SELECT ok(pg_temp.explain('ANALYZE, FORMAT json', 'CREATE TEMP TABLE IF NOT EXISTS seen AS SELECT 1')::jsonb IS NOT NULL, 'a command without a plan stays valid');

CREATE TEMP TABLE ruled (a int);
CREATE RULE tell AS ON INSERT TO ruled DO ALSO NOTIFY told;
SELECT matches(pg_temp.explain('ANALYZE, FORMAT yaml', 'INSERT INTO ruled VALUES (1)'), '\n- "Notify"$', 'also after one that has a plan');

SELECT * FROM finish();
