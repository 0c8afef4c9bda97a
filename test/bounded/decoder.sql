-- A walsender's plug-in (Debian's wal2json) builds one transaction as one string, beside small queries. None of those
-- may fail.
-- needs: wal2json
-- container: 512MB
-- conf: wal_level=logical
-- conf: output_plugin_libraries=wal2json
-- expect: ^100000$
CREATE TABLE items (id int PRIMARY KEY, body text);
CREATE UNLOGGED TABLE app AS SELECT md5(i::text) AS h FROM generate_series(1, 100000) i;
SELECT FROM pg_create_logical_replication_slot('changes', 'wal2json');
INSERT INTO items SELECT i, repeat(md5(i::text), 30) FROM generate_series(1, 300000) i;
-- work
SELECT pg_current_wal_lsn() AS lsn \gset
\setenv LSN :lsn
\! pg_recvlogical -d postgres -S changes --start --no-loop -E $LSN -f - >/dev/null 2>&1 & for i in $(seq 60); do psql -XAtc 'SELECT cardinality(array_agg(h)) FROM app' 2>&1 | head -1; sleep 0.1; done | sort -u; wait
