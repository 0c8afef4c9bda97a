\echo Use "CREATE EXTENSION aset_alt" to load this file. \quit

-- Nothing below may be resolved in a schema that existed before.
SET LOCAL search_path = pg_catalog, pg_temp;

-- Whoever can create objects in the schema could plant a function that a
-- superuser later calls in place of ours, so refuse a schema that is not safe.
DO $$
DECLARE
	schema_oid oid := 'aset_alt'::regnamespace;
BEGIN
	IF EXISTS (
		SELECT FROM pg_roles r
		WHERE NOT r.rolsuper
		  AND (has_schema_privilege(r.oid, schema_oid, 'CREATE')
			OR r.oid IN (SELECT nspowner FROM pg_namespace WHERE oid = schema_oid)
			OR r.oid IN (SELECT proowner FROM pg_proc WHERE pronamespace = schema_oid)
			OR r.oid IN (SELECT typowner FROM pg_type WHERE typnamespace = schema_oid)))
	THEN
		RAISE EXCEPTION 'schema "aset_alt" exists and is not safe to install into'
			USING ERRCODE = 'insufficient_privilege',
				DETAIL = 'A role that is not a superuser owns it or a function, type or table in it, or may create objects there.',
				HINT = 'Drop or rename the schema, and try again.';
	END IF;
END
$$;

GRANT USAGE ON SCHEMA aset_alt TO PUBLIC;

