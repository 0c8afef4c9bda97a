-- Tracers take the length of error_context_stack as the depth of calls, so we add no entry to it.
CREATE EXTENSION aset_alt_client;
CREATE FUNCTION depth(n int) RETURNS int LANGUAGE plpgsql AS $$
BEGIN RETURN CASE n WHEN 0 THEN client_count_callbacks() ELSE (SELECT depth(n - 1) FROM generate_series(1, 1)) END; END $$;
-- work
SELECT client_count_callbacks();
SELECT depth(0), depth(3);
DO $$ BEGIN RAISE NOTICE '%', depth(1); END $$;
