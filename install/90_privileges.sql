-- Privileges: closed by default, then opened.

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA aset_alt FROM PUBLIC;
REVOKE ALL ON ALL TABLES IN SCHEMA aset_alt FROM PUBLIC;

-- These concern only the caller.
GRANT EXECUTE ON FUNCTION
	aset_alt.status(),
	aset_alt.last_statement(),
	aset_alt.trim()
TO PUBLIC;

GRANT SELECT ON ALL TABLES IN SCHEMA aset_alt TO pg_read_all_stats;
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
