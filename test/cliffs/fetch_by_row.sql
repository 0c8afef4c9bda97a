-- A FETCH from a plan of 1,000 partitions costs no more than on stock while the limit is far away.
-- conf: aset_alt.statement_limit=1GB
-- conf: max_locks_per_transaction=512
CREATE TABLE parts (k int, i int) PARTITION BY LIST (k);
SELECT format('CREATE UNLOGGED TABLE part%s PARTITION OF parts FOR VALUES IN (%1$s)', i) FROM generate_series(0, 999) i \gexec
INSERT INTO parts SELECT i % 1000, i FROM generate_series(1, 200000) i;
-- work
DO $$ DECLARE c CURSOR FOR SELECT i FROM parts; n int; BEGIN OPEN c; LOOP FETCH c INTO n; EXIT WHEN NOT FOUND; END LOOP; END $$;
