/*
 * share.c
 *	  How much each sort, hash table and tuple store may hold.
 *
 * With aset_alt.spill, these rules give each consumer its allowance.  The
 * user's own settings still bound it, so no rule raises work_mem.
 *
 * - Below half of its room, a statement does not spill, however busy the server
 *   is.  Only consumers that could not shrink later start with less; see
 *   aa_first_allowances().
 *
 * - Above half, consumers grow until only the reserve, an eighth of the limit,
 *   is free.  Under a shared limit that counts all statements together, so it
 *   needs only the totals and no look at each statement.  A statement's part
 *   rises and falls with the load.  One that comes first may get more than a
 *   later one, since a table that fits saves much and one that nearly fits
 *   saves little.
 *
 * - Within a statement, small consumers get what they need, and large ones
 *   equal parts of the rest.  One that has finished in memory keeps what it
 *   has.  aa_share_out() says which are served first.
 *
 * - Where memory that cannot spill is likely to grow, consumers get at most
 *   half of the limit, so that the other half is there for it.  Only what they
 *   need for a single pass on disk may go beyond that.
 *
 * - A limit covers all processes of a parallel query together.  They divide the
 *   room equally below a Gather, and the leader has all of it above.
 *
 * Under both cluster_limit and a group's limit, the lesser room counts.
 */
#include "postgres.h"

#include <math.h>

#include "limit/share.h"

/*
 * The steps of aa_share_out(), in their order.  Each raises the allowances of
 * some consumers, as far as the memory goes.
 */
typedef enum Step
{
	DEFAULT_FOR_ALL,
	ONE_PASS_FOR_ALL,
	ONE_PASS_FOR_RESCANNED,
	ALL_FOR_RESCANNED,
	ALL_FOR_OTHERS
} Step;

/* ---------- A statement's room ---------- */

/*
 * Returns what is set aside for a query's parallel workers.  Each may start
 * late, and then needs about 1 MB for its caches.
 */
static inline int64
kept_for_workers(const AaUsage *usage)
{
	return Max(usage->participants - 1, 0) * AA_SMALL_STATEMENT / 2;
}

/* A parallel query's processes get equal parts of what is left. */
static inline int64
part_of(const AaUsage *usage, int64 room)
{
	if (likely(usage->participants <= 1))
		return room;
	return (room - kept_for_workers(usage)) / usage->participants;
}

/*
 * Works out this process's room under all of its limits.  "held" is the
 * statement's growth in this process.  Without spill the room is unlimited.
 *
 * Other processes' pools count as free, since they are given back on request.
 * What other statements are waiting for or have been promised counts as taken.
 */
pg_attribute_hot AaRoom
aa_find_room(const AaUsage *usage, int64 held)
{
	const int64 *limits = usage->limit;
	int64 statement =
		limits[AA_LIMIT_STATEMENT] - usage->held[AA_LIMIT_STATEMENT];
	int64 backend = limits[AA_LIMIT_BACKEND] - usage->held[AA_LIMIT_BACKEND];
	int64 shared = AA_UNLIMITED;
	int64 free = statement;
	int64 spare = statement;
	int64 lower = 0;

	if (!usage->spills || aa_tightest(limits) == AA_UNLIMITED)
		return (AaRoom) AA_ALL_ROOM(held);
	aa_foreach_shared(which, limits)
	{
		const AaCrowd *crowd = aa_crowd(usage, which);
		int64 unused = aa_shared_room(usage, which) + crowd->others_kept;
		int64 unwanted = unused - crowd->others_wanted;

		if (unwanted < free)
		{
			free = unwanted;
			lower = crowd->lower_growth;
		}
		shared = Min(shared, unused + crowd->others_growth);
		spare = Min(spare, unwanted - limits[which] / AA_RESERVE_DIVISOR);
	}

	/* "half" is not divided among processes, since one may get all the rows. */
	return (AaRoom){
		.held = held,
		.alone = Min(part_of(usage, Min(statement, shared)), backend),
		.free = Min(part_of(usage, free), backend),
		.spare = Min(Max(part_of(usage, spare),
						 Min(usage->promised, part_of(usage, free))),
					 backend),
		.half = Min(free - usage->held[AA_LIMIT_STATEMENT], backend - held) / 2,
		.assured = part_of(usage, shared) / 2,
		.lower = lower};
}

