/*
 * window.c
 *	  Publishes this process's count, and works out how far it may move unasked.
 *
 * The account has a window around the count.  It is set such that aa_decide()
 * would grant whatever fits it, so most allocations ask no one.  The pool's
 * room is set along with it.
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
 * A block that cannot be made to fit is made this small, to fit an overdraft.
 */
#define OVERDRAFT_BLOCK ((Size) (8 * AA_KB))

AaOverdraft aa_overdraft;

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

	/* The listener has brought the promise up to date. */
	set_pool_room(&usage, room);
}

/* Returns a size from "least" to "wanted" that fits the limits, if any does. */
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
