/*
 * trim.c
 *	  Gives back all that a backend can rebuild or does not use.
 */
#include "postgres.h"

#include <malloc.h>

#include "miscadmin.h"
#include "utils/inval.h"

#include "allocator/census.h"
#include "allocator/guard.h"
#include "hooks/hooks.h"
#include "ledger/ledger.h"
#include "pool/pool.h"

int aa_trim_above_kb;

/* The least that the backend has held since its last automatic trim. */
static int64 held_after_trim;

/* Returns the bytes given back. */
int64
aa_trim(void)
{
	int64 before;
	int64 after;

	aa_census(NULL);
	before = aa_ledger.held + aa_ledger.pooled;

	/*
	 * This is what the server does whenever it has missed invalidations.  It
	 * needs no transaction: callbacks also run while one starts or aborts.
	 */
	InvalidateSystemCaches();

	aa_foreach_context(context, TopMemoryContext)
		aa_compact(context);
	aa_quarantine_empty();
	aa_pool_empty();
#ifdef __GLIBC__
	(void) malloc_trim(0);
#endif

	aa_ledger_settle();
	after = aa_ledger.held + aa_ledger.pooled;
	return Max(before - after, 0);
}

static bool
exceeds(int setting_kb, int64 margin, int64 regrowth)
{
	return setting_kb > 0 && aa_ledger.held > setting_kb * AA_KB + margin &&
		   aa_ledger.held > held_after_trim + regrowth;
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
	held_after_trim = Min(held_after_trim, aa_ledger.held);
	if (!(exceeds(aa_trim_above_kb, 0, Max(held_after_trim / 4, AA_MB)) ||
		  exceeds(aa_limit_kb[AA_LIMIT_BACKEND], AA_MB, AA_MB)) ||
		MyBackendType != B_BACKEND)
		return;

	ereport(DEBUG1, (errmsg_internal("aset_alt is trimming this backend")));
	(void) aa_trim();
	held_after_trim = aa_ledger.held;
}
