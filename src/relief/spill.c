/*
 * spill.c
 *	  Makes the server use the disk before a limit is reached.
 *
 * limit/share.c says how much each consumer may have.  bounds.c applies that to
 * consumers that are yet to be made, and review.c to those that exist.  This
 * file calls the two as a statement starts and runs its plans, and counts what
 * the statement has spilled.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "executor/instrument.h"
#include "jit/jit.h"
#include "miscadmin.h"
#include "optimizer/cost.h"

#include "limit/dev_shm.h"
#include "limit/limit.h"
#include "relief/review.h"
#include "relief/spill.h"
#include "server/events.h"

static struct
{
	bool has_run_plan;
	bool has_lowered_setting; /* for a consumer of this statement */
	int64 blocks_written_before;
} state;

/* Does the server see less than the user has set, for what it is running? */
static bool
is_setting_lowered(void)
{
	if (!state.has_run_plan)
		return maintenance_work_mem * AA_KB < aa_users_maintenance_work_mem();
	return work_mem * AA_KB < aa_users_work_mem() ||
		   (int64) get_hash_memory_limit() + AA_KB < aa_users_hash_mem();
}

/* The listener for aa_events.room. */
static pg_attribute_hot void
follow_account(const AaUsage *usage)
{
	aa_bounds_follow(usage);
	aa_review_follow_growth();
	if (aa_bounds.room.held > 0 && aa_bounds.use == AA_USE_RUNNING &&
		!state.has_lowered_setting)
		state.has_lowered_setting = is_setting_lowered();
}

/*
 * The listener for aa_events.bitmap.  If the scan fails, aa_spill_restore()
 * switches the bounds back.
 */
static void
follow_bitmap(bool is_beginning)
{
	if (aa_innermost_frame != NULL && !aa_is_planning())
		aa_bounds_switch_to(is_beginning ? AA_USE_BITMAP : AA_USE_RUNNING);
}

/* The listener for aa_events.larger_estimate. */
static void
follow_estimate(int64 bytes)
{
	if (bytes <= aa_estimate_bound(&aa_bounds.room))
		return;
	aa_review_soon();
	aa_interrupt_self();
}

/* Call this when aset_alt.spill is first switched on.  Does not throw. */
void
aa_spill_init(void)
{
	aa_work_mem_init();
	aa_events.room = follow_account;
	aa_events.larger_estimate = follow_estimate;
	aa_events.bitmap = follow_bitmap;
}

/* Is this a parallel plan, or a worker's part of one? */
static inline bool
is_parallel(const QueryDesc *query)
{
	return unlikely(query->plannedstmt->parallelModeNeeded ||
					(IsParallelWorker() && !state.has_run_plan));
}

/* Call this before the executor is started for a plan. */
pg_attribute_hot void
aa_spill_begin_start(AaHookFrame *frame, QueryDesc *query)
{
	PlannedStmt *plan = query->plannedstmt;

	/* No review has counted the plan's processes yet, so assume the most. */
	if (is_parallel(query) && !IsParallelWorker())
		pg_atomic_write_u32(&aa_slots.mine->participants,
							max_parallel_workers_per_gather + 1);

	/*
	 * The room dates from this process's last growth, and other statements may
	 * have ended since.  Bring it up to date where much depends on it.
	 */
	if (is_parallel(query) || unlikely(plan->jitFlags != PGJIT_NONE) ||
		unlikely(aa_is_crowded(&aa_bounds.room)))
		aa_limit_sync();
	aa_bounds_switch_to_starting();

	/*
	 * JIT's memory cannot be given back, so with count_all a plan runs without
	 * it unless aa_jit_fits().  The plan may be cached, so its flags are
	 * restored at the frame's end.  The server reads them only while the
	 * executor starts.
	 */
	if (unlikely(plan->jitFlags != PGJIT_NONE) && aa_count_all &&
		!aa_jit_fits(&aa_bounds.room))
	{
		frame->without_jit = plan;
		frame->jit_flags = plan->jitFlags;
		plan->jitFlags = PGJIT_NONE;
	}
}

