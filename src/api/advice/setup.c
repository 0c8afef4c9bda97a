/*
 * setup.c
 *	  Reads the settings that advise() judges, wherever they have been set.
 *
 * A backend does not keep the server's value of a setting that its role, its
 * database or its client has set.  The server is then taken to have the
 * default, and nothing is advised about that setting there.
 */
#include "postgres.h"

#include <unistd.h>

#include "commands/dbcommands.h"
#include "executor/spi.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"

#include "api/advice/setup.h"
#include "mcxt_shim.h"
#include "session/sharing_settings.h"

static const char *const setting_names[AA_NSETTINGS] = {
	[AA_SET_STATEMENT_LIMIT] = "aset_alt.statement_limit",
	[AA_SET_BACKEND_LIMIT] = "aset_alt.backend_limit",
	[AA_SET_TRIM_ABOVE] = "aset_alt.trim_above",
	[AA_SET_WORK_MEM] = "work_mem",
	[AA_SET_SPILL] = "aset_alt.spill",
	[AA_SET_COUNT_ALL] = "aset_alt.count_all",
	[AA_SET_ENFORCE] = AA_ENFORCE_SETTING};

/* The columns of the query below. */
enum
{
	PLACE = 1,
	ROLE,
	DATABASE,
	NAME,
	VALUE,
	IS_KNOWN
};

/*
 * Lists each setting with the place where it is set.  Names need no schema,
 * because the SQL definition of advise() fixes search_path.
 */
static const char *const settings_query =
	"SELECT 'server', 0::oid, 0::oid, name, CASE WHEN known THEN reset_val ELSE boot_val END, known"
	" FROM pg_settings, LATERAL (SELECT source NOT IN ('global', 'database', 'user', 'database user', 'client')) k (known)"
	" UNION ALL"
	" SELECT 'catalog', setrole, setdatabase, lower(split_part(pair, '=', 1)), split_part(pair, '=', 2), true"
	" FROM pg_db_role_setting, unnest(setconfig) AS pair"
	" UNION ALL"
	" SELECT 'session', 0, 0, name, setting, true FROM pg_settings WHERE source IN ('client', 'session')"
	" ORDER BY 2, 3, 1";

const char *
aa_setting_name(AaSetting setting)
{
	return setting_names[setting];
}

static AaScope *
find_scope(const AaSetup *setup, bool is_session, Oid role, Oid database)
{
	ListCell *cell;

	foreach(cell, setup->scopes)
	{
		AaScope *scope = lfirst(cell);

		if (scope != setup->server && scope->is_session == is_session &&
			scope->role == role && scope->database == database)
			return scope;
	}
	return NULL;
}

/*
 * Returns the scope whose own value a new session of this role and database
 * gets, or else the server.
 */
const AaScope *
aa_deciding_scope(const AaSetup *setup, Oid role, Oid database,
				  AaSetting setting)
{
	const AaScope *narrowest_first[] = {
		find_scope(setup, false, role, database),
		find_scope(setup, false, role, InvalidOid),
		find_scope(setup, false, InvalidOid, database),
		find_scope(setup, false, InvalidOid, InvalidOid)};

	for (Size i = 0; i < lengthof(narrowest_first); i++)
	{
		if (narrowest_first[i] != NULL && narrowest_first[i]->is_set[setting])
			return narrowest_first[i];
	}
	return setup->server;
}

/*
 * Returns the start of the statement that changes a setting for this role and
 * database, or NULL if either has been dropped.
 */
static const char *
command_for(Oid role, Oid database)
{
	const char *role_name = GetUserNameFromId(role, true);
	const char *database_name = get_database_name(database);

	if ((OidIsValid(role) && role_name == NULL) ||
		(OidIsValid(database) && database_name == NULL))
		return NULL;
	if (!OidIsValid(role) && !OidIsValid(database))
		return "ALTER ROLE ALL SET";
	if (!OidIsValid(role))
		return psprintf("ALTER DATABASE %s SET",
						quote_identifier(database_name));
	if (!OidIsValid(database))
		return psprintf("ALTER ROLE %s SET", quote_identifier(role_name));
	return psprintf("ALTER ROLE %s IN DATABASE %s SET",
					quote_identifier(role_name),
					quote_identifier(database_name));
}

/*
 * Returns a scope without values, for advice about a role that may have no
 * settings yet.  Its command is NULL if the role has been dropped.
 */
AaScope
aa_role_scope(Oid role)
{
	return (AaScope){.role = role, .command = command_for(role, InvalidOid)};
}

