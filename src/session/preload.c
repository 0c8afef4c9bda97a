/*
 * preload.c
 *	  Whether the library came from shared_preload_libraries.
 *
 * Only then is there shared memory, and with it anything that concerns more
 * than one process.
 */
#include "postgres.h"

#include "utils/guc.h"

#include "alloc/table.h"
#include "limit/report.h"
#include "session/preload.h"

bool aa_preloaded;

/* For use inside ereport(). */
void
aa_hint_to_preload(void)
{
	errhint(
		"Add aset_alt to shared_preload_libraries and restart the server. A list that was set with ALTER SYSTEM overrides the one in postgresql.conf.");
}

/*
 * Raises an error that names "what", unless the library is preloaded and
 * active.
 */
void
aa_require_preload(const char *what)
{
	if (!aa_preloaded)
		ereport(ERROR,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("%s needs aset_alt in shared_preload_libraries", what),
				 aa_hint_to_preload()));
	aa_require_active();
}

/*
 * Returns the names of the limits that cannot hold in this session, or NULL if
 * all can.  The groups' limits are named only if some are listed.
 */
char *
aa_limits_not_in_force(void)
{
	const char *cluster = aa_limit_name(AA_LIMIT_CLUSTER);
	const char *groups = aa_limit_name(AA_LIMIT_GROUP);
	char *shared = GetConfigOption(groups, false, false)[0] != '\0' ?
					   psprintf("%s, %s", cluster, groups) :
					   pstrdup(cluster);

	if (aa_tables.inactive_reason != NULL || aa_slots.is_dry)
		return psprintf("%s, %s, %s", aa_limit_name(AA_LIMIT_STATEMENT),
						aa_limit_name(AA_LIMIT_BACKEND), shared);
	return aa_preloaded ? NULL : shared;
}
