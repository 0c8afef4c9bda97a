-- CPython 3.11 retries a failed malloc() for ever on its way into a handler.
-- needs: plpython3u
-- expect: ^(53200\n?){6}$
CREATE EXTENSION plpython3u;
SELECT format('CREATE FUNCTION runaway() RETURNS int LANGUAGE plpython3u AS %L', string_agg(format(E'v%s = str(%1$s).upper()\n', i), '') || $$
with plpy.subtransaction():
    rows = []
    for i in range(10 ** 8):
        rows.append([i, i + 1])
return len(rows)$$) FROM generate_series(1, 30) i \gexec
-- work
\! for mb in 24 32 48 64 80 100; do timeout 100 psql -XAtq -v VERBOSITY=sqlstate -c "SET aset_alt.statement_limit = '${mb}MB'" -c 'SELECT runaway()' 2>&1 | grep -m 1 -oE '[0-9X]{5}$' || echo hangs; done
