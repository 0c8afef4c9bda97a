-- A hash table of 28 MB that fits stays in one batch, so that a recursive query does not build it again at each level.
-- conf: aset_alt.statement_limit=64MB
-- conf: max_parallel_workers_per_gather=0
CREATE UNLOGGED TABLE chains AS SELECT i AS child, i - 3000 AS parent, md5(i::text) AS label FROM generate_series(1, 300000) i;
ANALYZE chains;
CREATE FUNCTION descendants() RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN RETURN (
  WITH RECURSIVE r AS (SELECT child, label FROM chains WHERE abs(child) <= 10
    UNION ALL SELECT e.child, e.label FROM r JOIN chains e ON e.parent = r.child) SELECT count(label) FROM r); END $$;
-- work
SELECT descendants();
