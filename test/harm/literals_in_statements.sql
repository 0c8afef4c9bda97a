-- A prepared statement keeps what its literals meant when it was prepared, whatever is set later.
CREATE TABLE one AS SELECT 1 AS n, NULL::int AS nothing;
CREATE FUNCTION inlined() RETURNS timestamptz LANGUAGE sql STABLE AS $$ SELECT '2026-01-01 00:00'::timestamptz $$;
CREATE FUNCTION inlined_set() RETURNS SETOF timestamptz LANGUAGE sql STABLE AS $f$ SELECT $$2026-01-01 00:00$$::timestamptz $f$;
-- work
SET timezone = 'UTC';
SET datestyle = 'ISO, MDY';
PREPARE zone AS SELECT extract(epoch FROM '2026-01-01 00:00'::timestamptz)::bigint FROM one;
PREPARE nested AS WITH w AS (SELECT FROM one WHERE EXISTS (SELECT WHERE extract(month FROM '01/02/2026'::date) = 1)) SELECT count(*) FROM w;
PREPARE invalid_later AS SELECT extract(day FROM '01/13/2026'::date) FROM one;
PREPARE sign AS SELECT extract(epoch FROM '-1 2:03:04'::interval) FROM one;
PREPARE nulls AS SELECT ('{NULL}'::text[])[1] IS NULL FROM one;
PREPARE equals_null AS SELECT nothing = NULL FROM one;
PREPARE clock AS SELECT 'now'::timestamptz AS then_ FROM one;
PREPARE inlines AS SELECT extract(epoch FROM inlined())::bigint FROM one;
PREPARE inlines_set AS SELECT extract(epoch FROM i)::bigint FROM one, inlined_set() i;
PREPARE printed AS SELECT 'ab'::bytea::text, (1 / 3::float8)::text FROM one;
SET transform_null_equals = on;
PREPARE is_null AS SELECT nothing = NULL FROM one;
EXECUTE clock \gset first_
EXECUTE inlines;
EXECUTE inlines_set;
EXECUTE printed;
SET bytea_output = escape;
SET extra_float_digits = -10;
SET timezone = 'Asia/Tokyo';
SET datestyle = 'ISO, DMY';
SET intervalstyle = sql_standard;
SET array_nulls = off;
:trim
EXECUTE zone;
EXECUTE nested;
EXECUTE invalid_later;
EXECUTE sign;
EXECUTE nulls;
EXECUTE equals_null;
EXECUTE inlines;
EXECUTE inlines_set;
EXECUTE printed;
EXECUTE clock \gset
SELECT :'then_'::timestamptz = :'first_then_'::timestamptz;
RESET transform_null_equals;
:trim
EXECUTE is_null;
