-- orafce 4.1.1 returns with a context current that it has just deleted, which stock survives.
-- needs: orafce
CREATE EXTENSION orafce;
-- work
DO $$
DECLARE c int := dbms_sql.open_cursor(); word varchar;
BEGIN
  CALL dbms_sql.parse(c, 'SELECT ''row '' || i FROM generate_series(1, 2) i');
  CALL dbms_sql.define_column(c, 1, word);
  PERFORM dbms_sql.execute(c);
  WHILE dbms_sql.fetch_rows(c) > 0 LOOP
    CALL dbms_sql.column_value(c, 1, word);
    RAISE NOTICE '%', word;
  END LOOP;
  CALL dbms_sql.close_cursor(c);
END $$;
