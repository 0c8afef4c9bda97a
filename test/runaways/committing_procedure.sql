-- A COMMIT inside a procedure does not start a new statement.
CREATE PROCEDURE hoard() LANGUAGE plpgsql
AS 'DECLARE a text[]; BEGIN FOR i IN 1..300 LOOP a[i] := repeat(''p'', 1000000); COMMIT; END LOOP; END';
-- runaway
CALL hoard();
