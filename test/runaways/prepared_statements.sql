-- Saved plans move to the session's memory, where they outlast the error.
-- runaway
DO $$ BEGIN FOR i IN 1..100000 LOOP EXECUTE format('PREPARE p%s AS SELECT * FROM pg_class WHERE oid = %s', i, i); END LOOP; END $$;
