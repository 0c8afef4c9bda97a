-- A plug-in reads the plans of a function that was running during a shed.
-- needs: plpgsql_check
-- conf: aset_alt.backend_limit=32MB
CREATE EXTENSION plpgsql_check;
CREATE TABLE t (a int);
CREATE FUNCTION f(n int) RETURNS int LANGUAGE plpgsql AS $$
DECLARE c int;
BEGIN
  SELECT count(*) INTO c FROM t;
  RETURN c + length(repeat('x', n));
END $$;
-- work
SELECT f(1);
SELECT format('PREPARE p%s AS SELECT * FROM information_schema.columns', i) FROM generate_series(1, 40) i \gexec
SELECT f(25000000);
SELECT count(*) FROM plpgsql_check_function('f(int)');