/*
 * Like aa_find_room(), for the part of a parallel plan that only the leader
 * runs.  The room is not divided among the processes for that.
 */
AaRoom
aa_find_undivided_room(const AaUsage *usage, int64 held)
{
	AaUsage leaders = *usage;

	leaders.held[AA_LIMIT_STATEMENT] += kept_for_workers(usage);
	aa_foreach_shared(which, usage->limit)
		leaders.held[which] += kept_for_workers(usage);
	leaders.participants = 1;
	return aa_find_room(&leaders, held);
}

/*
 * Is the statement still within its share after this request?  It is while it
 * stays out of the shared limits' reserves, or below half of its room.
 */
bool
aa_is_within_share(const AaRoom *room, int64 request)
{
	return request <= Max(room->spare, room->half);
}

/* Do other statements hold most of what this one could have had? */
bool
aa_is_crowded(const AaRoom *room)
{
	return room->free < room->alone / 2;
}

/*
 * Should a review lower the allowances of hash tables in shared memory?  Such a
 * table has started with an allowance that fits the limits.  It gets less only
 * if the statement is above half of its room and others hold most of the
 * memory, since there might then be no room for its next segment.
 */
bool
aa_shared_tables_give_way(const AaRoom *room)
{
	return room->half <= 0 && aa_is_crowded(room);
}

/*
 * Returns an eighth of the room that the statement would have if it ran alone.
 */
static inline int64
reserve_of(const AaRoom *room)
{
	return (room->held + Max(room->alone, 0)) / AA_RESERVE_DIVISOR;
}

/*
 * Returns by how much the statement may grow between two reviews.  The step is
 * half of its size or 2 MB, whichever is more, but at most an eighth of what is
 * free, so that reviews come sooner near the end of the room.  Yet it is never
 * below a sixteenth of the size, so a statement has few reviews, however many
 * rows it has.
 */
pg_attribute_hot int64
aa_review_step(const AaRoom *room)
{
	int64 step = Min(Max(room->held / 2, AA_SMALL_STATEMENT),
					 room->free / AA_RESERVE_DIVISOR);

	return Max(step, room->held / AA_RESERVE_DIVISOR / 2);
}

/* ---------- Before a consumer is made ---------- */

/*
 * Returns the allowance with which a consumer writes this many bytes to disk
 * and reads them back only once; see AA_MERGE_BUFFER.  It is at least the
 * server's default work_mem.
 */
static int64
one_pass(int64 bytes)
{
	return Max((int64) sqrt((double) bytes * AA_MERGE_BUFFER),
			   AA_DEFAULT_WORK_MEM);
}

/*
 * Returns the most work_mem that the planner may see.  That is seven eighths of
 * the tightest limit, which consumers get in a statement that runs alone.  The
 * load is ignored, so that plans do not change with it.
 */
pg_attribute_hot int64
aa_planner_allowance(const int64 limit[AA_NLIMITS])
{
	return aa_less_reserve(aa_tightest(limit));
}

/*
 * Is there room for JIT compilation?  A plan also runs without it, so it may
 * take at most half of what is free.
 */
bool
aa_jit_fits(const AaRoom *room)
{
	return AA_JIT_BYTES <= room->free / 2;
}

/*
 * Returns the most that a plan's hash tables may allocate together on the
 * strength of estimates, which is an eighth of what is free.  The tables grow
 * by themselves if the estimates were right.
 */
pg_attribute_hot int64
aa_estimate_bound(const AaRoom *room)
{
	return Max(room->free / AA_RESERVE_DIVISOR, AA_TRIFLE);
}

/*
 * Returns the maintenance_work_mem for a process that can wait for its turn.
 * An index build may use half of the limit, or its share if that is more, less
 * what its caller holds.
 *
 * An index method takes the setting as a fact, and fails if it is too low.  So
 * the setting does not fall as the build grows, and other statements cannot
 * bring it below half of the limit, which the build can get by waiting.
 */
static inline int64
maintenance_allowance(const AaRoom *room, const AaNeeds *needs)
{
	int64 bytes =
		Max((room->held + room->alone) / 2,
			room->held + Min(room->spare, room->alone - reserve_of(room))) -
		needs->held_by_caller;

	/* The leader merges while its workers still hold their sorts. */
	return needs->builds_with_workers ? bytes / 2 : bytes;
}

