/*
 * account.c
 *	  Turns the running count into a statement's growth, and into peaks.
 *
 * A statement's growth is measured from its base: what the process held when
 * the statement began, or less if it has held less since.  If the base did not
 * fall, a statement could also spend whatever the previous one left to be
 * freed.
 *
 * That a new statement has begun is often known only after it was parsed.  So
 * each point where one might begin is marked, and the statement is later
 * restarted from the last mark.
 */
#include "postgres.h"

#include "account/account.h"
#include "account/publish.h"

/*
 * The window reaches this far to either side of the count, so the published
 * count is normally within this much of the truth.
 */
#define PUBLISH_STEP (256 * AA_KB)

/*
 * A statement that keeps taking and freeing large chunks would leave the window
 * at each of them.  After MANY_SWINGS such swings, the floor is set below the
 * count by the tightest limit divided by SWING_DIVISOR, but at most by
 * MOST_SWING.  The published count can then be too high by that much, which is
 * memory that the pool still has and the statement will take again.
 */
#define MANY_SWINGS 64
#define SWING_DIVISOR 256
#define MOST_SWING (8 * AA_MB)

AaAccount aa_account = {.must_ask = true,
						.pool_room = AA_UNLIMITED,
						.pool_uncounted = AA_UNLIMITED};
bool aa_count_all;

/*
 * Carries the recent peak, with that of any parallel workers, over into the
 * longer-lived peaks, and starts a new one.  Also lowers the base and the mark
 * if the count has fallen below them.
 */
static pg_attribute_hot void
fold_changes(void)
{
	AaAccount *account = &aa_account;
	int64 query_peak = aa_slot_take_query_peak();
	int64 top = Max(account->recent_peak, query_peak);

	account->process_peak = Max(account->process_peak, account->recent_peak);
	account->measure_peak = Max(account->measure_peak, top);
	account->growth = Max(account->growth, top - account->base);
	account->growth_from_mark =
		Max(account->growth_from_mark, top - account->mark);

	account->recent_peak = account->folded = account->held;
	account->base = Min(account->base, account->held);
	account->mark = Min(account->mark, account->held);
}

/*
 * Calls fold_changes() unless nothing has changed.  The test is inline because
 * this runs several times between two statements, mostly with nothing to do.
 */
static inline void
fold_peak(void)
{
	if (aa_account.held != aa_account.folded ||
		aa_account.held != aa_account.recent_peak ||
		unlikely(aa_read(&aa_slots.mine->query_peak) != 0))
		fold_changes();
}

/* Is this a client backend, a walsender or a parallel worker? */
static inline bool
runs_statements(void)
{
	return MessageContext != NULL || aa_slots.leader != aa_slots.mine;
}

static inline void
publish_pooled(void)
{
	aa_slot_publish_pooled(
		aa_account.pooled,
		Max(aa_account.pooled - aa_account.pool_uncounted, 0));
}

/* Brings this process's slot, and the cluster's totals, up to date. */
pg_attribute_hot void
aa_account_publish(void)
{
	AaAccount *account = &aa_account;

	if (unlikely(!aa_slots.are_final) && aa_slots_claim())
	{
		/* Memory from the postmaster or from start-up is no statement's. */
		account->base = account->mark = account->held;
		account->growth = 0;
		account->growth_to_mark = account->growth_from_mark = 0;
		aa_slot_note_inherited(account->held, account->pooled);
	}
	fold_peak();
	aa_slot_publish(account->held,
					runs_statements() ? account->held - account->base : 0,
					account->process_peak);
	publish_pooled();
}

/*
 * Publishes the count to our slot but not to the totals, if the count and the
 * pool are each within a quarter of PUBLISH_STEP of what the totals have.
 * Otherwise does nothing and returns false.
 *
 * Call this only between statements.  Most of those end with just a few blocks
 * more or less than the last, and need not write to the shared totals.
 */
pg_attribute_hot bool
aa_account_publish_if_near(void)
{
	return aa_slot_publish_alone(aa_account.held, aa_account.pooled,
								 aa_account.process_peak, PUBLISH_STEP / 4);
}

/*
 * Publishes the size of the pool.  The pool calls this itself, because a freed
 * block leaves the count before it enters the pool.  If the process then slept
 * without having published the block, each other process could take the
 * allowance of all pools for itself.
 */
