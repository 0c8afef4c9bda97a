-- A function keeps what its literals and its declarations meant at its first call, whatever is set later.
CREATE TABLE one AS SELECT 1 AS n;
CREATE SCHEMA tenant;
CREATE DOMAIN tenant.number AS int;
CREATE TABLE tenant.sample (n int);
SET search_path = public, tenant;
CREATE FUNCTION simple() RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE t timestamptz; BEGIN t := '2026-01-01 00:00'; RETURN extract(epoch FROM t); END $$;
CREATE FUNCTION query() RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN RETURN (SELECT extract(epoch FROM '2026-01-01 00:00'::timestamptz) FROM one); END $$;
CREATE PROCEDURE takes(t timestamptz, INOUT e bigint) LANGUAGE plpgsql AS $$ BEGIN e := extract(epoch FROM t); END $$;
CREATE FUNCTION calls() RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE e bigint; BEGIN CALL takes('2026-01-01 00:00', e); RETURN e; END $$;
CREATE FUNCTION explains() RETURNS text LANGUAGE plpgsql AS $$
DECLARE j json; BEGIN EXPLAIN (VERBOSE, FORMAT JSON) SELECT '2026-01-01 00:00'::timestamptz INTO j; RETURN j #>> '{0,Plan,Output,0}'; END $$;
CREATE FUNCTION named_type() RETURNS int LANGUAGE plpgsql AS $$ DECLARE m number := 1; BEGIN RETURN m; END $$;
CREATE FUNCTION row_type() RETURNS int LANGUAGE plpgsql AS $$ DECLARE r sample%ROWTYPE; BEGIN r.n := 2; RETURN r.n; END $$;
CREATE FUNCTION column_type() RETURNS int LANGUAGE plpgsql AS $$ DECLARE m sample.n%TYPE := 3; BEGIN RETURN m; END $$;
CREATE FUNCTION conflict() RETURNS int LANGUAGE plpgsql AS $$ DECLARE n int := 4; BEGIN RETURN (SELECT n FROM one); END $$;
CREATE FUNCTION definer() RETURNS int SECURITY DEFINER LANGUAGE plpgsql AS $$ DECLARE m sample.n%TYPE := 5; BEGIN RETURN m; END $$;
CREATE FUNCTION inlined() RETURNS timestamptz STABLE LANGUAGE sql AS $$ SELECT '2026-01-01 00:00'::timestamptz $$;
CREATE FUNCTION sql_inlines() RETURNS numeric LANGUAGE sql AS $$ SELECT extract(epoch FROM inlined()) FROM one $$;
CREATE FUNCTION sql_definer() RETURNS numeric SECURITY DEFINER LANGUAGE sql AS $$
SELECT extract(epoch FROM '2026-01-01 00:00'::timestamptz) $$;
CREATE FUNCTION field(query text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE r record; BEGIN EXECUTE query INTO r; RETURN r.a::text; EXCEPTION WHEN datatype_mismatch THEN RETURN 'mismatch'; END $$;
-- work
SELECT field('SELECT 1 AS a');
SET timezone = 'UTC';
SET search_path = public, tenant;
SELECT named_type(), row_type(), column_type(), definer();
CREATE FUNCTION never_called() RETURNS int LANGUAGE plpgsql AS $$ DECLARE m sample.n%TYPE := 6; BEGIN RETURN m; END $$;
RESET search_path;
SELECT simple(), query(), calls(), explains(), sql_inlines(), sql_definer();
SET plpgsql.variable_conflict = use_variable;
SELECT conflict();
SET plpgsql.variable_conflict = use_column;
SET timezone = 'Asia/Tokyo';
:trim
SELECT simple(), query(), calls(), explains(), sql_inlines(), sql_definer();
SELECT named_type();
SELECT row_type();
SELECT column_type();
SELECT definer();
SELECT never_called();
SELECT conflict();
SELECT field('SELECT 2.5 AS a'), field('SELECT 1 AS a');
