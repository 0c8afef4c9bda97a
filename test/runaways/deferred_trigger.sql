-- The trigger runs at commit, after the executor has finished.
CREATE TABLE fired (a int);
CREATE FUNCTION grow() RETURNS trigger LANGUAGE plpgsql
AS 'BEGIN PERFORM array_agg(repeat(''t'', 1000) || i) FROM (SELECT generate_series(1, 300000) AS i) s; RETURN NULL; END';
CREATE CONSTRAINT TRIGGER grow AFTER INSERT ON fired INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION grow();
-- runaway
INSERT INTO fired VALUES (1);
