-- A statement keeps the limit that it began with.
CREATE FUNCTION unlimited() RETURNS int LANGUAGE plpgsql SET aset_alt.statement_limit = 0
AS 'BEGIN RETURN (SELECT cardinality(array_agg(md5(i::text) || repeat(''f'', 200))) FROM (SELECT generate_series(1, 2000000) AS i) s); END';
-- runaway
SELECT unlimited();
