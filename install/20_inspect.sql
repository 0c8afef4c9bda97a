-- Inspect context trees

CREATE FUNCTION aset_alt.own_contexts(
	OUT id integer,
	OUT parent_id integer,
	OUT name text,
	OUT ident text,
	OUT kind text,
	OUT level integer,
	OUT path integer[],
	OUT total_bytes bigint,
	OUT total_nblocks bigint,
	OUT free_bytes bigint,
	OUT free_chunks bigint,
	OUT used_bytes bigint,
	OUT subtree_bytes bigint,
	OUT summed_contexts bigint)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_own_contexts' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.own_contexts() IS
	'the rows of the contexts view';

CREATE VIEW aset_alt.contexts AS
SELECT * FROM aset_alt.own_contexts();
COMMENT ON VIEW aset_alt.contexts IS
	'the memory contexts of this backend';

CREATE FUNCTION aset_alt.contexts(pid integer, timeout_ms bigint DEFAULT NULL)
RETURNS SETOF aset_alt.contexts
AS 'MODULE_PATHNAME', 'aa_sql_contexts' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.contexts(integer, bigint) IS
	'the memory contexts of any server process';

CREATE FUNCTION aset_alt.tree(root text DEFAULT NULL, pid integer DEFAULT NULL)
RETURNS SETOF text
AS 'MODULE_PATHNAME', 'aa_sql_tree' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.tree(text, integer) IS
	'draw a context tree, from the contexts of this name';

CREATE FUNCTION aset_alt.tree(root bigint, pid integer DEFAULT NULL)
RETURNS SETOF text
AS 'MODULE_PATHNAME', 'aa_sql_tree_by_id' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.tree(bigint, integer) IS
	'draw a context tree, from the context with this id';

CREATE FUNCTION aset_alt.folded(pid integer DEFAULT NULL)
RETURNS text
AS 'MODULE_PATHNAME', 'aa_sql_folded' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.folded(integer) IS
	'a context tree as collapsed stacks';

CREATE FUNCTION aset_alt.flamegraph(pid integer DEFAULT NULL)
RETURNS text
AS 'MODULE_PATHNAME', 'aa_sql_flamegraph' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.flamegraph(integer) IS
	'a context tree as an SVG flame graph';

CREATE FUNCTION aset_alt.blocks(
	context text,
	OUT block integer,
	OUT size bigint,
	OUT used bigint,
	OUT keeper boolean,
	OUT active boolean,
	OUT dedicated boolean)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_blocks' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.blocks(text) IS
	'the blocks of a context, by name';

CREATE FUNCTION aset_alt.blocks(
	context bigint,
	OUT block integer,
	OUT size bigint,
	OUT used bigint,
	OUT keeper boolean,
	OUT active boolean,
	OUT dedicated boolean)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_blocks_by_id' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.blocks(bigint) IS
	'the blocks of a context, by id';

CREATE FUNCTION aset_alt.freelists(
	context text,
	OUT class_size bigint,
	OUT chunks bigint,
	OUT bytes bigint)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_freelists' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.freelists(text) IS
	'the free lists of a context that hold chunks, by name';

CREATE FUNCTION aset_alt.freelists(
	context bigint,
	OUT class_size bigint,
	OUT chunks bigint,
	OUT bytes bigint)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_freelists_by_id' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.freelists(bigint) IS
	'the free lists of a context that hold chunks, by id';

CREATE FUNCTION aset_alt.chunks(
	context text,
	OUT block integer,
	OUT block_offset bigint,
	OUT size bigint,
	OUT live boolean,
	OUT chunk bigint)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_chunks' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.chunks(text) IS
	'the live and free chunks of a context, by name';

CREATE FUNCTION aset_alt.chunks(
	context bigint,
	OUT block integer,
	OUT block_offset bigint,
	OUT size bigint,
	OUT live boolean,
	OUT chunk bigint)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_chunks_by_id' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.chunks(bigint) IS
	'the live and free chunks of a context, by id';

CREATE FUNCTION aset_alt.verify(
	context text DEFAULT NULL,
	OUT context_name text,
	OUT problem text)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_verify' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.verify(text) IS
	'problems in a context and its descendants, or in the whole backend';

CREATE FUNCTION aset_alt.verify(
	context bigint,
	OUT context_name text,
	OUT problem text)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_verify_by_id' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.verify(bigint) IS
	'problems in the context with this id and its descendants';

CREATE FUNCTION aset_alt.portal_memory(
	name text,
	OUT total_bytes bigint,
	OUT used_bytes bigint,
	OUT held_bytes bigint)
AS 'MODULE_PATHNAME', 'aa_sql_portal_memory' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.portal_memory(text) IS
	'the memory of one cursor, for the portals view';

CREATE VIEW aset_alt.portals AS
SELECT c.name, c.statement, c.is_holdable, c.creation_time,
	m.total_bytes, m.used_bytes, m.held_bytes
FROM pg_catalog.pg_cursors c, aset_alt.portal_memory(c.name) m;
COMMENT ON VIEW aset_alt.portals IS
	'the memory of each open cursor';

CREATE FUNCTION aset_alt.events(
	OUT number bigint,
	OUT event_time timestamptz,
	OUT event text,
	OUT name text,
	OUT parent text,
	OUT kind text,
	OUT total_bytes bigint)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_events' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.events() IS
	'the latest context events, recorded while aset_alt.trace is on';

CREATE FUNCTION aset_alt.profile(
	OUT function text,
	OUT context text,
	OUT live_bytes bigint,
	OUT total_bytes bigint,
	OUT samples bigint,
	OUT stack text)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'aa_sql_profile' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.profile() IS
	'estimated bytes by call stack and context';

CREATE FUNCTION aset_alt.profile_folded(live boolean DEFAULT true)
RETURNS text
AS 'MODULE_PATHNAME', 'aa_sql_profile_folded' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.profile_folded(boolean) IS
	'the heap profile as collapsed stacks';

CREATE FUNCTION aset_alt.profile_flamegraph(live boolean DEFAULT true)
RETURNS text
AS 'MODULE_PATHNAME', 'aa_sql_profile_flamegraph' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.profile_flamegraph(boolean) IS
	'the heap profile as an SVG flame graph';

CREATE FUNCTION aset_alt.profile_reset()
RETURNS void
AS 'MODULE_PATHNAME', 'aa_sql_profile_reset' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.profile_reset() IS
	'discard the heap profile';

