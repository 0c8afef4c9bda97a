/*
 * change.c
 *	  Tells how a setting can be changed on this server.
 *
 * SQL is offered only if this server accepts it.  If ALTER SYSTEM is disabled,
 * or a standby would have to change a role, a sentence says what to do instead.
 */
#include "postgres.h"

#include "server/compat.h"

#include "access/xlog.h"
#include "common/string.h"
#include "lib/stringinfo.h"

#include "api/advice/change.h"

/* Returns the server's record of a setting that must exist, of any type. */
static const struct config_generic *
find_setting(const char *name)
{
	for (enum config_type type = PGC_BOOL; type <= PGC_ENUM; type++)
	{
		const struct config_generic *setting = aa_find_setting(name, type);

		if (setting != NULL)
			return setting;
	}
	elog(ERROR, "could not find setting \"%s\"", name);
	pg_unreachable();
}

static const char *
when_effective(const AaSetup *setup, const AaScope *scope, const char *setting)
{
	if (scope != setup->server)
		return scope->is_session ? "at once" : "new session";
	return find_setting(setting)->context == PGC_POSTMASTER ? "restart" :
															  "reload";
}

/* Returns a sentence on how to change a setting without ALTER SYSTEM. */
static char *
how_to_configure(const char *setting, const char *value)
{
	const char *file = find_setting(setting)->sourcefile;
	StringInfoData text;

	initStringInfo(&text);
	appendStringInfoString(&text, "ALTER SYSTEM is disabled, so ");

	/* What ALTER SYSTEM has written earlier overrides every other file. */
	if (file != NULL && pg_str_endswith(file, "/" PG_AUTOCONF_FILENAME))
		appendStringInfo(&text, "remove the setting from %s and ",
						 PG_AUTOCONF_FILENAME);

	appendStringInfo(
		&text, "put this line in the server's configuration: %s = '", setting);
	for (const char *c = value; *c != '\0'; c++)
	{
		if (SQL_STR_DOUBLE(*c, true))
			appendStringInfoChar(&text, *c);
		appendStringInfoChar(&text, *c);
	}
	appendStringInfoChar(&text, '\'');
	return text.data;
}

/* "literals" is the same value as SQL writes it. */
AaChange
aa_plan_change(const AaSetup *setup, const AaScope *scope, const char *setting,
			   const char *value, const char *literals)
{
	bool is_server = scope == setup->server;
	const char *sql = psprintf("%s %s = %s", scope->command, setting, literals);
	AaChange change = {.takes_effect = when_effective(setup, scope, setting)};

	if (is_server && !setup->can_alter_system)
		change.instead = how_to_configure(setting, value);
	else if (!is_server && !scope->is_session && RecoveryInProgress())
		change.instead =
			psprintf("This is a standby, so run this on the primary: %s", sql);
	else
		change.sql = sql;
	return change;
}
