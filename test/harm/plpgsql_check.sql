-- plpgsql_check reads and replaces the plans of functions, keeps some after their function has gone, and traces calls.
-- needs: plpgsql_check
CREATE EXTENSION plpgsql_check;
CREATE TABLE t (a int);
CREATE FUNCTION f(n int) RETURNS int LANGUAGE plpgsql AS $$
DECLARE c int; BEGIN SELECT count(*) INTO c FROM t WHERE a > n; RETURN c + n; END $$;
CREATE FUNCTION calls_f() RETURNS int LANGUAGE plpgsql AS $$ BEGIN PERFORM f(1); RETURN f(2); END $$;
CREATE FUNCTION faulty() RETURNS int LANGUAGE plpgsql AS $$ DECLARE r t; BEGIN SELECT * INTO r FROM t; RETURN r.b; END $$;
-- work
SELECT calls_f();
:trim
SELECT * FROM plpgsql_check_function('f(int)');
SELECT * FROM plpgsql_check_function('faulty()');
SELECT calls_f();
ALTER TABLE t ADD c int;
SELECT * FROM plpgsql_check_function('f(int)');
CREATE OR REPLACE FUNCTION f(n int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN n + (SELECT count(*) FROM t); END $$;
SELECT calls_f();
:trim
SET plpgsql_check.profiler = on;
SELECT calls_f();
:trim
SELECT calls_f();
SELECT exec_stmts, stmtname FROM plpgsql_profiler_function_statements_tb('calls_f()');
SET plpgsql_check.profiler = off;
SET plpgsql_check.enable_tracer = on;
SET plpgsql_check.tracer = on;
SET plpgsql_check.tracer_test_mode = on;
SELECT calls_f();
