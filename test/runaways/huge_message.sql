-- The statement's text alone is over the limit.
SELECT format('SELECT length(%L)', repeat('m', 100000000)) AS statement \gset
-- runaway
:statement;
