/*
 * sharing_settings.c
 *	  The settings for groups, priorities and the dry run.
 */
#include "postgres.h"

#include "server/compat.h"

#include "limit/group_list.h"
#include "limit/limit.h"
#include "outside/count.h"
#include "session/hooks.h"
#include "session/preload.h"
#include "session/reset_all.h"
#include "session/sharing_settings.h"

/* Call this after any change to the limits in force. */
static void
follow_change(void)
{
	aa_outside_set_budget(0);
	aa_limit_sync();
	if (aa_count_all && aa_tightest(aa_limits_in_force()) != AA_UNLIMITED)
		aa_be_watched();
}

/* Gives a check hook's result to the server.  Returns false without memory. */
static bool
keep_extra(void **extra, const void *data, Size size)
{
	*extra = aa_setting_alloc(size);
	if (*extra == NULL)
	{
		GUC_check_errcode(ERRCODE_OUT_OF_MEMORY);
		GUC_check_errmsg("out of memory");
		return false;
	}
	memcpy(*extra, data, size);
	return true;
}

static bool
check_group_name(char **name, void **extra, GucSource source)
{
	const char *problem = aa_check_group_name(*name);

	aa_standing_was_set |= source == PGC_S_SESSION;
	if (problem != NULL)
		GUC_check_errdetail("%s", problem);
	return problem == NULL;
}

static void
assign_group_name(const char *name, void *extra)
{
	if (name[0] != '\0')
		aa_hooks_watch_subtransactions();
	aa_set_group(name);
	follow_change();
}

static bool
check_priority(int *priority, void **extra, GucSource source)
{
	aa_standing_was_set |= source == PGC_S_SESSION;
	return true;
}

static void
assign_priority(int priority, void *extra)
{
	aa_set_priority(priority);
	follow_change();
}

/*
 * Without preloading, a valid list is accepted, with a line in the log that it
 * is not in force.  Rejecting it would log only that the file has an error.
 */
static bool
check_group_limits(char **text, void **extra, GucSource source)
{
	AaGroupList *list = palloc(aa_group_list_size(AA_MOST_LISTED_GROUPS));
	AaListMistake mistake;
	bool is_accepted = aa_parse_group_list(*text, list, &mistake);

	if (is_accepted)
		is_accepted = keep_extra(extra, list, aa_group_list_size(list->count));
	else
		GUC_check_errdetail("There is a mistake at character %d. %s",
							mistake.position, mistake.problem);
	if (is_accepted && list->count > 0 && !aa_preloaded && source == PGC_S_FILE)
		ereport(LOG, (errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
					  errmsg("aset_alt.group_limits is not in force"),
					  aa_hint_to_preload()));
	pfree(list);
	return is_accepted;
}

static void
assign_group_limits(const char *text, void *extra)
{
	aa_groups_publish_list(extra);
}

/*
 * Notes where the value of aset_alt.enforce comes from.  If it is the server's
 * configuration, the process follows the postmaster's value in shared memory,
 * so that a reload also reaches statements that are running or waiting.
 */
static bool
check_enforce(bool *on, void **extra, GucSource source)
{
	AaEnforcing enforcing = *on ? AA_ENFORCE_ON : AA_ENFORCE_OFF;

	if (source <= PGC_S_ARGV)
		enforcing = AA_ENFORCE_AS_SERVER;
	return keep_extra(extra, &enforcing, sizeof(enforcing));
}

static void
assign_enforce(bool on, void *extra)
{
	AaEnforcing enforcing = *(const AaEnforcing *) extra;

	if (enforcing == AA_ENFORCE_AS_SERVER)
		aa_cluster_publish_enforce(on);
	aa_set_enforcing(enforcing);
	follow_change();
}

void
aa_sharing_settings_init(void)
{
	static const struct config_enum_entry priorities[] = {
		{"low", AA_PRIORITY_LOW, false},
		{"normal", AA_PRIORITY_NORMAL, false},
		{"high", AA_PRIORITY_HIGH, false},
		{NULL, 0, false}};
	static char *group_name;
	static char *group_limits;
	static int priority = AA_PRIORITY_NORMAL;
	static bool enforce = true;

	/* reset_all.c explains the flag GUC_NO_RESET_ALL. */
	DefineCustomStringVariable(
		AA_GROUP_NAME_SETTING,
		"Sets the group whose limit this session shares.",
		"An empty string means no group.", &group_name, "", PGC_SUSET,
		GUC_NO_RESET_ALL, check_group_name, assign_group_name, NULL);
	DefineCustomStringVariable(
		aa_limit_name(AA_LIMIT_GROUP),
		"Sets the most memory that each group's sessions may hold together.",
		"An example is 'reports=4GB, web=512MB'.", &group_limits, "",
		PGC_SIGHUP, 0, check_group_limits, assign_group_limits, NULL);
	DefineCustomEnumVariable(
		AA_PRIORITY_SETTING, "Sets who gives way when memory is short.",
		"A lower priority spills, waits and is refused before a higher one.",
		&priority, AA_PRIORITY_NORMAL, priorities, PGC_SUSET, GUC_NO_RESET_ALL,
		check_priority, assign_priority, NULL);
	DefineCustomBoolVariable(
		AA_ENFORCE_SETTING, "Puts the memory limits in force.",
		"With this off, what they would have refused is only logged and counted.",
		&enforce, true, PGC_SUSET, 0, check_enforce, assign_enforce, NULL);
}
