-- An EXISTS whose hash table cannot fit is answered from its index.
-- conf: aset_alt.statement_limit=64MB
-- conf: max_parallel_workers_per_gather=0
CREATE UNLOGGED TABLE t AS SELECT i AS id, i % 7 AS k FROM generate_series(1, 2000000) i;
CREATE INDEX ON t (id);
ANALYZE t;
-- work
SELECT count(*) FROM t a WHERE a.k = 0 OR EXISTS (SELECT FROM t b WHERE b.id = a.id + 5);
