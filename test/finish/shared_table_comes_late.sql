-- A shared hash table is sized by the room that is left when it is made, not when its plan began.
-- conf: aset_alt.statement_limit=80MB
-- conf: parallel_setup_cost=0
-- conf: parallel_tuple_cost=0
-- conf: enable_mergejoin=off
CREATE UNLOGGED TABLE t AS SELECT i, md5(i::text) m, repeat(md5(i::text), 6) w FROM generate_series(1, 400000) i;
ANALYZE t;
-- work
WITH x AS MATERIALIZED (SELECT w FROM t WHERE i <= 145000 AND random() < 2)
SELECT (SELECT count(w) FROM x), (SELECT count(a.w) + count(b.w) FROM t a JOIN t b USING (i) WHERE a.i * 0 = 0 AND b.i * 0 = 0);
