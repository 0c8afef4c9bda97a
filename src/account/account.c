/*
 * account.c
 *	  Turns the running count into a statement's growth, and into peaks.
 *
 * A statement's growth is measured from its base: what the process held when
 * the statement began, or less if it has held less since.  Without the latter
 * a statement could also spend whatever its predecessor left to be freed.
 *
 * That a new statement has begun is often known only after it was parsed.  So
 * each point where one might begin is marked, and the statement is later
 * restarted from the last mark.
 */
#include "postgres.h"

#include "account/account.h"
#include "account/publish.h"

/* Half the window, and so how far the published count may be from the truth. */
#define PUBLISH_STEP (256 * AA_KB)

/*
 * A statement that keeps taking and freeing large chunks would leave the window
 * at each.  After this many swings its floor is lowered, by a small part of the
 * tightest limit.  The published count can then be too high by that much, which
 * is memory that the pool still has and the statement will take again.
 */
#define MANY_SWINGS 64
#define SWING_DIVISOR 256
#define MOST_SWING (8 * AA_MB)

AaAccount aa_account = {.must_ask = true,
						.pool_room = AA_UNLIMITED,
						.pool_uncounted = AA_UNLIMITED};
bool aa_count_all;

/* Folds the recent peak, the parallel workers' included, into every total. */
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

/* Between two statements this comes several times, with nothing new. */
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
		/* What came before was the postmaster's, or the start-up. */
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
 * Between statements, publishes to the slot alone if the count and the pool
 * have moved by only a part of the window.  Returns whether they have.  Most
 * statements of a transaction end with a few blocks more or less than the last.
 */
pg_attribute_hot bool
aa_account_publish_if_near(void)
{
	return aa_slot_publish_alone(aa_account.held, aa_account.pooled,
								 aa_account.process_peak, PUBLISH_STEP / 4);
}

/*
 * A block is uncounted before it goes to the pool.  If the process then blocks,
 * the others must still know of it, or each could keep the whole pools' share.
 */
void
aa_account_publish_pooled(void)
{
	publish_pooled();
	aa_account.pooled_ceiling = aa_account.pooled + PUBLISH_STEP;
}

/*
 * Lets the count grow by "room" unasked, or by a step if that is less.  A
 * negative room shuts the window.  So does a slot that is yet to be claimed,
 * since the next allocation is the only chance to try again.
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

/* "old" is the part of any growth that was there before the statement began. */
void
aa_account_set_outside(int64 bytes, int64 old)
{
	aa_account_add_old(old);
	aa_account_add(bytes - aa_account.outside - old);
	aa_account.outside = bytes;
	pg_atomic_write_u64(&aa_slots.mine->outside, bytes);
}

/* The statement continues one that has already grown by this much. */
void
aa_account_resume(int64 bytes)
{
	aa_account.base -= bytes;
	aa_account.folded = -1;
}

/* What the statement holds now, in all of its processes. */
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

/* Measures nest.  Each must be ended, also after an error. */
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
