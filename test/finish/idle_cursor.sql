-- An idle session's held cursor of 185 MB goes to disk to make room for a statement of 75 MB.
-- needs: dblink
-- conf: aset_alt.cluster_limit=256MB
CREATE EXTENSION dblink;
-- work
SELECT dblink_connect('other', format('host=%s port=%s dbname=%s user=%s',
    current_setting('unix_socket_directories'), current_setting('port'), current_database(), current_user));
SELECT dblink_exec('other', $$DECLARE c CURSOR WITH HOLD FOR SELECT repeat('x', 900) || generate_series(1, 200000)$$);
DO $$ DECLARE x text[]; BEGIN FOR i IN 1..75 LOOP x[i] := repeat('x', 1000000 + i); END LOOP; END $$;
