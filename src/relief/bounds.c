/*
 * bounds.c
 *	  Keeps work_mem and its kin at what a new consumer may start with.
 *
 * limit/share.c works those bounds out from the room, and from the needs of the
 * plans that have been started and not yet ended.  A cursor's plan is among
 * those while other statements run, so its needs are still known at a FETCH.
 *
 * The bounds depend on what the server is about to use work_mem for; see
 * AaWorkMemUse.  Every statement switches between planning, starting and
 * running, so the bounds for each use are kept until the room or the needs
 * change.
 */
#include "postgres.h"

#include "access/xact.h"

#include "alloc/adopt.h"
#include "limit/usage.h"
#include "relief/bounds.h"
#include "server/tuple_memory.h"

AaHookFrame *aa_innermost_frame;
AaBounding aa_bounds = {.room = AA_ALL_ROOM(0)};

static struct
{
	int needy_plans;	  /* open plans that have raised the needs */
	int64 hash_to_choose; /* bytes, for AA_USE_CHOOSING_HASH */
	int64 pretended_room; /* bytes, in the test mode */

	unsigned known_uses; /* a bit for each valid entry of for_use */
	AaMemoryBounds for_use[AA_NUSES];
} state = {.pretended_room = AA_UNLIMITED};

/*
 * Works out and applies the bounds for the present use.  The planner's go by
 * the limits alone, so that plans do not change with the load.
 */
static pg_noinline void
work_out_bounds(void)
{
	AaMemoryBounds bounds;

	aa_bounds.needs.is_starting = aa_bounds.use == AA_USE_STARTING;
	aa_bounds.needs.is_for_bitmap = aa_bounds.use == AA_USE_BITMAP;
	if (!aa_is_planning())
		bounds = aa_first_allowances(&aa_bounds.room, &aa_bounds.needs);
	else if (aa_bounds.room.alone == AA_UNLIMITED)
		bounds = aa_same_bounds(AA_UNLIMITED);
	else
	{
		bounds = aa_same_bounds(aa_planner_allowance(aa_limits_in_force()));
		if (aa_bounds.use == AA_USE_CHOOSING_HASH)
			bounds.hash = state.hash_to_choose;
	}
	state.for_use[aa_bounds.use] = bounds;
	state.known_uses |= 1U << aa_bounds.use;
	aa_work_mem_bound(&state.for_use[aa_bounds.use]);
}

/* Works the bounds out anew. Call this when the room or a need has changed. */
pg_noinline void
aa_bounds_update(void)
{
	aa_bounds.needs.next_allowance = aa_next_allowance();
	state.known_uses = 0;
	work_out_bounds();
}

/* Lowers the room to what aa_bounds_pretend_room() has set, if anything. */
static inline void
keep_to_pretended_room(AaRoom *room)
{
	if (unlikely(state.pretended_room != AA_UNLIMITED) && aa_spill)
	{
		room->alone = Min(room->alone, state.pretended_room - room->held);
		room->free = Min(room->free, room->alone);
		room->spare = Min(room->spare, room->alone);
		room->half = Min(room->half, (room->alone - room->held) / 2);
	}
}

/*
 * Returns the room for the part of a parallel plan that only the leader runs.
 */
AaRoom
aa_bounds_undivided_room(void)
{
	AaUsage usage;
	AaRoom room;

	aa_usage(&usage);
	room = aa_find_undivided_room(&usage, aa_bounds.room.held);
	keep_to_pretended_room(&room);
	return room;
}

/*
 * Brings the room and the bounds up to date.  Call this whenever the account
 * has been published.
 */
pg_attribute_hot void
aa_bounds_follow(const AaUsage *usage)
{
	AaRoom *room = &aa_bounds.room;
	AaNeeds *needs = &aa_bounds.needs;

	*room = aa_find_room(usage, aa_account_own_growth());
	keep_to_pretended_room(room);
	needs->is_followed =
		(aa_allocator == AA_KIND_ALT || aa_allocator == AA_KIND_CLASSIC) &&
		aa_store_state_size() > 0;
	if (unlikely(needs->shared_at_once > 0))
		needs->segment_bytes =
			aa_query_shared_bytes() / Max(usage->participants, 1);
	needs->can_wait = usage->process == AA_PROCESS_LIMITED;
	needs->builds_with_workers = IsInParallelMode();
	aa_bounds_update();
}

