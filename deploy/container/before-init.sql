-- Creates the extension in a new container, before the user's init scripts run.
--
-- Those scripts may use the extension, but they may also create it.  Every dump of a
-- database that has it says CREATE SCHEMA aset_alt.  An error there would end the
-- container, and the next start would find a cluster and run without the data.  So two
-- event triggers let that statement and CREATE EXTENSION aset_alt succeed, until
-- after-init.sh drops them.
--
-- The triggers and their functions are members of the extension.  That keeps them out
-- of dumps, and lets a script drop the extension in the usual way.

-- The entrypoint can reach this file twice.
SELECT NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'aset_alt') AS is_missing \gset
\if :is_missing

BEGIN;
CREATE EXTENSION aset_alt;

-- The action is ADD or DROP.
CREATE PROCEDURE aset_alt.init_membership(action text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	member text;
BEGIN
	FOREACH member IN ARRAY ARRAY[
		'PROCEDURE aset_alt.init_membership', 'FUNCTION aset_alt.init_make_way', 'FUNCTION aset_alt.init_come_back',
		'EVENT TRIGGER aset_alt_init_make_way', 'EVENT TRIGGER aset_alt_init_come_back']
	LOOP
		EXECUTE format('ALTER EXTENSION aset_alt %s %s', action, member);
	END LOOP;
END
$$;

-- Frees the name that the statement is about to take.  A trigger is not told that name,
-- so this looks for it in the text.  The text may hold other statements too, and
-- init_come_back() therefore does not count on the name having been taken.
CREATE FUNCTION aset_alt.init_make_way() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	callers text;
BEGIN
	GET DIAGNOSTICS callers = PG_CONTEXT;
	IF concat_ws(' ', current_query(), callers) !~* (replace(TG_TAG, ' ', '\s+') || '\s+"?aset_alt\M') THEN
		RETURN;
	END IF;

	IF TG_TAG = 'CREATE SCHEMA' THEN
		ALTER SCHEMA aset_alt RENAME TO aset_alt_init_aside;
		RETURN;
	END IF;

	-- An extension cannot be renamed.  It is dropped, unless that would lose what an
	-- earlier script has granted or built on it; then the statement fails as usual.
	PERFORM
	FROM (SELECT tableoid, oid, pronamespace, proacl FROM pg_proc
		  UNION ALL
		  SELECT tableoid, oid, relnamespace, relacl FROM pg_class) o (classoid, objoid, namespace, privs)
		LEFT JOIN pg_init_privs USING (classoid, objoid)
	WHERE namespace = 'aset_alt'::regnamespace AND privs IS DISTINCT FROM initprivs;
	IF NOT FOUND THEN
		CALL aset_alt.init_membership('DROP');
		DROP EXTENSION aset_alt;
	END IF;
EXCEPTION WHEN dependent_objects_still_exist OR undefined_object THEN
	-- The extension is undefined when init_come_back() itself creates it.
	RETURN;
END
$$;

-- Undoes what init_make_way() did, in the same transaction.
CREATE FUNCTION aset_alt.init_come_back() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	IF to_regnamespace('aset_alt_init_aside') IS NOT NULL THEN
		DROP SCHEMA IF EXISTS aset_alt;
		ALTER SCHEMA aset_alt_init_aside RENAME TO aset_alt;
	ELSIF NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'aset_alt') THEN
		-- This fires the trigger again, which then takes the last branch.
		CREATE EXTENSION aset_alt;
	ELSIF NOT EXISTS (SELECT FROM pg_depend d JOIN pg_event_trigger t ON (d.classid, d.objid) = (t.tableoid, t.oid)
					  WHERE evtname = 'aset_alt_init_come_back' AND deptype = 'e') THEN
		CALL aset_alt.init_membership('ADD');
	END IF;
END
$$;

CREATE EVENT TRIGGER aset_alt_init_make_way ON ddl_command_start
	WHEN TAG IN ('CREATE SCHEMA', 'CREATE EXTENSION') EXECUTE FUNCTION aset_alt.init_make_way();
CREATE EVENT TRIGGER aset_alt_init_come_back ON ddl_command_end
	WHEN TAG IN ('CREATE SCHEMA', 'CREATE EXTENSION') EXECUTE FUNCTION aset_alt.init_come_back();

-- Dumps are often loaded with session_replication_role = replica.
ALTER EVENT TRIGGER aset_alt_init_make_way ENABLE ALWAYS;
ALTER EVENT TRIGGER aset_alt_init_come_back ENABLE ALWAYS;

CALL aset_alt.init_membership('ADD');
COMMIT;

\endif
