-- A sort leaves half of the limit to the queue of triggers that its rows will fill.
-- conf: aset_alt.statement_limit=48MB
-- conf: max_parallel_workers_per_gather=0
CREATE UNLOGGED TABLE t AS SELECT i, md5(i::text) m, repeat(md5(i::text), 6) w FROM generate_series(1, 150000) i;
ANALYZE t;
CREATE UNLOGGED TABLE target (i int);
CREATE FUNCTION nothing() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
CREATE TRIGGER nothing AFTER INSERT ON target FOR EACH ROW EXECUTE FUNCTION nothing();
-- work
INSERT INTO target SELECT generate_series(1, 8) FROM (SELECT w FROM t ORDER BY m OFFSET 0) s WHERE w > '';
SELECT count(*) FROM target;
