-- Stress

CREATE FUNCTION aset_alt.stress(
	seed bigint,
	INOUT operations bigint,
	kind text DEFAULT 'alt',
	OUT failures bigint,
	OUT first_failure text)
AS 'MODULE_PATHNAME', 'aa_sql_stress' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.stress(bigint, bigint, text) IS
	'run seeded random operations against a shadow model';

CREATE FUNCTION aset_alt.benchmark(
	pattern text,
	kind text,
	INOUT operations bigint,
	OUT ns_per_op float8,
	OUT bytes_per_byte float8)
AS 'MODULE_PATHNAME', 'aa_sql_benchmark' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.benchmark(text, text, bigint) IS
	'time one pattern of allocation';

CREATE FUNCTION aset_alt.run(
	sql text,
	kind text DEFAULT 'alt',
	OUT rows bigint,
	OUT time_ms float8,
	OUT peak_bytes bigint)
AS 'MODULE_PATHNAME', 'aa_sql_run' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.run(text, text) IS
	'run a statement under one kind of context, and measure it';

CREATE FUNCTION aset_alt.fail_sweep(
	sql text,
	stride bigint DEFAULT 1,
	persistent boolean DEFAULT false,
	server_state boolean DEFAULT false,
	OUT point bigint,
	OUT outcome text,
	OUT context text,
	OUT function text,
	OUT size bigint,
	OUT leaked_bytes bigint,
	OUT sqlstate text,
	OUT message text)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_fail_sweep' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.fail_sweep(text, bigint, boolean, boolean) IS
	'fail each allocation of a statement in turn; for scratch servers only';

