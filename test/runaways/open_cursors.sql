-- Each cursor is a few small contexts, some of them never used.
-- runaway
DO $$ DECLARE c refcursor; BEGIN FOR i IN 1..100000 LOOP c := NULL; OPEN c FOR SELECT i, g FROM generate_series(1, 3) g; END LOOP; END $$;
