-- Counts and peaks

CREATE FUNCTION aset_alt.status(
	OUT version text,
	OUT active boolean,
	OUT preloaded boolean,
	OUT allocator text,
	OUT current_bytes bigint,
	OUT peak_bytes bigint,
	OUT pooled_bytes bigint,
	OUT refusals bigint,
	OUT reason text,
	OUT limits_not_in_force text)
AS 'MODULE_PATHNAME', 'aa_sql_status' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.status() IS
	'whether aset_alt is active in this backend, and what the backend holds';

CREATE FUNCTION aset_alt.last_statement(
	OUT peak_bytes bigint,
	OUT retained_bytes bigint,
	OUT refusals bigint,
	OUT failed boolean,
	OUT queryid bigint)
AS 'MODULE_PATHNAME', 'aa_sql_last_statement' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.last_statement() IS
	'the memory of the previous statement of this session';

CREATE FUNCTION aset_alt.trim()
RETURNS bigint
AS 'MODULE_PATHNAME', 'aa_sql_trim' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.trim() IS
	'drop rebuildable caches and give free memory back; returns the bytes';

CREATE FUNCTION aset_alt.backends(
	OUT pid integer,
	OUT current_bytes bigint,
	OUT peak_bytes bigint,
	OUT statement_bytes bigint,
	OUT pooled_bytes bigint,
	OUT refusals bigint)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_backends' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.backends() IS
	'the rows of the backends view';

CREATE VIEW aset_alt.backends AS
SELECT * FROM aset_alt.backends();
COMMENT ON VIEW aset_alt.backends IS
	'the memory of every server process';

CREATE FUNCTION aset_alt.cluster(
	OUT current_bytes bigint,
	OUT pooled_bytes bigint,
	OUT limit_bytes bigint)
AS 'MODULE_PATHNAME', 'aa_sql_cluster' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.cluster() IS
	'the row of the cluster view';

CREATE VIEW aset_alt.cluster AS
SELECT * FROM aset_alt.cluster();
COMMENT ON VIEW aset_alt.cluster IS
	'the memory of all server processes together';

CREATE FUNCTION aset_alt.statements(
	OUT userid oid,
	OUT dbid oid,
	OUT queryid bigint,
	OUT calls bigint,
	OUT mean_peak_bytes bigint,
	OUT max_peak_bytes bigint,
	OUT refusals bigint)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_statements' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.statements() IS
	'the rows of the statements view';

CREATE VIEW aset_alt.statements AS
SELECT * FROM aset_alt.statements();
COMMENT ON VIEW aset_alt.statements IS
	'peak memory by user, database and query ID';

CREATE FUNCTION aset_alt.statements_reset()
RETURNS void
AS 'MODULE_PATHNAME', 'aa_sql_statements_reset' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.statements_reset() IS
	'empty the statements view';

