-- A procedure that began beside a large neighbour keeps an 8 MB hash table in memory once the neighbour has left.
-- needs: dblink
-- conf: aset_alt.cluster_limit=512MB
-- conf: max_parallel_workers_per_gather=0
CREATE EXTENSION IF NOT EXISTS dblink SCHEMA public;
CREATE UNLOGGED TABLE edges AS SELECT i AS child, i - 1000 AS parent, md5(i::text) AS label FROM generate_series(1, 100000) i;
ANALYZE edges;
CREATE PROCEDURE job() LANGUAGE plpgsql AS $$
BEGIN
  PERFORM dblink_connect('other', format('host=%s port=%s dbname=%s user=%s',
    current_setting('unix_socket_directories'), current_setting('port'), current_database(), current_user));
  PERFORM dblink_send_query('other', $q$DO $d$ DECLARE x text[]; BEGIN
    FOR i IN 1..200 LOOP x[i] := repeat(repeat('x', 1000), 1000); END LOOP; PERFORM pg_sleep(1); END $d$ $q$);
  FOR i IN 1..100 LOOP
    EXIT WHEN EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep');
    PERFORM pg_sleep(0.1), pg_stat_clear_snapshot();
  END LOOP;
  PERFORM count(*) FROM (SELECT label FROM edges WHERE child <= 20000 ORDER BY 1 OFFSET 0) s;
  PERFORM * FROM dblink_get_result('other') AS r (x text);
  PERFORM dblink_disconnect('other');
  COMMIT;
  FOR i IN 1..4 LOOP
    PERFORM (WITH RECURSIVE r AS (SELECT child, label FROM edges WHERE abs(child) <= 10
      UNION ALL SELECT e.child, e.label FROM r JOIN edges e ON e.parent = r.child) SELECT count(label) FROM r);
    COMMIT;
  END LOOP;
END $$;
-- work
CALL job();