/*
 * Prepares a plan that has just been started for its run.  Unless the statement
 * grows enough for a review, this is the only walk of a serial plan.
 */
static pg_noinline void
survey_started_plan(AaHookFrame *frame, QueryDesc *query)
{
	AaPlanSurvey survey = {.users_hash_mem = aa_users_hash_mem(),
						   .estimate_bound = aa_estimate_bound(&aa_bounds.room),
						   .is_crowded = aa_is_crowded(&aa_bounds.room)};

	aa_survey_plan(query->planstate, &survey);
	aa_bounds_note_plan(&survey, query->estate);

	/*
	 * A hash aggregate whose groups collect rows may have taken in all its
	 * groups before it has grown enough for a review.  So review it now.
	 */
	if (unlikely(survey.hashed_gathered > survey.estimate_bound))
	{
		frame->query = query;
		frame->users_hash_mem = survey.users_hash_mem;
		aa_review();
	}
}

/* Call this when the executor has been started for a plan. */
pg_attribute_hot void
aa_spill_end_start(AaHookFrame *frame, QueryDesc *query)
{
	aa_bounds_switch_to(AA_USE_RUNNING);
	if (aa_bounds.room.alone != AA_UNLIMITED &&
		!aa_plan_only_passes_rows(query->planstate))
		survey_started_plan(frame, query);
}

static void
release_claim(void)
{
	aa_dev_shm_release();
	aa_bounds.needs.shared_at_once = 0;
	aa_bounds_update();
}

/*
 * Bounds the shared tables of a parallel plan by the space in /dev/shm, even if
 * no limit is set.  Any of the plan's processes may be the one to make a table,
 * so workers take the leader's figures.  Returns false if there is too little
 * space to share any table.
 */
static pg_noinline bool
fit_shared_tables(AaHookFrame *frame)
{
	AaNeeds *needs = &aa_bounds.needs;
	AaPlanSurvey survey = {.has_workers = true};

	aa_survey_plan(frame->query->planstate, &survey);
	if (survey.shared_tables == 0)
		return true;

	if (aa_slots.leader != aa_slots.mine)
		needs->shm_allowance = aa_read(&aa_slots.leader->shm_allowance);
	else
	{
		int processes = IsParallelWorker() ?
							max_parallel_workers_per_gather + 1 :
							Max(survey.participants, 1);

		needs->shm_allowance = aa_dev_shm_claim(
			survey.shared_tables * processes, aa_users_hash_mem());
		pg_atomic_write_u64(&aa_slots.mine->shm_allowance,
							needs->shm_allowance);
	}
	if (needs->shm_allowance == 0)
		return false;

	frame->has_claim = true;
	needs->shared_at_once = survey.shared_at_once;

	/*
	 * A table reads its allowance again when it is split into batches.  Its own
	 * segments fill the room by then, but it will use those again.  So each
	 * table keeps up to an equal part of what the plan has begun with.
	 */
	if (aa_slots.leader == aa_slots.mine)
	{
		needs->least_shared = 0;
		aa_bounds_update();
		pg_atomic_write_u64(&aa_slots.mine->least_shared,
							get_hash_memory_limit() / survey.shared_tables *
								survey.shared_at_once);
	}
	needs->least_shared = aa_read(&aa_slots.leader->least_shared);
	aa_bounds_update();
	return true;
}

static void
stop_dividing_room(void)
{
	if (pg_atomic_read_u32(&aa_slots.mine->participants) == 0)
		return;
	pg_atomic_write_u32(&aa_slots.mine->participants, 0);
	aa_limit_sync();
}

/*
 * Call this before a plan runs or is resumed.  The server uses workers only for
 * a plan that runs to its end.  Returns false if the plan must run without
 * them, because /dev/shm has no space for its shared tables.
 */
