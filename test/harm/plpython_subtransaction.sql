-- PL/Python rolls back its subtransaction for a MemoryError, and only then makes an error of that.
-- needs: plpython3u
-- conf: aset_alt.statement_limit=32MB
-- expect: ^(ERROR:  53200\n){2}NOTICE:  00000\n1$
CREATE EXTENSION plpython3u;
CREATE FUNCTION runaway(ignore boolean) RETURNS int LANGUAGE plpython3u AS $$
try:
    with plpy.subtransaction():
        return len(b'x' * 10 ** 8 + b'y')
except MemoryError:
    if not ignore:
        raise
$$;
-- work
\set VERBOSITY sqlstate
SELECT runaway(false);
SELECT runaway(true);
DO $$ BEGIN PERFORM runaway(false); EXCEPTION WHEN out_of_memory THEN RAISE NOTICE 'caught'; END $$;
SELECT 1;
