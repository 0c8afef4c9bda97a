-- Groups gather values whose size the planner cannot know: an expression, and a compressed column.
-- conf: aset_alt.statement_limit=32MB
-- conf: max_parallel_workers_per_gather=0
CREATE UNLOGGED TABLE lines AS SELECT i % 100 AS parent, i AS id, md5(i::text) AS body FROM generate_series(1, 250000) i;
CREATE UNLOGGED TABLE docs AS SELECT i % 200 AS parent, repeat(md5(i::text), 400) AS body FROM generate_series(1, 4000) i;
ANALYZE;
-- work
SELECT count(*), sum(length(doc)) FROM (SELECT string_agg(repeat(body, 5), ',') AS doc FROM lines GROUP BY parent) s;
SELECT count(*), sum(length(doc)) FROM (SELECT string_agg(body, ',') AS doc FROM docs GROUP BY parent) s;
SELECT count(*), sum(length(doc::text))
FROM (SELECT json_agg(json_build_object('identifier', id, 'the_body', body, 'parent', parent)) AS doc FROM lines GROUP BY parent) s;
