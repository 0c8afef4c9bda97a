-- Groups whose states outgrow the limit together are aggregated, although they are far fewer and larger than the planner thinks.
-- conf: aset_alt.statement_limit=100MB
CREATE UNLOGGED TABLE lines AS SELECT i % 3000 AS parent, i AS id, md5(i::text) AS body FROM generate_series(1, 300000) i;
CREATE UNLOGGED TABLE parents AS SELECT i AS parent, i % 20 AS kind FROM generate_series(0, 2999) i;
CREATE UNLOGGED TABLE pages AS SELECT i % 3000 AS parent, repeat(md5(i::text), 25) AS body FROM generate_series(1, 120000) i;
ANALYZE lines, parents, pages;
-- work
SELECT count(*), sum(jsonb_array_length(doc))
FROM (SELECT jsonb_agg(jsonb_build_object('id', id, 'body', body)) AS doc FROM lines GROUP BY parent % 20) s;
SELECT count(*), sum(jsonb_array_length(doc))
FROM (SELECT jsonb_agg(jsonb_build_object('id', id, 'body', body)) AS doc FROM lines JOIN parents USING (parent) GROUP BY (parent + kind) % 20) s;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SELECT count(*), sum(length(doc)) FROM (SELECT string_agg(body, ',') AS doc FROM pages GROUP BY parent % 20) s;
