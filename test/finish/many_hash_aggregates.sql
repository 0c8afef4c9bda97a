-- Sixteen hash aggregates that run in turn finish, although their estimated tables would not fit together.
-- conf: aset_alt.statement_limit=64MB
-- conf: max_parallel_workers_per_gather=0
-- conf: enable_partitionwise_aggregate=on
CREATE TABLE parts (id int, k int) PARTITION BY HASH (k);
SELECT format('CREATE UNLOGGED TABLE part%s PARTITION OF parts FOR VALUES WITH (MODULUS 16, REMAINDER %1$s)', i) FROM generate_series(0, 15) i \gexec
INSERT INTO parts SELECT i, i FROM generate_series(1, 2000000) i;
ANALYZE parts;
-- work
SELECT count(*), sum(m) FROM (SELECT max(id) AS m FROM parts GROUP BY k) s;
-- Each gives its table back after its last row, or even the smallest tables would not fit.
SET aset_alt.statement_limit = '20MB';
SELECT count(*), sum(m) FROM (SELECT max(id) AS m FROM parts GROUP BY k) s;
