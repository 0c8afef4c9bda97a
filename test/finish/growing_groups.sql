-- A hundred groups whose states outgrow the limit together are aggregated, since a sorted plan needs only 13 MB.
-- conf: aset_alt.cluster_limit=200MB
CREATE UNLOGGED TABLE lines AS SELECT i % 100 AS parent, i AS id, md5(i::text) AS body FROM generate_series(1, 700000) i;
ANALYZE lines;
-- work
SELECT count(*), sum(jsonb_array_length(doc))
FROM (SELECT parent, jsonb_agg(jsonb_build_object('id', id, 'body', body)) AS doc FROM lines GROUP BY parent) s;
-- They stay hashed, as on stock, so each keeps the order of its rows.
SELECT count(*), bool_and(ids = ARRAY(SELECT unnest(ids) ORDER BY 1))
FROM (SELECT array_agg(id) AS ids, jsonb_agg(jsonb_build_object('id', id, 'body', body)) AS doc FROM lines GROUP BY parent OFFSET 0) s
WHERE doc IS NOT NULL;
