/*
 * reset_all.c
 *	  Resets a session's group and priority at RESET ALL, if the user may.
 *
 * A privileged login may set the two and then change to an ordinary role, which
 * must not be able to undo that.  But the server lets anyone run RESET ALL and
 * DISCARD ALL.  So the settings are left out of those commands, and we reset
 * them afterwards with the user's own privileges.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "nodes/parsenodes.h"
#include "utils/guc.h"

#include "session/reset_all.h"
#include "session/sharing_settings.h"

bool aa_standing_was_set;

bool
aa_resets_all_settings(const Node *statement)
{
	if (IsA(statement, DiscardStmt))
		return ((const DiscardStmt *) statement)->target == DISCARD_ALL;
	return IsA(statement, VariableSetStmt) &&
		   ((const VariableSetStmt *) statement)->kind == VAR_RESET_ALL;
}

/*
 * Call this after RESET ALL or DISCARD ALL.  A setting that the user may not
 * change stays as it is, without an error.
 */
void
aa_reset_standing_if_allowed(void)
{
	const char *const names[] = {AA_GROUP_NAME_SETTING, AA_PRIORITY_SETTING};

	for (Size i = 0; i < lengthof(names); i++)
		(void) set_config_option(
			names[i], NULL, superuser() ? PGC_SUSET : PGC_USERSET,
			PGC_S_SESSION, GUC_ACTION_SET, true, DEBUG3, false);
}
