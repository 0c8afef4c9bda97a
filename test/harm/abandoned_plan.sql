-- An extension can leave a saved plan behind whose expression has been freed, as plpgsql_check 2.10 does.
CREATE EXTENSION aset_alt_client;
CREATE TABLE t (a int);
CREATE FUNCTION f() RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN (SELECT count(*) FROM t); END $$;
-- work
SELECT f();
SELECT client_abandon_plan();
:trim
SELECT f();
