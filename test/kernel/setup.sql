-- The cluster that the emulated machine starts with.
CREATE EXTENSION aset_alt;
CREATE EXTENSION aset_alt_client;
CREATE EXTENSION pg_prewarm;

-- It is a little larger than the largest shared_buffers of the tests, 256 MB.
CREATE TABLE filler AS SELECT i AS id, repeat('x', 1000) AS pad FROM generate_series(1, 240000) i;
VACUUM ANALYZE;
