-- A sort leaves half of the limit to a window function that collects its rows.
-- conf: aset_alt.statement_limit=48MB
-- conf: max_parallel_workers_per_gather=0
CREATE UNLOGGED TABLE t AS SELECT i, md5(i::text) m, repeat(md5(i::text), 6) w FROM generate_series(1, 150000) i;
ANALYZE t;
-- work
SELECT length(string_agg(m || left(w, 16), '') FILTER (WHERE w > '') OVER ()) FROM (SELECT m, w FROM t ORDER BY m OFFSET 0) s LIMIT 1;
