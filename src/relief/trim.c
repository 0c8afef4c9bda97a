/*
 * trim.c
 *	  Gives back all that a backend can rebuild or does not use.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "alloc/compact.h"
#include "alloc/unseen.h"
#include "guard/quarantine.h"
#include "limit/limit.h"
#include "limit/surplus.h"
#include "relief/release.h"
#include "relief/shed.h"
#include "relief/trim.h"
#include "server/catalog_cache.h"
#include "server/contexts.h"
#include "server/unwinder.h"

int aa_trim_above_kb;

/* The least that the backend has held since its last automatic trim. */
static int64 held_after_trim;

/* Is a trim due when the transaction has ended, whatever the settings? */
static bool trim_is_due;

/*
 * Has any code but ours pushed an error context, as a function does?  Then the
 * server may be in the middle of planning one of the function's statements, and
 * no plan may be freed.
 */
static bool
is_inside_function(void)
{
	for (ErrorContextCallback *link = error_context_stack; link != NULL;
		 link = link->previous)
	{
		if (!aa_is_allocator_code((void *) link->callback))
			return true;
	}
	return false;
}

/*
 * Frees the unused catalog entries, saved plans and compiled functions, and all
 * free blocks.  Returns the bytes given back.  Inside a function the plans and
 * functions stay, and another trim follows when the transaction has ended.
 */
int64
aa_trim(void)
{
	int64 before;
	int64 after;

	aa_count_unseen();
	before = aa_account.held + aa_account.pooled;

	aa_drop_catalog_entries(true);
	trim_is_due = is_inside_function();
	if (!trim_is_due)
		aa_shed_plans();

	aa_foreach_context(context, TopMemoryContext)
		aa_compact(context);
	aa_quarantine_empty();
	aa_release_all();
	after = aa_account.held + aa_account.pooled;
	return Max(before - after, 0);
}

/*
 * Makes a trim due after DISCARD ALL or DISCARD PLANS, if the backend is near
 * enough to backend_limit to have an aa_surplus().  DISCARD only marks plans
 * invalid, but near the limit it is meant to make room.  Elsewhere a connection
 * pool sends it all the time, and it must stay cheap.
 */
void
aa_trim_after_discard(const DiscardStmt *statement)
{
	if ((statement->target == DISCARD_ALL ||
		 statement->target == DISCARD_PLANS) &&
		aa_surplus(AA_LIMIT_BACKEND, aa_limits_in_force()[AA_LIMIT_BACKEND],
				   aa_account.held) > 0)
		trim_is_due = true;
}

/*
 * Does the backend hold more than the setting plus "margin", and more than
 * "regrowth" above its least since the last automatic trim?  Both are in bytes.
 * A setting of 0 is off.
 */
static bool
exceeds(int setting_kb, int64 margin, int64 regrowth)
{
	return setting_kb > 0 && aa_account.held > setting_kb * AA_KB + margin &&
		   aa_account.held > held_after_trim + regrowth;
}

/*
 * Trims a client's backend if that is due.  Call this outside any transaction.
 * In a dry run the settings cause no trim.
 *
 * A backend is trimmed when it holds more than aset_alt.trim_above.  A trim may
 * fail to get below the setting, and would then be repeated after every
 * transaction.  So the backend must first have grown by a quarter since the
 * last one, and by at least 1 MB.
 *
 * A statement that backend_limit refuses has by then loaded the catalog entries
 * of its tables, so a backend can creep past that limit.  It is trimmed too
 * when it is more than 1 MB past, and has grown by 1 MB since the last trim.
 */
void
aa_trim_if_due(void)
{
	held_after_trim = Min(held_after_trim, aa_account.held);
	if (!(trim_is_due ||
		  exceeds(aa_trim_above_kb, 0, Max(held_after_trim / 4, AA_MB)) ||
		  exceeds(aa_limit_kb[AA_LIMIT_BACKEND], AA_MB, AA_MB)) ||
		(aa_slots.is_dry && !trim_is_due) || MyBackendType != B_BACKEND)
		return;

	ereport(DEBUG1, (errmsg_internal("aset_alt is trimming this backend")));
	(void) aa_trim();
	held_after_trim = aa_account.held;
}
