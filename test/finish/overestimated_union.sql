-- A recursive UNION of 100 rows finishes, although a table of the estimated size would not fit.
-- conf: aset_alt.statement_limit=64MB
-- conf: max_parallel_workers_per_gather=0
CREATE UNLOGGED TABLE links AS SELECT i AS child, i - 30000 AS parent FROM generate_series(1, 300000) i;
ANALYZE links;
-- work
WITH RECURSIVE r AS (SELECT child FROM links WHERE abs(child) <= 10 UNION SELECT e.child FROM r JOIN links e ON e.parent = r.child)
SELECT count(*) FROM r;
