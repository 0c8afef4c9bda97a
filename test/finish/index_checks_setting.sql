-- An index build that fits succeeds, although its method compares its need with maintenance_work_mem.
-- The build needs 65 MB, which is more than the default setting allows on stock.
-- needs: vector
-- conf: maintenance_work_mem=1GB
-- conf: aset_alt.cluster_limit=150MB
CREATE EXTENSION vector;
CREATE UNLOGGED TABLE docs AS
SELECT (ARRAY[sin(i), cos(i)]::real[] || array_fill(0::real, ARRAY[1534]))::vector(1536) AS e FROM generate_series(1, 10000) i;
-- work
CREATE INDEX ON docs USING ivfflat (e vector_l2_ops) WITH (lists = 100);
