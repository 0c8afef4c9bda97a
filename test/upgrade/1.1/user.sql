-- What a user of 1.1 has built on it, besides what ../user.sql has.

CREATE VIEW mine.spilled AS SELECT spilled_bytes > 0 AS spilled, wait_ms FROM aset_alt.last_statement();
CREATE VIEW mine.waiters AS SELECT pid, waiting, wait_ms, outside_bytes, shared_bytes FROM aset_alt.backends;
CREATE VIEW mine.advice AS SELECT setting, value, reason, sql, severity, takes_effect FROM aset_alt.advise();

GRANT SELECT ON mine.waiters, mine.advice TO watcher;
GRANT EXECUTE ON FUNCTION aset_alt.advise() TO watcher;
GRANT SET ON PARAMETER aset_alt.spill TO watcher;

-- Every setting that 1.1 added and that a role can have.
CREATE ROLE spiller LOGIN;
ALTER ROLE spiller SET aset_alt.count_all = on;
ALTER ROLE spiller SET aset_alt.max_wait = '90s';
ALTER ROLE spiller SET aset_alt.spill = on;
ALTER ROLE spiller SET aset_alt.statement_limit = '16MB';
ALTER ROLE spiller SET work_mem = '1GB';
GRANT USAGE ON SCHEMA mine TO spiller;
GRANT SELECT ON mine.spilled TO spiller;
