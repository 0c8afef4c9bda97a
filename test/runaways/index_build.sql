-- A utility statement, with a sort of its own.
CREATE UNLOGGED TABLE indexed AS SELECT i, repeat('i', 500) || i AS t FROM generate_series(1, 200000) i;
SET maintenance_work_mem = '2GB';
SET max_parallel_maintenance_workers = 0;
-- runaway
CREATE INDEX ON indexed (t COLLATE "C");
