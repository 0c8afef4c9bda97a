/*
 * surplus.c
 *	  What caches and pools may keep.
 *
 * Both hold memory that makes later work faster, and that can be given back on
 * request.  They may use what statements do not, but not the reserve.  Sessions
 * give them back above 70% of a shared limit or seven eighths of backend_limit,
 * until 60% is in use; policy.h has the reasons.
 */
#include "postgres.h"

#include "limit/surplus.h"

/* Returns the total above which caches and pools are given back. */
static inline int64
sheds_above(AaLimit which, int64 limit)
{
	return aa_is_shared(which) ?
			   (int64) (AA_SHARED_SHEDS_ABOVE * (double) limit) :
			   aa_less_reserve(limit);
}

/* Returns how much should be shed under this limit, or 0. */
pg_attribute_hot int64
aa_surplus(AaLimit which, int64 limit, int64 held)
{
	if (held <= sheds_above(which, limit))
		return 0;
	return held - (int64) (AA_SHED_TO * (double) limit);
}

/*
 * Returns what this process's pool may keep without its counting against a
 * shared limit.  All pools share a sixteenth of the limit for that, or what is
 * free if that is less.  The other pools have others_uncounted bytes of it.
 */
pg_attribute_hot int64
aa_uncounted_pool(const AaUsage *usage, AaLimit which, int64 others_uncounted)
{
	int64 limit = usage->limit[which];
	int64 all = Min(limit / AA_POOLS_DIVISOR, limit - usage->held[which]);

	return Max(all - others_uncounted, 0);
}

/*
 * Returns what the pool may keep in addition to aa_uncounted_pool().  This part
 * counts against the limit, and is given back when another process asks for it.
 * That needs statements which can wait meanwhile, so it is 0 without spill.
 *
 * A process that is busy in a library does not answer such a request.  So the
 * pools together keep at most half of what statements leave below the reserve.
 * Nor do they take the total to where shedding begins.
 */
pg_attribute_hot int64
aa_counted_pool(const AaUsage *usage, AaLimit which)
{
	const AaCrowd *crowd = aa_crowd(usage, which);
	int64 limit = usage->limit[which];
	int64 taken =
		usage->held[which] - crowd->others_kept + crowd->others_wanted;
	int64 all = Min(sheds_above(which, limit) - taken,
					(aa_less_reserve(limit) - taken) / 2);

	if (!usage->spills || usage->process != AA_PROCESS_LIMITED)
		return 0;
	return Max(all - crowd->others_kept, 0);
}
