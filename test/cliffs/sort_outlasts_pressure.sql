-- A sort of 70 MB on one key stays in memory, although a large neighbour was there during its first rows.
-- needs: dblink
-- conf: aset_alt.cluster_limit=256MB
-- conf: max_parallel_workers_per_gather=0
CREATE EXTENSION IF NOT EXISTS dblink SCHEMA public;
CREATE UNLOGGED TABLE lines AS SELECT i, repeat(md5(i::text), 20) AS line FROM generate_series(1, 100000) i;
ANALYZE lines;
CREATE FUNCTION neighbour_comes() RETURNS bool LANGUAGE plpgsql AS $$
BEGIN
  PERFORM dblink_connect('other', format('host=%s port=%s dbname=%s user=%s',
    current_setting('unix_socket_directories'), current_setting('port'), current_database(), current_user));
  PERFORM dblink_send_query('other', $q$DO $d$ DECLARE x text[]; BEGIN
    FOR i IN 1..180 LOOP x[i] := repeat(repeat('x', 1000), 1000); END LOOP; PERFORM pg_sleep(600); END $d$ $q$);
  WHILE NOT EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND pid <> pg_backend_pid()) LOOP
    ASSERT dblink_is_busy('other') = 1;
    PERFORM pg_sleep(0.01), pg_stat_clear_snapshot();
  END LOOP;
  RETURN true;
END $$;
CREATE FUNCTION neighbour_goes() RETURNS bool LANGUAGE sql AS $$
SELECT bool_and(pg_terminate_backend(pid, 60000)) FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND pid <> pg_backend_pid() $$;
-- work
SELECT count(line), sum(i) FROM (SELECT i, line FROM lines
  WHERE CASE i WHEN 1 THEN neighbour_comes() WHEN 10000 THEN neighbour_goes() ELSE true END ORDER BY line OFFSET 0) s;
