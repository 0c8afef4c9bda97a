/*
 * estimates.c
 *	  What the planner's estimates mean in bytes, and how far they are believed.
 *
 * A hash join and a hashed subplan size their tables from an estimate when
 * they first run.  If that is far too high, the buckets alone can pass a limit,
 * and a join that would have fitted is split into batches.  Both tables grow by
 * themselves, so they lose little by starting small.
 *
 * A plan may be cached, and is never changed.  Instead the node's state is
 * given a copy of its plan that has a lower estimate.
 *
 * That is too late for a table that is made while the executor starts.  Most of
 * those heed work_mem, which is kept low meanwhile.  For the others, the
 * estimate is lowered during planning; see aa_doubt_paths().
 */
#include "postgres.h"

#include "server/compat.h"

#include "access/htup_details.h"
#include "executor/executor.h"
#include "executor/nodeAgg.h"

#include "server/estimates.h"

/*
 * A row of a hashed subplan or set operation takes about this much besides its
 * data, in a table whose buckets have just doubled.
 */
#define BYTES_PER_GROUP 112

/*
 * aa_doubt_groups() lowers an estimate to so many batches' worth of groups.
 * The server adds half and rounds up to a power of two, so it makes twice as
 * many.
 */
#define MOST_EXPECTED_BATCHES 64

/*
 * aa_doubt_paths() sizes a table for one entry for each so many bytes of the
 * room.  Its buckets then take about a hundredth of the room.
 */
#define ROOM_PER_FIRST_ENTRY 4096

/* Returns the bytes that the node's result should take in memory. */
int64
aa_estimate(const PlanState *node)
{
	return aa_bounded_estimate(node->plan->plan_rows *
							   (node->plan->plan_width + AA_BYTES_PER_TUPLE));
}

/* Returns the peak of a hashed subplan or set operation. */
int64
aa_estimate_hashed(double rows, int width)
{
	return aa_bounded_estimate(rows * (MAXALIGN(width) + BYTES_PER_GROUP));
}

/*
 * Before 19 the planner leaves most of such a table's overhead out.  Returns
 * the part of the real size that the planner expects, for rows of this width.
 */
double
aa_planners_share_of_hash(int width, bool is_set_operation)
{
#if PG_VERSION_NUM >= 190000
	return 1;
#else
	double data = MAXALIGN(width);
	double header = is_set_operation ? MAXALIGN(SizeofMinimalTupleHeader) :
									   MAXALIGN(SizeofHeapTupleHeader);

	return (data + header) / (data + BYTES_PER_GROUP);
#endif
}

/* Returns a copy of the node's plan, with an estimate of at most "bound". */
static Plan *
copy_with_estimate(const PlanState *node, int64 bound)
{
	MemoryContext caller = MemoryContextSwitchTo(node->state->es_query_cxt);
	Plan *copy = copyObjectImpl(node->plan);

	MemoryContextSwitchTo(caller);
	copy->plan_rows = Max(bound / (copy->plan_width + AA_BYTES_PER_TUPLE), 1);
	return copy;
}

/*
 * Lowers the estimate of a hash join that has not run yet, so that its table
 * starts out sized for at most "bound" bytes.
 */
void
aa_doubt_hash_join(HashState *hash, int64 bound)
{
	Hash *copy;

	if (aa_estimate(&hash->ps) <= bound)
		return;
	copy = (Hash *) copy_with_estimate(&hash->ps, bound);
	copy->rows_total *= copy->plan.plan_rows / hash->ps.plan->plan_rows;
	outerPlan(copy)->plan_rows = copy->plan.plan_rows;

	/*
	 * The server sizes the table from the input's estimate, or from rows_total.
	 * The Hash node's own estimate is what EXPLAIN shows, so put that back.
	 */
	copy->plan.plan_rows = hash->ps.plan->plan_rows;
	hash->ps.plan = &copy->plan;
}

/*
 * Lowers the estimate of a hashed subplan that has not run yet, so that its
 * table starts out sized for at most "bound" bytes.  EXPLAIN would show the
 * lower estimate, so aa_restore_estimates() must follow the run.
 */