/*
 * Returns the allowance for each of a plan's shared hash tables with which
 * their segments together reach at most "peak" bytes.
 */
static inline int64
shared_allowance(int64 peak, const AaNeeds *needs)
{
	return (int64) ((double) peak / AA_SEGMENT_OVERSHOOT) /
		   needs->shared_at_once;
}

/*
 * Returns the allowances for consumers that are made now.
 *
 * A review can lower the allowance of a sort or store, but not raise it.  So
 * those start with what the limits allow, whatever the load.  A hash join
 * chooses its batches when it starts, so it is told what it will really get.  A
 * consumer that no review can shrink starts with only a part of the room; see
 * AA_UNFOLLOWED_DIVISOR, AA_BITMAP_OVERSHOOT and AA_SEGMENT_OVERSHOOT.  A
 * vacuum cannot wait for memory, so it gets only what the load leaves.
 */
pg_attribute_hot AaMemoryBounds
aa_first_allowances(const AaRoom *room, const AaNeeds *needs)
{
	const AaPlanNeeds *plans = &needs->plans;
	int64 by_limits = aa_less_reserve(Max(room->alone, reserve_of(room)));
	int64 by_load = Min(
		by_limits, Max(Max(room->spare, room->free / 2), AA_DEFAULT_WORK_MEM));
	AaMemoryBounds bounds = {.work = Max(by_limits, room->half),
							 .hash = Max(by_load, room->half),
							 .maintenance = by_load,
							 .background = by_load};

	if (room->alone == AA_UNLIMITED && likely(needs->shared_at_once == 0))
		return aa_same_bounds(AA_UNLIMITED);
	if (needs->can_wait)
		bounds.maintenance = maintenance_allowance(room, needs);

	if (unlikely(!needs->is_followed))
		bounds.work = Max(by_load / AA_UNFOLLOWED_DIVISOR,
						  Min(by_load, AA_DEFAULT_WORK_MEM));
	if (unlikely(needs->is_for_bitmap))
		bounds.work = (int64) ((double) by_load / AA_BITMAP_OVERSHOOT);

	if (unlikely(needs->next_allowance > 0))
	{
		bounds.hash = Max(needs->next_allowance, room->half);
		bounds.work = Min(bounds.work, bounds.hash);
	}

	/*
	 * A hash join that is rescanned would rebuild its batches each time, so it
	 * goes by the limits alone.  Any other gets enough for one pass.
	 */
	if (unlikely(plans->rescans_hash_join))
		bounds.hash = Max(by_limits, room->half);
	else if (unlikely(plans->hash_join_bytes > bounds.hash) &&
			 needs->next_allowance == 0)
		bounds.hash =
			Max(bounds.hash, Min(one_pass(plans->hash_join_bytes), by_limits));
	if (unlikely(needs->shared_at_once > 0))
	{
		/*
		 * A shared table keeps its segments, and beside other statements can
		 * count on only half of a shared limit.
		 */
		int64 peak = Min(by_limits, room->assured);

		/*
		 * A table that is split into batches reuses the query's segments, so
		 * those count as room for it.
		 */
		int64 at_split =
			shared_allowance(by_limits + needs->segment_bytes, needs);

		bounds.hash = Min(shared_allowance(Min(bounds.hash, peak), needs),
						  needs->shm_allowance);
		bounds.hash = Max(bounds.hash, Min(needs->least_shared, at_split));
		if (needs->is_for_bitmap)
			bounds.work = Min(bounds.work, needs->shm_allowance);
	}
	if (needs->is_starting)
		bounds.hash =
			aa_estimate_bound(room) - (room->held - needs->held_at_start);
	else
		bounds.hash = Max(bounds.hash, plans->hash_agg_floor);
	return bounds;
}

/* ---------- A review ---------- */

/*
 * Guesses the size that a consumer would reach if nothing held it back: the
 * planner's estimate, but at least twice its present size.
 */
static int64
demand_of(const AaConsumer *consumer)
{
	return consumer->phase == AA_CONSUMER_FINISHED ?
			   0 :
			   Max(2 * consumer->used, consumer->expected);
}

/*
 * Returns the allowance that a consumer should keep even if it has to spill.
 * With it the consumer makes a single pass on disk.  A hash table gets at least
 * the server's default of 8 MB, so that what stock keeps in memory stays there.
 * That does not hold for one whose groups collect rows, since it ends far above
 * its allowance.
 */