void
aa_account_publish_pooled(void)
{
	publish_pooled();
	aa_account.pooled_ceiling = aa_account.pooled + PUBLISH_STEP;
}

/*
 * Sets the window around the present count.  The count may then grow by "room"
 * without asking the limits, but at most by PUBLISH_STEP.
 *
 * A negative room shuts the window, so that every request for a block asks.
 * The window also stays shut until our slot has been claimed, because the next
 * such request is the only chance to try again.
 */
pg_attribute_hot void
aa_account_set_window(int64 room, int64 tightest_limit)
{
	AaAccount *account = &aa_account;
	int64 depth = PUBLISH_STEP;

	if (account->held < account->floor)
		account->is_falling = true;
	else if (account->held > account->ceiling && account->is_falling)
	{
		account->is_falling = false;
		account->swings++;
	}
	if (unlikely(account->swings >= MANY_SWINGS) && room >= 0)
		depth = Max(depth, Min(tightest_limit / SWING_DIVISOR, MOST_SWING));

	account->must_ask = room < 0 || !aa_slots.are_final;
	account->floor = account->held - depth;
	account->pooled_ceiling = account->pooled + depth;
	account->ceiling =
		account->must_ask ? -1 : account->held + Min(room, PUBLISH_STEP);
}

/* Sets what the limits leave for the pool, and the part that is not counted. */
pg_attribute_hot void
aa_account_set_pool_room(int64 room, int64 uncounted)
{
	aa_account.pool_room = Max(room, AA_LEAST_POOL_ROOM);
	aa_account.pool_uncounted = Max(uncounted, AA_LEAST_POOL_ROOM);
}

/* Notes that the next statement may begin here. */
void
aa_account_mark(void)
{
	fold_peak();
	aa_account.mark = aa_account.held;
	aa_account.growth_to_mark = aa_account.growth;
	aa_account.growth_from_mark = 0;
}

/* Begins a statement at the last mark.  Returns the peak of the one before. */
int64
aa_account_restart_at_mark(void)
{
	int64 result = aa_account.growth_to_mark;

	fold_peak();
	aa_account.base = aa_account.mark;
	aa_account.growth = aa_account.growth_from_mark;
	aa_account.growth_to_mark = 0;
	aa_account.swings = 0;
	return result;
}

/* Counts bytes that were there before the statement began. */
void
aa_account_add_old(int64 bytes)
{
	fold_peak();
	aa_account.base += bytes;
	aa_account.mark += bytes;
	aa_account_add(bytes);
}

/*
 * Sets the number of bytes that the process holds outside contexts.  Of any
 * increase, "old" bytes were there before the statement began, and do not count
 * as its growth.
 */
void
aa_account_set_outside(int64 bytes, int64 old)
{
	aa_account_add_old(old);
	aa_account_add(bytes - aa_account.outside - old);
	aa_account.outside = bytes;
	pg_atomic_write_u64(&aa_slots.mine->outside, bytes);
}

/*
 * Counts this much of what is already held as the statement's growth.  This is
 * for a client that fetches a query's rows in several batches.
 */
void
aa_account_resume(int64 bytes)
{
	aa_account.base -= bytes;
	aa_account.folded = -1;
}

/* Returns by how much the statement has grown, in all of its processes. */
int64
aa_account_statement_bytes(void)
{
	return aa_account.held - aa_account.base + aa_slot_rest_of_query();
}

int64
aa_account_statement_peak(void)
{
	fold_peak();
	return aa_account.growth;
}

int64
aa_account_process_peak(void)
{
	return Max(aa_account.process_peak, aa_account.recent_peak);
}

/*
 * Begins to measure the peak of some piece of work.  Measures may nest.  Each
 * must be ended with aa_account_measure_end(), also after an error.
 */
void
aa_account_measure_begin(AaMeasure *measure)
{
	fold_peak();
	measure->start = aa_account.held;
	measure->outer_peak = aa_account.measure_peak;
	aa_account.measure_peak = aa_account.held;
}

/* Returns the peak growth since aa_account_measure_begin(). */
int64
aa_account_measure_end(const AaMeasure *measure)
{
	int64 result;

	fold_peak();
	result = aa_account.measure_peak - measure->start;
	Assert(result >= 0);
	aa_account.measure_peak = Max(aa_account.measure_peak, measure->outer_peak);
	return result;
}
