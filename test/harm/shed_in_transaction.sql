-- Each shed inside a transaction leaves one more copy of the functions' plans.
-- conf: aset_alt.backend_limit=33MB
SELECT format('CREATE FUNCTION f%s(n int) RETURNS int LANGUAGE plpgsql AS %L', i,
              'BEGIN ' || repeat('n := (n + 1) % 1000; ', 10) || 'RETURN n; END') FROM generate_series(1, 300) i \gexec
-- work
BEGIN;
SELECT format('SELECT WHERE f%s(1) < 0', i) FROM generate_series(1, 10) round, generate_series(1, 300) i ORDER BY round, i \gexec
COMMIT;
