\echo Use "ALTER EXTENSION aset_alt UPDATE TO '1.2'" to load this file. \quit

-- A fresh 1.2 is the scripts of 1.0 and 1.1 followed by this one.  Those are
-- frozen, so every change to an SQL object goes here.  A new function is open to
-- PUBLIC until that is revoked.

-- Nothing below may be resolved in a schema that a user can write to.
SET LOCAL search_path = pg_catalog, pg_temp;

-- Three functions gain columns at the end, in the way that 1.1's script explains.
UPDATE pg_proc
SET proargnames = proargnames || new.names,
	proallargtypes = proallargtypes || new.types::regtype[]::oid[],
	proargmodes = proargmodes || array_fill('o'::"char", ARRAY[cardinality(new.names)])
FROM (VALUES
	('aset_alt.backends()'::regprocedure,
		'{tmpfs_bytes, group_name, priority, enforced}'::text[],
		'{int8, text, text, bool}'::text[]),
	('aset_alt.cluster()',
		'{size_bytes, size_source, measured, fixed_shared_bytes, kernel_bytes, tmpfs_bytes, other_bytes, reserve_bytes, would_refuse, enforced}',
		'{int8, text, bool, int8, int8, int8, int8, int8, int8, bool}'),
	('aset_alt.statements()',
		'{would_refuse}',
		'{int8}')) AS new (function, names, types)
WHERE pg_proc.oid = new.function;

-- Replacing a view would clear any options that an administrator has given it.
DO $$
DECLARE
	name text;
	options text;
BEGIN
	FOR name, options IN
		SELECT relname, 'WITH (' || array_to_string(reloptions, ', ') || ')'
		FROM pg_class
		WHERE relnamespace = 'aset_alt'::regnamespace
		  AND relname IN ('backends', 'cluster', 'statements')
	LOOP
		EXECUTE format('CREATE OR REPLACE VIEW aset_alt.%1$I %2$s AS SELECT * FROM aset_alt.%1$I()',
			name, options);
	END LOOP;
END
$$;

CREATE FUNCTION aset_alt.groups(
	OUT name text,
	OUT limit_bytes bigint,
	OUT current_bytes bigint,
	OUT pooled_bytes bigint,
	OUT sessions integer,
	OUT waiting integer,
	OUT early_spills bigint,
	OUT spilled_bytes bigint,
	OUT waits bigint,
	OUT wait_ms double precision,
	OUT refusals bigint,
	OUT sessions_ended bigint,
	OUT releases bigint,
	OUT sheds bigint,
	OUT shed_bytes bigint,
	OUT would_refuse bigint)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_groups' LANGUAGE C ROWS 10;
COMMENT ON FUNCTION aset_alt.groups() IS
	'the rows of the groups view';
REVOKE ALL ON FUNCTION aset_alt.groups() FROM PUBLIC;
GRANT EXECUTE ON FUNCTION aset_alt.groups() TO pg_read_all_stats;

CREATE VIEW aset_alt.groups AS
SELECT * FROM aset_alt.groups();
COMMENT ON VIEW aset_alt.groups IS
	'the memory of each group of sessions';
GRANT SELECT ON aset_alt.groups TO pg_read_all_stats;
