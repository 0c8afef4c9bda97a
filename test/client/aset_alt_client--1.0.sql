\echo Use "CREATE EXTENSION aset_alt_client" to load this file. \quit

-- A kind is one of the numbers in aset_alt.h.
CREATE FUNCTION client_remember(value text, kind integer) RETURNS void
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_recall() RETURNS text AS 'MODULE_PATHNAME' LANGUAGE C;

CREATE FUNCTION client_spi_value(query text) RETURNS text
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_broken_contract(kind integer) RETURNS text
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_try_alloc(size bigint, complain boolean DEFAULT false)
RETURNS boolean AS 'MODULE_PATHNAME' LANGUAGE C STRICT;

CREATE FUNCTION client_bug(bug text, size integer, commit_it boolean DEFAULT true)
RETURNS void AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_use_deleted(before integer, after integer) RETURNS boolean
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_byte(state text) RETURNS integer
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_error_path(leaky boolean) RETURNS void
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_leak(chunks integer, size integer) RETURNS void
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_churn(chunks integer, size integer) RETURNS void
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;

CREATE FUNCTION client_plant_fault(fault text) RETURNS void
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_damage(damage text, undo boolean DEFAULT false) RETURNS void
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;

CREATE FUNCTION client_grow(chunks integer, size integer, locked boolean DEFAULT false, unused_contexts integer DEFAULT 0)
RETURNS void AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_growth() RETURNS text AS 'MODULE_PATHNAME' LANGUAGE C;

CREATE FUNCTION client_count_visits() RETURNS integer AS 'MODULE_PATHNAME' LANGUAGE C;
CREATE FUNCTION client_count_callbacks() RETURNS integer AS 'MODULE_PATHNAME' LANGUAGE C;
CREATE FUNCTION client_abandon_plan() RETURNS void AS 'MODULE_PATHNAME' LANGUAGE C;
CREATE FUNCTION client_read_shared(start bigint, length integer) RETURNS bytea
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_work_mem() RETURNS integer AS 'MODULE_PATHNAME' LANGUAGE C;
CREATE FUNCTION client_get_plan(statement text) RETURNS integer
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;

CREATE FUNCTION client_unwind_like_jit(rounds integer) RETURNS integer
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_nap() RETURNS integer AS 'MODULE_PATHNAME' LANGUAGE C;
CREATE FUNCTION client_churn_in_thread(seconds integer) RETURNS boolean
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_malloc(size bigint) RETURNS boolean
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;

CREATE FUNCTION client_hoard(megabytes integer, way text DEFAULT 'malloc', piece integer DEFAULT 1000,
	on_failure text DEFAULT 'report', place text DEFAULT 'query', keep boolean DEFAULT false)
RETURNS boolean AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_start_threads(threads integer) RETURNS integer
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_segment(megabytes integer) RETURNS void
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;

-- Returns once no other session holds this advisory lock.  It sleeps meanwhile, so
-- the queue takes its statement for a slow one, and not for a blocked one.
CREATE FUNCTION client_gate(key bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
	WHILE NOT pg_try_advisory_xact_lock_shared(key) LOOP PERFORM pg_sleep(0.01); END LOOP;
END $$;
CREATE FUNCTION client_reserve(megabytes integer, touched integer, way text DEFAULT 'mmap', place text DEFAULT 'query')
RETURNS void AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
CREATE FUNCTION client_start_worker(megabytes integer) RETURNS integer
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;