static int64
enough_to_spill(const AaConsumer *consumer)
{
	bool gets_default = consumer->is_hash && !consumer->gathers;

	return Max(one_pass(demand_of(consumer)),
			   gets_default ? AA_DEFAULT_HASH_MEM : 0);
}

/*
 * Returns a consumer's allowance if this step raises all consumers that it
 * serves to "level".  No step lowers an allowance.  A sort that already writes
 * runs takes no part in the last two steps, since more memory would not make it
 * faster.
 */
static int64
allowance_at(const AaConsumer *consumer, Step step, int64 level)
{
	if (step == DEFAULT_FOR_ALL)
		level = Min(level, AA_DEFAULT_WORK_MEM);
	else if (step == ONE_PASS_FOR_ALL)
		level = Min(level, enough_to_spill(consumer));
	else if (step == ONE_PASS_FOR_RESCANNED)
		level =
			consumer->is_rescanned ? Min(level, enough_to_spill(consumer)) : 0;
	else if (consumer->phase == AA_CONSUMER_WRITES_RUNS ||
			 consumer->is_rescanned != (step == ALL_FOR_RESCANNED))
		level = 0;
	return Max(consumer->allowance, level);
}

/*
 * Returns by how much the consumers would grow together if this step raised
 * them to "level".  One that is above its allowance shrinks only at its next
 * tuple, which may be long in coming, so its memory is not counted on.
 */
static int64
growth_at(const AaConsumer *consumers, int count, Step step, int64 level)
{
	int64 total = 0;

	for (const AaConsumer *each = consumers; each < consumers + count; each++)
	{
		int64 size = Min(allowance_at(each, step, level), demand_of(each));

		total = Min(total + Max(size - each->used, 0), AA_UNLIMITED);
	}
	return total;
}

/*
 * Finds the highest level at which the consumers grow by at most "usable", and
 * raises their allowances to it.  So small ones get what they need, and large
 * ones equal parts of the rest.
 */
static void
take_step(AaConsumer *consumers, int count, Step step, int64 usable)
{
	int64 fits = 0;
	int64 too_high = AA_UNLIMITED;

	while (too_high - fits > AA_KB)
	{
		int64 middle = fits + (too_high - fits) / 2;

		if (growth_at(consumers, count, step, middle) <= usable)
			fits = middle;
		else
			too_high = middle;
	}
	for (AaConsumer *each = consumers; each < consumers + count; each++)
		each->allowance =
			allowance_at(each, step, Min(fits, each->used + usable));
}

/*
 * Returns what a jump adds to a consumer once its old buckets are freed.  A
 * hash join keeps all of its jump, but splits its rows if that does not fit.
 */
static inline int64
growth_by_jump(const AaConsumer *consumer)
{
	return consumer->phase == AA_CONSUMER_FINISHED ? 0 : consumer->jump / 2;
}

/*
 * Returns the highest allowance at which a hash table can still double its
 * buckets, which it does in one jump.  Tables with the same keys jump at the
 * same row, so "others" is what the jumps of the other tables would add.  A
 * table may always fill the buckets that it has; see aa_jump_fits().
 */
static int64
most_before_jump(const AaRoom *room, const AaConsumer *consumer, int64 others)
{
	int64 for_jump = aa_less_reserve(room->free);

	/* Below half of the room, all of a query's processes can jump at once. */
	if (room->half > 0)
		for_jump = Max(for_jump, consumer->used + 2 * room->half);
	return Max(consumer->used + for_jump - others - consumer->jump,
			   consumer->jump);
}

/*
 * Sets each consumer's allowance, in five steps:
 *
 * - Each gets the server's default work_mem of 4 MB, from half of what the
 *   limits allow.  It may have to wait for that.
 *
 * - Each gets enough for a single pass on disk, from half of what is free.
 *
 * - Those that are rescanned would pay for spilling many times.  They get that
 *   much from seven eighths of what other statements leave free.
 *
 * - They grow further into those seven eighths.
 *
 * - The others grow until only the reserve is free.
 *
 * "gathers" says that memory which cannot spill is likely to grow, as that of
 * array_agg() does.  The last two steps then stop at half of the limit, and
 * also leave that memory room to double at a stroke.  It can wait for the
 * memory of other statements, so no more is set aside for it on a busy server.
 */
