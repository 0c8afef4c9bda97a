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

/* At the end of the transaction, whatever the settings. */
static bool trim_is_due;

/* Then the server may be in the middle of planning the function's statement. */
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

/* Returns the bytes given back. */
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
 * DISCARD only marks plans invalid.  Near backend_limit it is meant to make
 * room.  Elsewhere a connection pool sends it all the time, and it must stay
 * cheap.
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
 * Is the backend over a setting by the margin, and has it grown since a trim?
 */
static bool
exceeds(int setting_kb, int64 margin, int64 regrowth)
{
	return setting_kb > 0 && aa_account.held > setting_kb * AA_KB + margin &&
		   aa_account.held > held_after_trim + regrowth;
}

/*
 * Call outside any transaction.  If the last trim could not get far below the
 * setting, wait for the backend to grow by a quarter before trying again.
 *
 * A statement that backend_limit refuses has by then loaded the catalog entries
 * of its tables, so a backend that has crept past that limit is trimmed too.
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
