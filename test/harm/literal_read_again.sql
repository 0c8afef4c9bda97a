-- After a shed, a prepared statement's literal is read under the present time zone.
-- conf: aset_alt.backend_limit=16MB
-- work
SET timezone = 'UTC';
PREPARE cutoff AS SELECT extract(epoch FROM '2026-01-01 00:00'::timestamptz)::bigint;
SET timezone = 'Asia/Tokyo';
EXECUTE cutoff;
SELECT format('PREPARE p%s AS SELECT * FROM information_schema.columns LIMIT 0', i), format('EXECUTE p%s', i), format('EXECUTE p%s', i)
FROM generate_series(1, 60) i \gexec
EXECUTE cutoff;
