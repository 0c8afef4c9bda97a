-- Data for the workloads: deterministic, and about 240 MB times the psql
-- variable "scale".
CREATE TABLE items AS
SELECT i AS id,
       (hashint4(i) & 2147483647) % (400000 * :scale) AS k,
       md5(i::text) || repeat('x', (hashint4(i + 1) & 2147483647) % 160) AS s,
       (i % 10000)::numeric / 7 AS n
FROM generate_series(1, 1000000 * :scale) i;
ALTER TABLE items ADD PRIMARY KEY (id);

CREATE TABLE docs AS
SELECT i AS id,
       jsonb_build_object('a', i, 'b', md5(i::text),
                          'c', jsonb_build_array(i, i + 1, repeat('y', i % 90))) AS d
FROM generate_series(1, 150000 * :scale) i;

CREATE TABLE wide AS
SELECT i AS id, repeat(md5(i::text), 6000) AS body FROM generate_series(1, 1500 * :scale) i;

CREATE TABLE parts (id int, v text) PARTITION BY HASH (id);
SELECT format('CREATE TABLE parts_%s PARTITION OF parts FOR VALUES WITH (MODULUS 256, REMAINDER %s)', i, i)
FROM generate_series(0, 255) i \gexec
CREATE INDEX ON parts (id);
INSERT INTO parts SELECT i, i::text FROM generate_series(1, 20000 * :scale) i;

VACUUM (FREEZE, ANALYZE);