void
aa_share_out(const AaRoom *room, bool gathers, AaConsumer *consumers, int count)
{
	int64 usable = room->alone - reserve_of(room);
	int64 for_rescanned = Min(usable, aa_less_reserve(room->free));
	int64 unspillable = room->held;
	int64 all_doubling = 0;

	Assert(room->spare <= room->free && room->free <= room->alone);
	for (AaConsumer *each = consumers; each < consumers + count; each++)
	{
		each->allowance = 0;
		unspillable -= each->used;
		all_doubling += growth_by_jump(each);
	}
	unspillable = Max(unspillable, 0);
	if (gathers)
		usable = Min(usable - unspillable,
					 (room->alone - room->held) / 2 + unspillable);

	/* Only the first step counts on memory that it may have to wait for. */
	take_step(consumers, count, DEFAULT_FOR_ALL, Max(room->alone / 2, 0));
	take_step(consumers, count, ONE_PASS_FOR_ALL, Max(room->free / 2, 0));
	take_step(consumers, count, ONE_PASS_FOR_RESCANNED, for_rescanned);
	take_step(consumers, count, ALL_FOR_RESCANNED, Min(usable, for_rescanned));
	take_step(consumers, count, ALL_FOR_OTHERS, Min(usable, room->spare));

	for (AaConsumer *each = consumers; each < consumers + count; each++)
	{
		int64 others_doubling = all_doubling - growth_by_jump(each);
		int64 rivals = Max(room->alone - room->free - room->lower, 0);

		/*
		 * Memory saves a sort less than a hash table, so a sort gives way
		 * first.  Beside the reserve, it leaves as much free as other
		 * statements of at least its priority hold, so that they can double.
		 */
		if (each->is_sort && !each->is_rescanned)
			each->allowance =
				Min(each->allowance, Max(each->used + room->spare - rivals,
										 one_pass(demand_of(each))));

		/* What would be costly to split again may use half of the reserve. */
		each->ceiling = each->used + room->alone - reserve_of(room) / 2;

		/* Estimates hold no one back while the statement is below half. */
		if (room->half > 0 && each->phase != AA_CONSUMER_WRITES_RUNS)
			each->allowance = Max(each->allowance, each->used + room->half);

		/* What has to shrink does so by halves, with a review in between. */
		if (each->phase == AA_CONSUMER_SPILLS)
			each->allowance = Max(each->allowance, each->used / 2);

		if (each->jump > 0)
			each->allowance = Min(
				each->allowance, most_before_jump(room, each, others_doubling));
	}
}

/*
 * Like aa_share_out(), for the leader of a parallel query.  No worker has a
 * copy of what the plan does above its Gather nodes, so the room is not divided
 * for that.
 */
void
aa_share_out_in_leader(const AaRoom *room, const AaRoom *undivided,
					   bool gathers, AaConsumer *consumers, int count)
{
	aa_share_out(undivided, gathers, consumers, count);
	for (AaConsumer *each = consumers; each < consumers + count; each++)
		each->undivided = each->allowance;

	aa_share_out(room, gathers, consumers, count);
	for (AaConsumer *each = consumers; each < consumers + count; each++)
	{
		if (each->is_serial)
			each->allowance = Max(each->allowance, each->undivided);
	}
}

/*
 * Call this after aa_share_out().  Returns how much more the statement is
 * promised, which other statements then take to be held already.
 *
 * A hash join is promised what it has planned on.  Otherwise several would plan
 * on the same free memory, and all have to split their batches after filling
 * them.  A consumer that is between two batches is promised the next.  Its
 * pages stay in the pool meanwhile, so the kernel need not clear them again.
 */
int64
aa_promise(const AaConsumer *consumers, int count)
{
	int64 total = 0;

	for (const AaConsumer *each = consumers; each < consumers + count; each++)
	{
		int64 size = each->refill;

		if (each->phase != AA_CONSUMER_FINISHED)
			size = Min(size, each->allowance + each->array);
		if (each->phase == AA_CONSUMER_SPILLS &&
			each->planned <= each->allowance)
			size =
				Max(size, Min(each->planned, AA_PROMISE_FACTOR * each->used));
		total += Max(size - each->used, 0);
	}
	return total;
}
