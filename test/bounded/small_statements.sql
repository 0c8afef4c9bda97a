-- A driver sets a savepoint before each statement and releases none.
-- conf: aset_alt.cluster_limit=100MB
-- expect: 53200.*cluster_limit
CREATE UNLOGGED TABLE seen (i int);
-- work
BEGIN;
SELECT 'SAVEPOINT auto', 'SELECT FROM seen' FROM generate_series(1, 30000) \gexec
COMMIT;
