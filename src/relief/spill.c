/*
 * spill.c
 *	  Makes the server use the disk before a limit is reached.
 *
 * limit/share.c says how much each may have, and this file sees to it, in two
 * ways.  Whenever the room changes, work_mem is bounded by what a newcomer may
 * start with.  That alone would let twelve sorts each plan on the same room. So
 * as a statement grows, we also take stock of its consumers now and then, and
 * lower their allowances.  That is a "review".  It happens at a check for
 * interrupts, never inside an allocation, and costs about a millisecond.
 *
 * A statement's first review comes when it has used an eighth of its budget,
 * and the next whenever it has used an eighth of what was left.  A large fall
 * in its size or its budget brings one too.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "executor/instrument.h"
#include "jit/jit.h"
#include "optimizer/cost.h"

#include "account/slots.h"
#include "alloc/adopt.h"
#include "limit/dev_shm.h"
#include "limit/limit.h"
#include "limit/share.h"
#include "relief/consumers.h"
#include "relief/spill.h"
#include "server/events.h"
#include "server/plan_memory.h"
#include "server/tuple_memory.h"
#include "server/work_mem.h"

#define REVIEW_DIVISOR 8

/*
 * A bitmap cannot be reached once it is made, and peaks at this times
 * work_mem.
 */
#define BITMAP_OVERSHOOT 6

/* A shared table lies in segments that can be half as large again. */
#define SHARED_EIGHTHS 5

AaWorkMemUse aa_work_mem_use = AA_FOR_RUNNING;
AaHookFrame *aa_innermost_frame;

/* Sizes are in bytes. */
static struct
{
	int64 room;				/* as last told */
	int64 first_allowance;	/* for a consumer that starts now */
	int64 pretended_budget; /* in the test mode */

	/* Of the statement's last review; "allowance" is 0 before the first. */
	int64 allowance;
	int64 held_at_review;
	int64 budget_at_review;
	bool reviews_regrowth; /* not only growth to a new high */
	bool review_is_due;
	bool is_reviewing;

	/* What the running plans need; see AaPlanSurvey. */
	int64 least_work_mem;
	int64 bitmap_bytes;
	bool shares_tables;
	int64 shm_allowance; /* if it does; see aa_dev_shm_claim() */

	/* For telling of early spills. */
	int64 least_allowance; /* in this statement */
	bool has_run_plan;
	int64 blocks_written_before;
} state = {.room = AA_UNLIMITED,
		   .first_allowance = AA_UNLIMITED,
		   .pretended_budget = AA_UNLIMITED,
		   .least_allowance = AA_UNLIMITED};

static inline int64
held_by_statement(void)
{
	return aa_account.held - aa_account.base;
}

static pg_attribute_hot void
bound_work_mem(void)
{
	if (aa_work_mem_use == AA_FOR_RUNNING)
		aa_work_mem_bound(state.first_allowance);
	else if (aa_work_mem_use == AA_FOR_PLANNING && state.room != AA_UNLIMITED)
		aa_work_mem_bound(aa_planner_allowance(aa_limits_in_force()));
	else
		aa_work_mem_bound(AA_UNLIMITED);
}

static inline bool
needs_review(int64 held, int64 room)
{
	int64 budget = held + Max(room, 0);

	/* Past its share of the cluster, a statement has little left to lower. */
	int64 step = room > 0 ? Max(room, held / 2) / REVIEW_DIVISOR : held;

	if (state.allowance == 0)
		return held > AA_MB / 4 && held > budget / REVIEW_DIVISOR;
	return held > state.held_at_review + step ||
		   held <
			   state.held_at_review - Max(budget, state.budget_at_review) / 4 ||
		   (budget < state.budget_at_review * 3 / 4 &&
			held > budget / REVIEW_DIVISOR);
}

