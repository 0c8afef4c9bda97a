/*
 * surplus.c
 *	  What caches and pools may keep.
 *
 * Both hold memory that makes later work faster, and that can be given back on
 * request.  They may use what statements do not, but not the reserve.
 */
#include "postgres.h"

#include "limit/surplus.h"

/* Returns how much should be shed under this limit, or 0. */
pg_attribute_hot int64
aa_surplus(int64 limit, int64 held)
{
	if (held <= aa_less_reserve(limit))
		return 0;
	return held - (int64) (AA_SHED_TO * (double) limit);
}

/* Returns what this process's pool may keep under cluster_limit uncounted. */
pg_attribute_hot int64
aa_uncounted_pool(const AaUsage *usage, int64 others_uncounted)
{
	int64 limit = usage->limit[AA_LIMIT_CLUSTER];
	int64 all =
		Min(limit / AA_POOLS_DIVISOR, limit - usage->held[AA_LIMIT_CLUSTER]);

	return Max(all - others_uncounted, 0);
}

/*
 * Returns what the pool may keep beyond that.  It counts against the limit
 * until someone asks for it, which only works where statements can wait.  A
 * process that is blocked on its client does not answer, so the pools together
 * stay below half of what statements leave.
 */
pg_attribute_hot int64
aa_counted_pool(const AaUsage *usage)
{
	int64 free = aa_less_reserve(usage->limit[AA_LIMIT_CLUSTER]) -
				 (usage->held[AA_LIMIT_CLUSTER] - usage->others_kept) -
				 usage->others_wanted;

	if (!usage->spills || usage->process != AA_PROCESS_LIMITED)
		return 0;
	return Max(free / 2 - usage->others_kept, 0);
}
