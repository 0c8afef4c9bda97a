-- orafce keeps cursors, pipes and output buffers in contexts of its own and in shared memory.
-- needs: orafce
CREATE EXTENSION orafce;
CREATE TABLE target (n int, word varchar);
-- work
DO $$
DECLARE c int := dbms_sql.open_cursor(); n int; word varchar; total int := 0;
BEGIN
  CALL dbms_sql.parse(c, 'INSERT INTO target VALUES (:n, :word)');
  FOR i IN 1..30 LOOP
    CALL dbms_sql.bind_variable(c, 'n', i);
    CALL dbms_sql.bind_variable(c, 'word', repeat('w', i * 100)::varchar);
    PERFORM dbms_sql.execute(c);
  END LOOP;
  CALL dbms_sql.parse(c, 'SELECT n, word FROM target ORDER BY n');
  CALL dbms_sql.define_column(c, 1, n);
  CALL dbms_sql.define_column(c, 2, word);
  PERFORM dbms_sql.execute(c);
  WHILE dbms_sql.fetch_rows(c) > 0 LOOP
    CALL dbms_sql.column_value(c, 1, n);
    total := total + n + length(dbms_sql.column_value_f(c, 2, word));
  END LOOP;
  CALL dbms_sql.close_cursor(c);
  RAISE NOTICE '%', total;
END $$;
:trim
SELECT dbms_output.enable(), dbms_output.put_line('one'), dbms_output.put_line('two');
SELECT * FROM dbms_output.get_lines(2);
SELECT dbms_pipe.pack_message('sent'::text), dbms_pipe.send_message('pipe', 0);
SELECT dbms_pipe.receive_message('pipe', 0), dbms_pipe.unpack_message_text();
SELECT oracle.median(n::float8), length(oracle.listagg(word, ',')) FROM target;
