-- Each missing name leaves an entry in the catalog cache, and no query context grows.
-- runaway
SELECT count(to_regrole(md5(i::text))) FROM (SELECT generate_series(1, 3000000) AS i) s;
