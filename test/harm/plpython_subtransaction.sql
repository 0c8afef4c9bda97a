-- PL/Python rolls back its subtransaction for a MemoryError, and only then makes an error of that.
-- needs: plpython3u
-- conf: aset_alt.statement_limit=32MB
-- expect: ^(ERROR:  53200\n){5}NOTICE:  00000\nERROR:  38000\n1$
CREATE EXTENSION plpython3u;
CREATE FUNCTION runaway(ignore boolean) RETURNS int LANGUAGE plpython3u AS $$
try:
    with plpy.subtransaction():
        return len(b'x' * 10 ** 8 + b'y')
except MemoryError:
    if not ignore:
        raise
$$;
CREATE FUNCTION swallows() RETURNS int LANGUAGE plpython3u AS $$
try:
    return len(b'x' * 10 ** 8 + b'y')
except MemoryError:
    try:
        plpy.execute('SELECT 1')
    except plpy.SPIError:
        pass
    raise
$$;
CREATE PROCEDURE rolls_back() LANGUAGE plpython3u AS $$
try:
    len(b'x' * 10 ** 8 + b'y')
except MemoryError:
    plpy.rollback()
$$;
CREATE FUNCTION swallows_inside() RETURNS int LANGUAGE plpython3u AS $$
with plpy.subtransaction():
    try:
        plpy.execute('SELECT swallows()')
    except plpy.SPIError:
        raise RuntimeError('the query has failed')
$$;
CREATE FUNCTION faulty() RETURNS int LANGUAGE plpython3u AS 'return 1 / 0';
-- work
\set VERBOSITY sqlstate
SELECT runaway(false);
SELECT runaway(true);
SELECT swallows();
SELECT swallows_inside();
CALL rolls_back();
DO $$ BEGIN PERFORM runaway(false); EXCEPTION WHEN out_of_memory THEN RAISE NOTICE 'caught'; END $$;
DO $$ BEGIN BEGIN PERFORM runaway(false); EXCEPTION WHEN out_of_memory THEN PERFORM 1; END; PERFORM faulty(); END $$;
SELECT 1;
