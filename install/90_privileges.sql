-- Privileges: closed by default, then opened.

-- The schema may hold objects that are not ours.
DO $$
DECLARE
	routine regprocedure;
BEGIN
	FOR routine IN
		SELECT d.objid FROM pg_depend d JOIN pg_extension e ON e.oid = d.refobjid
		WHERE d.classid = 'pg_proc'::regclass AND d.refclassid = 'pg_extension'::regclass
		  AND d.deptype = 'e' AND e.extname = 'aset_alt'
	LOOP
		EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', routine);
	END LOOP;
END
$$;

-- These concern only the caller.
GRANT EXECUTE ON FUNCTION
	aset_alt.status(),
	aset_alt.last_statement(),
	aset_alt.trim()
TO PUBLIC;

GRANT SELECT ON
	aset_alt.contexts,
	aset_alt.portals,
	aset_alt.backends,
	aset_alt.cluster,
	aset_alt.statements
TO pg_read_all_stats;
GRANT EXECUTE ON FUNCTION
	aset_alt.own_contexts(),
	aset_alt.contexts(integer, bigint),
	aset_alt.tree(text, integer),
	aset_alt.tree(bigint, integer),
	aset_alt.folded(integer),
	aset_alt.flamegraph(integer),
	aset_alt.blocks(text),
	aset_alt.blocks(bigint),
	aset_alt.freelists(text),
	aset_alt.freelists(bigint),
	aset_alt.chunks(text),
	aset_alt.chunks(bigint),
	aset_alt.verify(text),
	aset_alt.verify(bigint),
	aset_alt.portal_memory(text),
	aset_alt.events(),
	aset_alt.profile(),
	aset_alt.profile_folded(boolean),
	aset_alt.profile_flamegraph(boolean),
	aset_alt.backends(),
	aset_alt.cluster(),
	aset_alt.statements()
TO pg_read_all_stats;
