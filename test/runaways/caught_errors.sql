-- A handler that swallows the error must not switch the limit off.
-- runaway
DO $$
DECLARE a text[];
BEGIN
  FOR i IN 1..3000 LOOP
    BEGIN a[i] := repeat('c', 100000); EXCEPTION WHEN OTHERS THEN NULL; END;
  END LOOP;
  a[1] := repeat('c', 10000000);
END $$;
