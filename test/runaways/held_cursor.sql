-- A held cursor's rows are stored while its transaction commits.
SET work_mem = '2GB';
-- runaway
DECLARE held CURSOR WITH HOLD FOR SELECT repeat('h', 1000) || i FROM (SELECT generate_series(1, 300000) AS i) s;
