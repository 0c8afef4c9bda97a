-- A parallel plan that runs without workers has all of its room, and keeps a hash table of two thirds of it in one batch.
-- conf: aset_alt.statement_limit=54MB
-- conf: parallel_setup_cost=0
-- conf: parallel_tuple_cost=0
-- conf: enable_parallel_hash=off
-- conf: enable_mergejoin=off
CREATE UNLOGGED TABLE pairs AS SELECT i AS id, md5(i::text) AS label FROM generate_series(1, 450000) i;
ANALYZE pairs;
-- work
SET max_parallel_workers = 0;
SELECT count(*), max(a.label), max(b.label) FROM pairs a JOIN pairs b USING (id);
