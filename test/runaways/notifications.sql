-- Notifications wait in the transaction's own context until it commits.
-- runaway
SELECT count(pg_notify('channel', repeat('n', 200) || i)) FROM (SELECT generate_series(1, 2000000) AS i) s;
