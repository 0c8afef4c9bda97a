-- What a user of any release has built on it.

CREATE ROLE watcher LOGIN;
CREATE ROLE tuned LOGIN;

-- A view on each of the release's views and functions holds it, and all its columns, in place.
CREATE SCHEMA mine;
DO $$
DECLARE
	name text;
	source text;
BEGIN
	FOR name, source IN
		SELECT relname || '_view', oid::regclass::text FROM pg_class WHERE relnamespace = 'aset_alt'::regnamespace
		UNION ALL
		SELECT proname || '_' || rank() OVER (PARTITION BY proname ORDER BY oid::regprocedure::text),
			format('aset_alt.%I(%s)', proname, (SELECT string_agg('NULL::' || type::regtype, ', ' ORDER BY n)
				FROM unnest(proargtypes::oid[]) WITH ORDINALITY a (type, n)))
		FROM pg_proc WHERE pronamespace = 'aset_alt'::regnamespace AND prorettype <> 'void'::regtype
	LOOP
		EXECUTE format('CREATE VIEW mine.%I AS SELECT * FROM %s', name, source);
	END LOOP;
END $$;
CREATE VIEW mine.executor AS SELECT DISTINCT kind FROM aset_alt.contexts WHERE name = 'ExecutorState';

ALTER VIEW aset_alt.cluster SET (security_invoker = on);

GRANT USAGE ON SCHEMA mine TO watcher;
GRANT SELECT ON mine.executor, aset_alt.backends TO watcher;
GRANT EXECUTE ON FUNCTION aset_alt.own_contexts(), aset_alt.backends() TO watcher;
GRANT SET ON PARAMETER aset_alt.allocator TO watcher;

-- Every setting of 1.0 that a role can have.
ALTER ROLE tuned SET aset_alt.allocator = classic;
ALTER ROLE tuned SET aset_alt.backend_limit = '200MB';
ALTER ROLE tuned SET aset_alt.explain = on;
ALTER ROLE tuned SET aset_alt.huge_pages = off;
ALTER ROLE tuned SET aset_alt.log_min_peak = '100MB';
ALTER ROLE tuned SET aset_alt.pool_size = '16MB';
ALTER ROLE tuned SET aset_alt.profile_interval = '1MB';
ALTER ROLE tuned SET aset_alt.trace = on;
ALTER ROLE tuned SET aset_alt.trim_above = '150MB';
ALTER ROLE tuned IN DATABASE app SET aset_alt.statement_limit = '8MB';

-- The functions of 1.0's client that its pgTAP files call.  Those files create
-- aset_alt_client unless it exists, so today's is put where they do not look.
CREATE SCHEMA unused;
CREATE EXTENSION aset_alt_client SCHEMA unused;
CREATE EXTENSION pgtap;
\set client '$libdir/aset_alt_client_1_0'
CREATE FUNCTION client_remember(text, integer) RETURNS void AS :'client' LANGUAGE C STRICT;
CREATE FUNCTION client_recall() RETURNS text AS :'client' LANGUAGE C;
CREATE FUNCTION client_spi_value(text) RETURNS text AS :'client' LANGUAGE C STRICT;
CREATE FUNCTION client_broken_contract(integer) RETURNS text AS :'client' LANGUAGE C STRICT;
CREATE FUNCTION client_error_path(boolean) RETURNS void AS :'client' LANGUAGE C STRICT;
CREATE FUNCTION client_leak(integer, integer) RETURNS void AS :'client' LANGUAGE C STRICT;
CREATE FUNCTION client_churn(integer, integer) RETURNS void AS :'client' LANGUAGE C STRICT;