void
aa_doubt_subplan(SubPlanState *subplan, int64 bound)
{
	PlanState *top = subplan->planstate;
	Plan *copy;

	if (aa_estimate(top) <= bound ||
		(top->state->es_top_eflags & EXEC_FLAG_EXPLAIN_ONLY) != 0)
		return;
	copy = copy_with_estimate(top, bound);

	/* EXPLAIN finds a nested loop's parameters by its child's address. */
	outerPlan(copy) = outerPlan(top->plan);
	innerPlan(copy) = innerPlan(top->plan);
	top->plan = copy;
}

static void
doubt_path(Path *path, double entries)
{
	if (IsA(path, ProjectionPath))
		path = ((ProjectionPath *) path)->subpath;
	else if (IsA(path, NestPath))
		path = ((JoinPath *) path)->innerjoinpath;

	if (IsA(path, MemoizePath) && ((MemoizePath *) path)->est_entries > entries)
		((MemoizePath *) path)->est_entries = (uint32) entries;
#if PG_VERSION_NUM >= 190000
	if (IsA(path, SetOpPath) && ((SetOpPath *) path)->numGroups > entries)
		((SetOpPath *) path)->numGroups = entries;
	if (IsA(path, RecursiveUnionPath) &&
		((RecursiveUnionPath *) path)->numGroups > entries)
		((RecursiveUnionPath *) path)->numGroups = entries;
#endif
}

/*
 * Makes the tables of a join or set operation start small beside "room" bytes,
 * if they would ignore work_mem.  A Memoize cache does, and since 19 so do the
 * tables of set operations and recursive unions.  Call this once the paths have
 * their costs.  The fields that it lowers then serve only to size the tables.
 */
void
aa_doubt_paths(RelOptInfo *relation, int64 room)
{
	double entries = Max((double) room / ROOM_PER_FIRST_ENTRY, 1);
	ListCell *cell;

	foreach(cell, relation->pathlist)
		doubt_path(lfirst(cell), entries);
	foreach(cell, relation->partial_pathlist)
		doubt_path(lfirst(cell), entries);
}

/* Prepares a hash aggregate that has just started for aa_doubt_groups(). */
void
aa_copy_group_estimates(AggState *agg)
{
	for (int i = 0; i < agg->num_hashes; i++)
	{
		Agg *copy =
			MemoryContextAlloc(agg->ss.ps.state->es_query_cxt, sizeof(Agg));

		*copy = *agg->perhash[i].aggnode;
		agg->perhash[i].aggnode = copy;
	}
}

/*
 * Call this for a hash aggregate that is made to spill by an estimate alone.
 * It chooses the number of its first batches by that estimate too, and each
 * batch writes several blocks however few rows it gets.  So the estimate is
 * lowered until there are fewer batches than stock can have at its default
 * settings.  A batch that proves too large is split again by the server.
 */
void
aa_doubt_groups(AggState *agg)
{
	double most = MOST_EXPECTED_BATCHES * (double) agg->hash_mem_limit /
				  agg->hashentrysize;

	/* Without aa_copy_group_estimates(), we would change the plan itself. */
	if (&agg->perhash[0].aggnode->plan == agg->ss.ps.plan)
		return;
	for (int i = 0; i < agg->num_hashes; i++)
	{
		Agg *copy = agg->perhash[i].aggnode;

		if ((double) copy->numGroups > most)
			copy->numGroups = (int64) Max(most, 1);
	}
}

/* Call this when a plan has run, so that EXPLAIN shows the real estimates. */
void
aa_restore_estimates(EState *estate)
{
	ListCell *state;
	ListCell *plan;

	forboth(state, estate->es_subplanstates, plan,
			estate->es_plannedstmt->subplans)
	{
		PlanState *top = lfirst(state);
		Plan *original = lfirst(plan);

		if (top != NULL && top->plan != original &&
			nodeTag(top->plan) == nodeTag(original) &&
			top->plan->plan_node_id == original->plan_node_id)
			top->plan = original;
	}
}
