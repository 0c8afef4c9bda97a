/*
 * window.c
 *	  Publishes this process's count, and works out how far it may move unasked.
 *
 * The account has a window around the count.  Whatever fits the window is
 * granted without asking aa_decide(), and that is most allocations.  The window
 * never reaches past statement_limit or backend_limit.  It can reach one step
 * past a shared limit, and is shut once such a limit might refuse the
 * statement.  The pool's room is set along with it.
 *
 * A short statement never leaves the window, and the next one can use it again.
 * So a busy session works out a new one only when its own size or the room
 * under a shared limit has moved.
 *
 * Nothing here allocates in a context or throws, so the allocator can call it.
 */
#include "postgres.h"

#include "limit/queue.h"
#include "limit/surplus.h"
#include "limit/usage.h"
#include "limit/window.h"
#include "server/events.h"

/*
 * A block that cannot be made to fit the limits is made this small, so that it
 * takes little of the overdraft.
 */
#define OVERDRAFT_BLOCK ((Size) (8 * AA_KB))

/*
 * The next statement reuses the window unless the free part of a shared limit
 * has changed by a 64th or more.
 */
#define DRIFT_DIVISOR 64

AaOverdraft aa_overdraft;

/* The facts on which the window was based, if it was set between statements. */
static struct
{
	bool is_reusable;
	bool was_dry;
	int64 unclaimed[AA_NSHARED]; /* bytes, or AA_UNLIMITED */
} last;

/*
 * Sets how much the pool may keep, and how much of that is not counted.  "room"
 * is what the process's own limits leave.  Under a shared limit the pool may
 * also keep what its statement has been promised.
 */
static inline void
set_pool_room(const AaUsage *usage, int64 room)
{
	int64 uncounted = AA_UNLIMITED;

	aa_foreach_shared(which, usage->limit)
	{
		AaTotals *totals = aa_totals(aa_group_under(usage, which));
		int64 others = aa_read(&totals->all[AA_SUM_POOLED]) -
					   aa_slots.given[AA_SUM_POOLED] -
					   aa_crowd(usage, which)->others_kept;
		int64 here = aa_uncounted_pool(usage, which, others);
		int64 counted = aa_counted_pool(usage, which);

		uncounted = Min(uncounted, here);
		room = Min(room, here + Max(counted, aa_slots.given[AA_SUM_PROMISED]));
	}
	aa_account_set_pool_room(room, uncounted);
}

/* Publishes the count, and sets the window and the pool's room from it. */
pg_attribute_hot void
aa_limit_sync(void)
{
	AaUsage usage;
	int64 room;
	int64 window;

	last.is_reusable = false;
	aa_account_publish();
	aa_usage(&usage);
	room = aa_room(&usage);
	aa_account.most = usage.process == AA_PROCESS_LIMITED ?
						  aa_account.held + room :
						  AA_UNLIMITED;
	pg_atomic_write_u64(&aa_slots.mine->most,
						aa_count_all ? aa_account.most : 0);

	window = room;
	aa_foreach_shared(which, usage.limit)
	{
		if (aa_shared_limit_is_short(&usage, which))
			window = -1;
	}
	if (window >= 0)
	{
		aa_overdraft.is_overdrawn = false;
		aa_overdraft.waited_us = 0;
	}
	aa_account_set_window(window, aa_tightest(usage.limit));

	if (aa_events.room != NULL)
	{
		aa_queue_forget_request();
		aa_events.room(&usage);
	}

	/* This comes last, since aa_events.room updates what is promised. */
	set_pool_room(&usage, room);
}

/*
 * Returns the part of a shared limit that no one holds, awaits or has been
 * promised, or AA_UNLIMITED if the limit is off.
 */
static inline int64
unclaimed_bytes(AaLimit which)
{
	int64 limit = aa_limits_in_force()[which];
	pg_atomic_uint64 *sums;

	if (limit == AA_UNLIMITED)
		return AA_UNLIMITED;
	sums = aa_totals(which == AA_LIMIT_GROUP ? aa_slot_group(aa_slots.mine) :
											   AA_NO_GROUP)
			   ->all;
	return limit - aa_read(&sums[AA_SUM_HELD]) - aa_read(&sums[AA_SUM_KEPT]) -
		   aa_read(&sums[AA_SUM_PROMISED]) - aa_read(&sums[AA_SUM_AWAITED]);
}

static inline bool
has_drifted(AaLimit which)
{
	int64 now = unclaimed_bytes(which);
	int64 before = last.unclaimed[AA_SHARED(which)];

	return now <= 0 ||
		   (now != before && llabs(now - before) >= now / DRIFT_DIVISOR);
}

/*
 * Sets a new window, and notes whether later statements may reuse it.  They may
 * if the session is far from its own limits.  The window then depends neither
 * on a statement's class nor on where exactly it has begun.
 */
static pg_noinline void
set_reusable_window(void)
{
	for (AaLimit which = AA_LIMIT_CLUSTER; which < AA_NLIMITS; which++)
		last.unclaimed[AA_SHARED(which)] = unclaimed_bytes(which);
	aa_limit_sync();
	last.is_reusable = pg_atomic_read_u32(&aa_slots.mine->is_client) != 0 &&
					   aa_account_own_growth() == 0 &&
					   !aa_usage_is_near_backend_limit() &&
					   aa_account.most - aa_account.held >= AA_SMALL_STATEMENT;
	last.was_dry = aa_slots.is_dry;
}

/* Like aa_limit_sync(), for a statement that has just begun. */
pg_attribute_hot void
aa_limit_sync_between_statements(void)
{
	aa_follow_shared_limits();
	if (likely(last.is_reusable && last.was_dry == aa_slots.is_dry &&
			   !has_drifted(AA_LIMIT_CLUSTER) && !has_drifted(AA_LIMIT_GROUP) &&
			   aa_account_publish_if_near()))
		aa_queue_forget_request();
	else
		set_reusable_window();
}

/*
 * Returns a block size from "least" to "wanted" that fits the limits.  If none
 * does, returns a small one, for the overdraft.
 */
Size
aa_limit_fit_block(Size wanted, Size least)
{
	AaUsage usage;

	aa_usage(&usage);
	if (usage.process != AA_PROCESS_LIMITED)
		return wanted;
	if (!aa_fits(&usage, (int64) least))
		return Min(wanted, Max(least, OVERDRAFT_BLOCK));
	while (!aa_fits(&usage, (int64) wanted))
		wanted = Max(MAXALIGN_DOWN(wanted / 2), least);
	return wanted;
}
