-- Autovacuum samples wide rows at a raised target, beside small queries. The table must get statistics.
-- conf: aset_alt.cluster_limit=200MB
-- conf: autovacuum=on
-- conf: autovacuum_naptime=1
-- conf: autovacuum_vacuum_cost_delay=0
-- conf: default_statistics_target=500
-- expect: ^t$
CREATE UNLOGGED TABLE app AS SELECT md5(i::text) AS h FROM generate_series(1, 100000) i;
ANALYZE app;
CREATE UNLOGGED TABLE wide (id int, doc jsonb) WITH (autovacuum_enabled = off);
INSERT INTO wide SELECT i, jsonb_build_object('id', i, 'text', repeat(md5(i::text), 56)) FROM generate_series(1, 150000) i;
-- work
ALTER TABLE wide SET (autovacuum_enabled = on);
SELECT 'SELECT FROM (SELECT array_agg(h) AS a FROM app) s WHERE cardinality(a) <> 100000', 'DO ''BEGIN PERFORM pg_sleep(0.1); END'''
FROM generate_series(1, 100) \gexec
SELECT count(*) > 0 FROM pg_stats WHERE tablename = 'wide';
