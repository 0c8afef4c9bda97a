-- pg_partman is large PL/pgSQL functions that change the schema, and procedures that commit in their loops.
-- needs: pg_partman
CREATE SCHEMA partman;
CREATE EXTENSION pg_partman SCHEMA partman;
-- work
SET client_min_messages = warning;
CREATE TABLE events (id int NOT NULL, note text) PARTITION BY RANGE (id);
SELECT extversion < '5' AS is_old FROM pg_extension WHERE extname = 'pg_partman' \gset
\if :is_old
SELECT partman.create_parent('public.events', 'id', 'native', '10');
\else
SELECT partman.create_parent('public.events', 'id', '10');
\endif
INSERT INTO events SELECT i, md5(i::text) FROM generate_series(1, 75) i;
:trim
CALL partman.partition_data_proc('public.events', p_wait => 0);
CALL partman.run_maintenance_proc();
SELECT tableoid::regclass, count(*), min(note) FROM events GROUP BY 1 ORDER BY min(id);
SELECT count(*) FROM partman.show_partitions('public.events');
