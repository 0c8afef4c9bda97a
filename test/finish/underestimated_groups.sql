-- Groups that collect rows are aggregated, although the planner expects a two-hundredth of their input.
-- conf: aset_alt.statement_limit=32MB
-- conf: max_parallel_workers_per_gather=0
CREATE UNLOGGED TABLE t AS SELECT i, i % 20000 AS k, md5(i::text) AS s FROM generate_series(1, 200000) i;
ANALYZE t;
-- work
SELECT count(*), sum(length(v)) FROM (SELECT string_agg(repeat(s, 10), ',') AS v FROM t WHERE i % 1 = 0 GROUP BY k) z;
SELECT count(*), sum(jsonb_array_length(v)) FROM (SELECT jsonb_agg(jsonb_build_object('i', i, 's', s)) AS v FROM t WHERE i % 1 = 0 GROUP BY k) z;
