-- The table of cases in test/decision/cases.c.
BEGIN;
CREATE FUNCTION pg_temp.decision_cases(OUT name text, OUT expected text, OUT verdict text) RETURNS SETOF record
AS 'aset_alt_decision' LANGUAGE C;
SELECT plan(260);
SELECT is(verdict, expected, name) FROM pg_temp.decision_cases();
SELECT * FROM finish();
ROLLBACK;
