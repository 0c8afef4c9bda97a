-- Build trees and chunks

CREATE FUNCTION aset_alt.create_context(
	name text,
	parent text DEFAULT NULL,
	kind text DEFAULT 'alt',
	min_size bigint DEFAULT 0,
	init_block bigint DEFAULT 8192,
	max_block bigint DEFAULT 8388608)
RETURNS text
AS 'MODULE_PATHNAME', 'aa_sql_create_context' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.create_context(text, text, text, bigint, bigint, bigint) IS
	'make a memory context that lasts for the session';

CREATE FUNCTION aset_alt.set_parent(context text, parent text)
RETURNS void
AS 'MODULE_PATHNAME', 'aa_sql_set_parent' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.set_parent(text, text) IS
	'move a built context; a NULL parent moves it to the top';

CREATE FUNCTION aset_alt.reset(context text)
RETURNS void
AS 'MODULE_PATHNAME', 'aa_sql_reset' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.reset(text) IS
	'free the chunks of a built context and delete its children';

CREATE FUNCTION aset_alt.reset_only(context text)
RETURNS void
AS 'MODULE_PATHNAME', 'aa_sql_reset_only' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.reset_only(text) IS
	'free the chunks of a built context and leave its children';

CREATE FUNCTION aset_alt.reset_children(context text)
RETURNS void
AS 'MODULE_PATHNAME', 'aa_sql_reset_children' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.reset_children(text) IS
	'free the chunks of all descendants of a built context';

CREATE FUNCTION aset_alt.delete_children(context text)
RETURNS void
AS 'MODULE_PATHNAME', 'aa_sql_delete_children' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.delete_children(text) IS
	'delete all descendants of a built context';

CREATE FUNCTION aset_alt.delete_context(context text)
RETURNS void
AS 'MODULE_PATHNAME', 'aa_sql_delete_context' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.delete_context(text) IS
	'delete a built context and its descendants';

CREATE FUNCTION aset_alt.is_empty(context text)
RETURNS boolean
AS 'MODULE_PATHNAME', 'aa_sql_is_empty' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.is_empty(text) IS
	'has a built context no children, and no allocation since its last reset?';

CREATE FUNCTION aset_alt.alloc(context text, size bigint)
RETURNS bigint
AS 'MODULE_PATHNAME', 'aa_sql_alloc' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.alloc(text, bigint) IS
	'allocate a zeroed chunk and return its handle';

CREATE FUNCTION aset_alt.realloc(chunk bigint, size bigint)
RETURNS bigint
AS 'MODULE_PATHNAME', 'aa_sql_realloc' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.realloc(bigint, bigint) IS
	'resize a chunk, which keeps its handle';

CREATE FUNCTION aset_alt.free(chunk bigint)
RETURNS void
AS 'MODULE_PATHNAME', 'aa_sql_free' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.free(bigint) IS
	'free a chunk';

CREATE FUNCTION aset_alt.write_chunk(
	chunk bigint,
	data bytea,
	at bigint DEFAULT 0)
RETURNS void
AS 'MODULE_PATHNAME', 'aa_sql_write_chunk' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.write_chunk(bigint, bytea, bigint) IS
	'write bytes into a chunk';

CREATE FUNCTION aset_alt.read_chunk(chunk bigint)
RETURNS bytea
AS 'MODULE_PATHNAME', 'aa_sql_read_chunk' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.read_chunk(bigint) IS
	'the contents of a chunk';

CREATE FUNCTION aset_alt.chunk_space(chunk bigint)
RETURNS bigint
AS 'MODULE_PATHNAME', 'aa_sql_chunk_space' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.chunk_space(bigint) IS
	'bytes that a chunk takes, its header included';

CREATE FUNCTION aset_alt.chunk_context(chunk bigint)
RETURNS text
AS 'MODULE_PATHNAME', 'aa_sql_chunk_context' LANGUAGE C;
COMMENT ON FUNCTION aset_alt.chunk_context(bigint) IS
	'name of the context that a chunk is in';

