-- What scripts/demo shows.

\pset footer off
CREATE EXTENSION aset_alt;
CREATE TABLE orders AS
SELECT i AS id, i % 1000 AS customer, repeat(md5(i::text), 1 + i % 5) AS note
FROM generate_series(1, 400000) i;
VACUUM ANALYZE orders;

\set query 'WITH o AS MATERIALIZED (SELECT * FROM orders) SELECT customer, array_agg(note) FROM o GROUP BY 1'
\echo
\echo '1. The server has aset_alt preloaded.'
\echo
\set ECHO queries
SELECT version, active, allocator FROM aset_alt.status();
\set ECHO none

\echo '2. One query on the stock allocator and on alt; the best of three runs each.'
\echo
\echo :query
SELECT kind, min(rows) AS rows, round(min(time_ms)) AS time_ms, pg_size_pretty(min(peak_bytes)) AS peak_memory
FROM unnest('{stock, stock, stock, alt, alt, alt}'::text[]) kind, aset_alt.run(:'query', kind)
GROUP BY kind ORDER BY kind DESC;

\echo '3. Its memory contexts on alt, after it has returned its first row.'
\echo
BEGIN;
DECLARE demo CURSOR FOR :query;
MOVE 1 IN demo;
SELECT tree FROM aset_alt.contexts c, aset_alt.tree(c.id) WHERE c.name = 'PortalContext' AND c.ident = 'demo';
COMMIT;

\echo '4. What a statement took at its peak.'
\echo
\set ECHO queries
SELECT count(DISTINCT note) FROM orders;
SELECT pg_size_pretty(peak_bytes) AS peak_memory FROM aset_alt.last_statement();