/* The listener for aa_events.room. */
static pg_attribute_hot void
note_room(int64 room)
{
	int64 held = held_by_statement();

	/* Under the other kinds, a review misses some consumers. */
	bool is_watched =
		aa_allocator == AA_KIND_ALT || aa_allocator == AA_KIND_CLASSIC;

	if (unlikely(state.pretended_budget != AA_UNLIMITED) && aa_spill)
		room = Min(room, state.pretended_budget - held);
	state.room = room;
	state.first_allowance =
		aa_first_allowance(held, room, is_watched && aa_store_state_size() > 0);

	/*
	 * The leader of an index build merges while its workers still hold theirs.
	 */
	if (!state.has_run_plan && unlikely(IsInParallelMode()))
		state.first_allowance /= 2;
	if (unlikely(state.bitmap_bytes > state.first_allowance))
		state.first_allowance /= BITMAP_OVERSHOOT;
	if (state.allowance != 0)
		state.first_allowance = Min(state.first_allowance, state.allowance);
	if (unlikely(state.shares_tables))
		state.first_allowance = Min(state.first_allowance / 8 * SHARED_EIGHTHS,
									state.shm_allowance);
	state.first_allowance = Max(state.first_allowance, state.least_work_mem);
	state.least_allowance = Min(state.least_allowance, state.first_allowance);
	bound_work_mem();
	if (unlikely(aa_spilled_bytes() > 0))
		aa_slot_publish_spiller(true);

	/* Ask again each time, since the server can drop an interrupt. */
	if (unlikely(needs_review(held, room)) && !state.is_reviewing &&
		room != AA_UNLIMITED)
	{
		state.review_is_due = true;
		aa_interrupt_self();
	}
	if (unlikely(state.reviews_regrowth))
		state.held_at_review = Min(state.held_at_review, held);
}

/* Call this when aset_alt.spill is first switched on.  Does not throw. */
void
aa_spill_init(void)
{
	aa_work_mem_init();
	aa_events.room = note_room;
}

pg_attribute_hot void
aa_spill_switch_to(AaWorkMemUse use)
{
	if (use == aa_work_mem_use)
		return;
	aa_work_mem_use = use;
	bound_work_mem();
}

/* ---------- A review ---------- */

static void
survey_running_plans(AaPlanSurvey *survey)
{
	int count = 0;

	for (AaHookFrame *frame = aa_innermost_frame; frame != NULL;
		 frame = frame->outer)
	{
		QueryDesc *query = frame->query;

		if (query == NULL)
			continue;
		aa_survey_plan(query->planstate, survey);

		/* A function that runs a query may well be collecting its rows. */
		survey->gathers |= ++count > 1 || query->dest->mydest == DestSPI;
	}
}

static pg_noinline void
review(void)
{
	AaPlanSurvey survey = {.found = aa_note_consumer,
						   .first_allowance = state.first_allowance};
	AaShares shares;
	AaUsage usage;

	aa_list_sorts_and_stores();
	survey_running_plans(&survey);
	if (!IsParallelWorker())
		pg_atomic_write_u32(&aa_slots.mine->participants, survey.participants);

	/* Nothing from here on throws. */
	state.is_reviewing = true;
	aa_compact_after_stores();
	aa_limit_sync();
	aa_usage(&usage);
	state.held_at_review = held_by_statement();
	state.budget_at_review = state.held_at_review + Max(state.room, 0);
	shares = aa_share_out(&(AaBudget){.held = state.held_at_review,
									  .room = state.room,
									  .room_if_alone = aa_room_if_alone(&usage),
									  .gathers = survey.gathers,
									  .consumers = aa_consumers.all,
									  .nconsumers = aa_consumers.count});
	state.allowance = Max(shares.grow_to, 1);
	state.least_work_mem = survey.least_work_mem;
	state.bitmap_bytes = survey.bitmap_bytes;
	state.reviews_regrowth = false;
	for (int i = 0; i < aa_consumers.count; i++)
	{
		const AaConsumer *consumer = &aa_consumers.all[i];

		if (consumer->confine != NULL)
			consumer->confine(consumer->object,
							  aa_allowance_of(consumer, shares));
		state.reviews_regrowth |= consumer->needs_reviews;
	}
	note_room(state.room);
	state.is_reviewing = state.review_is_due = false;
}

/* Call this from aa_events.interrupt. */
void
aa_spill_if_due(void)
{
	if (state.review_is_due && state.room != AA_UNLIMITED)
		review();
	state.review_is_due = false;
}

/* These two are for debug/pressure.c. */
void
aa_spill_ask_for_review(void)
{
	state.review_is_due = true;
}

void
aa_spill_pretend_budget(int64 bytes)
{
	state.pretended_budget = bytes;
}

/* ---------- What is in progress ---------- */

static void
release_claim(void)
{
	aa_dev_shm_release();
	state.shares_tables = false;
}

/* Undoes what was set for a frame that has ended.  Does not throw. */
pg_attribute_hot void
aa_spill_restore(const AaHookFrame *frame)
{
	if (unlikely(frame->has_claim))
	{
		release_claim();
		note_room(state.room);
	}
	aa_spill_switch_to(frame->outer_use);
}

/* Call this for a new plan that is to be compiled. */
void
aa_spill_drop_jit_if_tight(PlannedStmt *plan)
{
	int workers =
		plan->parallelModeNeeded ? max_parallel_workers_per_gather : 0;

	if (aa_count_all && !aa_jit_fits(aa_limits_in_force(), workers + 1))
		plan->jitFlags = PGJIT_NONE;
}