/* This is the slow path of aa_bounds_switch_to(); call that instead. */
pg_attribute_hot void
aa_bounds_change_use(AaWorkMemUse use)
{
	aa_bounds.use = use;
	if (unlikely((state.known_uses & 1U << use) == 0))
		work_out_bounds();
	else
		aa_work_mem_bound(&state.for_use[use]);
}

/* Call this when the executor is about to be started for a plan. */
pg_attribute_hot void
aa_bounds_switch_to_starting(void)
{
	if (unlikely(aa_bounds.needs.held_at_start != aa_bounds.room.held))
	{
		aa_bounds.needs.held_at_start = aa_bounds.room.held;
		state.known_uses &= ~(1U << AA_USE_STARTING);
	}
	aa_bounds_switch_to(AA_USE_STARTING);
}

/*
 * Records what the statement had grown by when its innermost utility command
 * began.  That much is taken off an index build's allowance.  Less than
 * AA_TRIFLE counts as nothing, so that most commands need no new bounds.
 */
pg_attribute_hot void
aa_bounds_set_held_by_caller(int64 bytes)
{
	if (bytes < AA_TRIFLE)
		bytes = 0;
	if (likely(bytes == aa_bounds.needs.held_by_caller))
		return;
	aa_bounds.needs.held_by_caller = bytes;
	aa_bounds_update();
}

/*
 * Until the next change of use, the planner takes a hash table of up to this
 * size to fit in memory.
 */
void
aa_bounds_choose_hash(int64 bytes)
{
	state.hash_to_choose = bytes;
	aa_bounds.use = AA_USE_CHOOSING_HASH;
	aa_bounds_update();
}

/*
 * Raises the needs to at least these.  They last until all the plans that
 * aa_bounds_note_plan() has registered have ended, and are ignored if there is
 * no such plan.
 */
void
aa_bounds_raise_needs(const AaPlanNeeds *needs)
{
	AaPlanNeeds *all = &aa_bounds.needs.plans;

	if (state.needy_plans == 0)
		return;
	all->hash_join_bytes = Max(all->hash_join_bytes, needs->hash_join_bytes);
	all->hash_agg_floor = Max(all->hash_agg_floor, needs->hash_agg_floor);
	all->rescans_hash_join |= needs->rescans_hash_join;
	aa_bounds_update();
}

static void
forget_plan(void *arg)
{
	Assert(state.needy_plans > 0);
	if (--state.needy_plans > 0)
		return;
	aa_bounds.needs.plans = (AaPlanNeeds){0};
	aa_bounds_update();
}

/*
 * Call this with the survey of a plan that has just been started.  If the plan
 * has a hash join or a hash aggregate, its needs count until its executor state
 * is freed.
 */
pg_attribute_hot void
aa_bounds_note_plan(const AaPlanSurvey *survey, EState *estate)
{
	MemoryContextCallback *callback;

	if (likely(!survey->has_hash_agg && survey->needs.hash_join_bytes == 0))
		return;
	callback = MemoryContextAlloc(estate->es_query_cxt, sizeof(*callback));
	*callback = (MemoryContextCallback){.func = forget_plan};
	MemoryContextRegisterResetCallback(estate->es_query_cxt, callback);
	state.needy_plans++;
	aa_bounds_raise_needs(&survey->needs);
}

/*
 * Has consumers treated as if the statement had only so much room; AA_UNLIMITED
 * ends that.  This is for the test mode in debug/pressure.c.  Call
 * aa_limit_sync() afterwards.
 */
void
aa_bounds_pretend_room(int64 bytes)
{
	state.pretended_room = bytes;
}