static char *
column_of(uint64 row, int column)
{
	return SPI_getvalue(SPI_tuptable->vals[row], SPI_tuptable->tupdesc, column);
}

/*
 * Returns the scope of a row of settings_query, and adds it to the list if it
 * is new.  Returns NULL if its role or database has been dropped.
 */
static AaScope *
scope_of(AaSetup *setup, uint64 row)
{
	AaScope wanted = {.is_session =
						  strcmp(column_of(row, PLACE), "session") == 0,
					  .role = atooid(column_of(row, ROLE)),
					  .database = atooid(column_of(row, DATABASE))};
	AaScope *scope;

	if (strcmp(column_of(row, PLACE), "server") == 0)
		return setup->server;
	scope = find_scope(setup, wanted.is_session, wanted.role, wanted.database);
	if (scope != NULL)
		return scope;

	wanted.command =
		wanted.is_session ? "SET" : command_for(wanted.role, wanted.database);
	if (wanted.command == NULL)
		return NULL;
	scope = memcpy(palloc(sizeof(wanted)), &wanted, sizeof(wanted));
	setup->scopes = lappend(setup->scopes, scope);
	return scope;
}

/*
 * Returns false if the text is not a valid value.  The server does not check a
 * value that is stored while the library is not loaded.
 */
static bool
parse_setting(AaSetting setting, const char *text, int64 *value)
{
	bool is_on;
	int kb;

	if (setting < AA_SET_SPILL && parse_int(text, &kb, GUC_UNIT_KB, NULL))
		*value = kb * AA_KB;
	else if (setting >= AA_SET_SPILL && parse_bool(text, &is_on))
		*value = is_on;
	else
		return false;
	return true;
}

static void
read_row(AaSetup *setup, uint64 row)
{
	const char *name = column_of(row, NAME);

	if (strcmp(name, AA_GROUP_NAME_SETTING) == 0)
		setup->groups = lappend(setup->groups, column_of(row, VALUE));
	for (AaSetting setting = 0; setting < AA_NSETTINGS; setting++)
	{
		AaScope *scope;

		if (strcmp(name, setting_names[setting]) == 0 &&
			(scope = scope_of(setup, row)) != NULL &&
			parse_setting(setting, column_of(row, VALUE),
						  &scope->value[setting]))
			scope->is_set[setting] = column_of(row, IS_KNOWN)[0] == 't';
	}
}

/* Fills in the values that a scope does not set itself. */
static void
inherit(const AaSetup *setup, AaScope *scope)
{
	Oid role = scope->is_session ? GetSessionUserId() : scope->role;
	Oid database = scope->is_session ? MyDatabaseId : scope->database;

	for (AaSetting setting = 0; setting < AA_NSETTINGS; setting++)
	{
		if (!scope->is_set[setting])
			scope->value[setting] =
				aa_deciding_scope(setup, role, database, setting)
					->value[setting];
	}
}

/*
 * ALTER SYSTEM is disabled by allow_alter_system, which exists from PostgreSQL
 * 17 on, or on any version by making its file read-only.  A backend's working
 * directory is the data directory.
 */
static bool
can_alter_system(void)
{
	const char *allowed = GetConfigOption("allow_alter_system", true, false);

	if (allowed != NULL && strcmp(allowed, "off") == 0)
		return false;
	return access(PG_AUTOCONF_FILENAME, W_OK) == 0 || errno == ENOENT;
}

/*
 * Reads the settings of all scopes.  The caller must be connected to SPI, and
 * the result lasts until its SPI_finish().
 */
AaSetup
aa_read_setup(void)
{
	AaSetup setup = {.server = palloc0(sizeof(AaScope))};
	ListCell *cell;

	setup.server->command = "ALTER SYSTEM SET";
	setup.can_alter_system = can_alter_system();
	setup.scopes = list_make1(setup.server);
	if (SPI_execute(settings_query, true, 0) != SPI_OK_SELECT)
		elog(ERROR, "could not read the settings");
	for (uint64 row = 0; row < SPI_processed; row++)
		read_row(&setup, row);
	for_each_from(cell, setup.scopes, 1)
		inherit(&setup, lfirst(cell));

	if (SPI_execute("SELECT coalesce(sum(temp_bytes), 0) FROM pg_stat_database",
					true, 0) != SPI_OK_SELECT)
		elog(ERROR, "could not read pg_stat_database");
	setup.temp_bytes = strtoll(column_of(0, 1), NULL, 10);
	return setup;
}