/* Is this a parallel plan, or a worker's part of one? */
static inline bool
is_parallel(const QueryDesc *query)
{
	return unlikely(query->plannedstmt->parallelModeNeeded ||
					(IsParallelWorker() && !state.has_run_plan));
}

/* Hash aggregates are sized now, before a review can count the processes. */
pg_attribute_hot void
aa_spill_begin_start(QueryDesc *query)
{
	aa_spill_switch_to(AA_FOR_RUNNING);
	if (is_parallel(query))
	{
		if (!IsParallelWorker())
			pg_atomic_write_u32(&aa_slots.mine->participants,
								max_parallel_workers_per_gather + 1);
		aa_limit_sync();
	}
}

/*
 * Bounds the shared tables of a parallel plan by the space in /dev/shm.  Any of
 * its processes may be the one to make a table.  Returns whether they fit at
 * all.
 */
static pg_noinline bool
fit_shared_tables(AaHookFrame *frame)
{
	AaPlanSurvey survey = {0};

	aa_survey_plan(frame->query->planstate, &survey);
	if (survey.shared_tables == 0)
		return true;

	if (aa_slots.leader != aa_slots.mine)
		state.shm_allowance = aa_read(&aa_slots.leader->shm_allowance);
	else
	{
		int processes = IsParallelWorker() ?
							max_parallel_workers_per_gather + 1 :
							Max(survey.participants, 1);

		state.shm_allowance = aa_dev_shm_claim(survey.shared_tables * processes,
											   aa_users_hash_mem());
		pg_atomic_write_u64(&aa_slots.mine->shm_allowance, state.shm_allowance);
	}
	frame->has_claim = state.shares_tables = state.shm_allowance > 0;
	note_room(state.room);
	return state.shares_tables;
}

/*
 * A plan can need a certain work_mem from its first row on, and so can a
 * cursor's each time that it is resumed.  A shared hash table even needs its
 * final allowance.  Returns false if the plan had better not use workers.
 */
pg_attribute_hot bool
aa_spill_begin_run(AaHookFrame *frame)
{
	QueryDesc *query = frame->query;
	bool needs_review_now = is_parallel(query);
	AaPlanSurvey survey = {.first_allowance = state.first_allowance};
	bool fits;

	aa_spill_switch_to(AA_FOR_RUNNING);
	state.has_run_plan = true;
	aa_usage_note_cost(query->plannedstmt->planTree->total_cost);
	fits = !needs_review_now || fit_shared_tables(frame);
	if (state.room != AA_UNLIMITED && needs_review_now)
		review();
	else if (state.room != AA_UNLIMITED)
	{
		aa_survey_plan(query->planstate, &survey);
		if (survey.least_work_mem > state.least_work_mem ||
			survey.bitmap_bytes > state.bitmap_bytes)
		{
			state.least_work_mem =
				Max(state.least_work_mem, survey.least_work_mem);
			state.bitmap_bytes = Max(state.bitmap_bytes, survey.bitmap_bytes);
			note_room(state.room);
		}
	}
	return fits;
}

/* ---------- Telling of it ---------- */

/*
 * Returns what the statement has written to temporary files, if a limit has
 * held its allowances below the user's settings, or else 0.
 */
pg_attribute_hot int64
aa_spilled_bytes(void)
{
	int64 blocks =
		pgBufferUsage.temp_blks_written - state.blocks_written_before;

	if (blocks == 0 ||
		state.least_allowance >= (state.has_run_plan ?
									  aa_users_hash_mem() :
									  aa_users_maintenance_work_mem()))
		return 0;
	return blocks * BLCKSZ;
}

/* Returns the statement's aa_spilled_bytes().  Call aa_limit_sync() next. */
pg_attribute_hot int64
aa_spill_end_statement(void)
{
	int64 spilled = aa_spilled_bytes();

	if (unlikely(spilled > 0))
	{
		aa_cluster_count(AA_COUNT_EARLY_SPILLS, 1);
		aa_cluster_count(AA_COUNT_SPILLED_BYTES, spilled);
	}

	aa_slot_publish_spiller(false);
	if (unlikely(state.shares_tables))
		release_claim();
	pg_atomic_write_u32(&aa_slots.mine->participants, 0);
	state.allowance = state.held_at_review = state.budget_at_review = 0;
	state.least_work_mem = state.bitmap_bytes = 0;
	state.review_is_due = state.reviews_regrowth = false;
	state.least_allowance = AA_UNLIMITED;
	state.has_run_plan = false;
	state.blocks_written_before = pgBufferUsage.temp_blks_written;
	return spilled;
}
