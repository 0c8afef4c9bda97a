-- A hash table above a Gather exists only once, so it may have the whole room and not just the leader's part.
-- conf: aset_alt.statement_limit=52MB
-- conf: max_parallel_workers_per_gather=4
-- conf: parallel_setup_cost=0
-- conf: parallel_tuple_cost=0
-- conf: enable_parallel_hash=off
CREATE UNLOGGED TABLE chains WITH (parallel_workers = 4) AS
  SELECT i AS child, i - 30000 AS parent, md5(i::text) AS label FROM generate_series(1, 300000) i;
ANALYZE chains;
-- work
WITH RECURSIVE r AS (SELECT child, label FROM chains WHERE abs(child) <= 10
  UNION ALL SELECT e.child, e.label FROM r JOIN chains e ON e.parent = r.child) SELECT count(label) FROM r;