pg_attribute_hot bool
aa_spill_begin_run(AaHookFrame *frame, bool runs_to_end)
{
	bool fits = true;

	aa_bounds_switch_to(AA_USE_RUNNING);
	frame->users_hash_mem = aa_users_hash_mem();
	frame->divides_room = is_parallel(frame->query) && !IsInParallelMode();
	frame->has_workers =
		is_parallel(frame->query) && (runs_to_end || IsParallelWorker());
	state.has_run_plan = true;
	if (frame->has_workers && !aa_slots.is_dry)
	{
		frame->has_workers = fits = fit_shared_tables(frame);
		if (aa_bounds.room.alone != AA_UNLIMITED)
			aa_review();
	}
	else if (unlikely(frame->divides_room))
		stop_dividing_room();
	return fits;
}

/* Call this before a utility statement runs, since it may build an index. */
pg_attribute_hot void
aa_spill_begin_command(AaHookFrame *frame)
{
	frame->is_command = true;
	frame->outer_held_by_caller = aa_bounds.needs.held_by_caller;
	aa_bounds_set_held_by_caller(aa_account_own_growth());
	aa_bounds_switch_to(AA_USE_RUNNING);
}

/*
 * Does this frame's command see a lower maintenance_work_mem than was set?  Ask
 * before aa_spill_restore(), which changes the bounds.
 */
bool
aa_spill_has_lowered_maintenance(const AaHookFrame *frame)
{
	return frame->is_command &&
		   maintenance_work_mem * AA_KB < aa_users_maintenance_work_mem();
}

/*
 * An index method may complain that maintenance_work_mem is too low, and name a
 * value that the user has never set.  The true cause is then the limit.
 *
 * Call this in a PG_CATCH() block.  To read the error it makes a copy, which
 * can fail for lack of memory.  Such an error is not copied in its turn, or
 * else each frame would add one until the server's stack of errors overflowed.
 */
void
aa_spill_reword_caught_error(void)
{
	int category = ERRCODE_TO_CATEGORY(geterrcode());
	MemoryContext caller;
	ErrorData *error;

	if (!IsTransactionState() || geterrcode() == ERRCODE_OUT_OF_MEMORY ||
		(category != ERRCODE_PROGRAM_LIMIT_EXCEEDED &&
		 category != ERRCODE_INSUFFICIENT_RESOURCES &&
		 category != ERRCODE_INTERNAL_ERROR))
		return;

	caller = MemoryContextSwitchTo(CurTransactionContext);
	error = CopyErrorData();
	MemoryContextSwitchTo(caller);
	if (error->message != NULL &&
		strstr(error->message, "maintenance_work_mem") != NULL)
		aa_limit_reword_as_refusal();
	FreeErrorData(error);
}

/* Undoes what was set for a frame that has ended.  Does not throw. */
pg_attribute_hot void
aa_spill_restore(const AaHookFrame *frame)
{
	if (unlikely(frame->without_jit != NULL))
		frame->without_jit->jitFlags = frame->jit_flags;
	if (unlikely(frame->has_claim))
		release_claim();
	if (unlikely(frame->divides_room))
		stop_dividing_room();
	if (frame->is_command)
		aa_bounds_set_held_by_caller(frame->outer_held_by_caller);
	aa_bounds_switch_to(frame->outer_use);
}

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
		!(state.has_lowered_setting || aa_review_has_held_back()))
		return 0;
	return blocks * BLCKSZ;
}

/*
 * Call this when a statement ends.  Counts and returns its aa_spilled_bytes().
 */
pg_attribute_hot int64
aa_spill_end_statement(void)
{
	int64 spilled = aa_spilled_bytes();

	if (unlikely(spilled > 0))
	{
		aa_count_event(AA_COUNT_EARLY_SPILLS, 1);
		aa_count_event(AA_COUNT_SPILLED_BYTES, spilled);
	}

	if (unlikely(aa_bounds.needs.shared_at_once > 0))
		release_claim();
	pg_atomic_write_u32(&aa_slots.mine->participants, 0);
	aa_review_forget_statement();
	state.has_run_plan = state.has_lowered_setting = false;
	state.blocks_written_before = pgBufferUsage.temp_blks_written;
	return spilled;
}
