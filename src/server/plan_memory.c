/*
 * plan_memory.c
 *	  Tells what the nodes of a running plan hold, and are yet to take.
 *
 * All the fields used here are in the server's headers, but their meaning is
 * not promised.  test/t/spill.pl makes each kind of node spill.
 *
 * Sorts are found through their contexts, since many have no node; see
 * relief/consumers.c.  For a Sort node we only add the planner's estimate.
 * hash_tables.c holds the hash tables that are found here to their allowances.
 *
 * A walk of a plan is called a survey.  Besides the consumers, it notes whether
 * the plan has memory that is likely to grow and cannot spill: array_agg() and
 * its like, ARRAY(SELECT ...), a hashed subplan or set operation, a recursive
 * UNION without ALL, or a queue of AFTER triggers.  limit/share.c keeps half of
 * the room for such memory.
 */
#include "postgres.h"

#include "server/compat.h"

#include "executor/executor.h"
#include "executor/hashjoin.h"
#include "executor/nodeAgg.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"

#include "server/contexts.h"
#include "server/estimates.h"
#include "server/events.h"
#include "server/gathering.h"
#include "server/hash_tables.h"
#include "server/plan_memory.h"
#include "server/state.h"
#include "server/tuple_memory.h"
#include "server/work_mem.h"

/* A hash join's first state, in which it stays until its table is built. */
#define BUILDING_HASH_TABLE 1

static void
report(AaPlanSurvey *survey, AaConsumer consumer)
{
	consumer.is_rescanned |= survey->position.is_rescanned;
	consumer.is_serial = survey->position.is_serial;
	consumer.is_hash = IsA(survey->position.node, HashJoinState) ||
					   IsA(survey->position.node, AggState) ||
					   IsA(survey->position.node, MemoizeState);
	if (survey->found != NULL)
		survey->found(&consumer);
}

/*
 * Reports a consumer of which only its expected size is known.  "object" is
 * NULL if the node has not made it yet.
 */
static void
expect(AaPlanSurvey *survey, void *object, int64 bytes)
{
	report(survey, (AaConsumer){.phase = AA_CONSUMER_GROWS,
								.expected = bytes,
								.object = object});
}

static void
survey_store(AaPlanSurvey *survey, Tuplestorestate *store, bool is_filled,
			 int64 expected)
{
	AaConsumer consumer;

	if (store != NULL && aa_describe_store(store, &consumer))
	{
		consumer.expected = expected;
		if (is_filled)
			consumer.phase = AA_CONSUMER_FINISHED;
		report(survey, consumer);
	}
	else if (!is_filled)
		expect(survey, NULL, expected);
}

/*
 * Returns what a hash join will hold in its next batch, or 0 during the last.
 * Batches are about equal in size, so its peak so far tells.
 */
static int64
next_batch_bytes(const HashJoinTableData *table)
{
	if (table->curbatch >= table->nbatch - 1)
		return 0;
	return (int64) Min(table->spacePeak, table->spaceAllowed) +
		   aa_batch_buffers(table);
}

/*
 * A shared table is in no context, so it is reported without a size, and only
 * while it may grow.  One that is in batches will read work_mem again, and is
 * reported as a consumer that is yet to be made and wants all it can get.
 */
static void
survey_shared_hash(AaPlanSurvey *survey, HashJoinState *join, int64 expected)
{
	if (join->hj_HashTable->nbatch > 1)
		expect(survey, NULL, AA_MAX_ESTIMATE);
	else if (join->hj_JoinState == BUILDING_HASH_TABLE &&
			 join->hj_HashTable->parallel_state != NULL)
		report(survey, (AaConsumer){.phase = AA_CONSUMER_GROWS,
									.expected = expected,
									.is_shared = true,
									.rereads_setting = true,
									.most = survey->users_hash_mem,
									.confine = aa_confine_shared_hash,
									.object = join->hj_HashTable});
}

static void
survey_hash_join(AaPlanSurvey *survey, HashJoinState *join)
{
	HashJoinTable table = join->hj_HashTable;
	HashState *hash = (HashState *) innerPlanState(join);
	int64 expected = aa_estimate(&hash->ps);
	bool is_building = join->hj_JoinState == BUILDING_HASH_TABLE;

	/*
	 * A join that the user's settings would keep in memory starts with a small
	 * table, in case the estimate is too high.  There are two exceptions, in
	 * which it had better plan its batches by the estimate: in a crowd it is
	 * unlikely to fit, and a shared table keeps its segments when it is split.
	 * Neither applies to a join that is rescanned, for which batches cost most.
	 */
	if (survey->estimate_bound > 0 && expected <= survey->users_hash_mem &&
		(survey->position.is_rescanned ||
		 (!survey->is_crowded && !hash->ps.plan->parallel_aware)))
		aa_doubt_hash_join(hash, survey->estimate_bound);
	survey->needs.hash_join_bytes =
		Max(survey->needs.hash_join_bytes, expected);
	survey->needs.rescans_hash_join |= survey->position.is_rescanned;

	if (table == NULL)
		expect(survey, NULL, expected);
	else if (hash->parallel_state != NULL)
		survey_shared_hash(survey, join, expected);
	else
		report(survey,
			   (AaConsumer){.phase = is_building ? AA_CONSUMER_SPILLS :
												   AA_CONSUMER_FINISHED,
							.used = aa_subtree_bytes(table->hashCxt),
							.expected = expected,
							.planned = expected / table->nbatch +
									   aa_batch_buffers(table),
							.refill = next_batch_bytes(table),
							.jump = is_building ? aa_hash_join_jump(table) : 0,
							.most = survey->users_hash_mem,
							.confine = aa_confine_hash_join,
							.object = table});
}

/*
 * A hash aggregate that has returned its last row keeps its table until the
 * plan ends, in case it is read again.  Over many partitions that adds up.  So
 * above half of the room the table is freed, unless a rescan is expected.
 * Should one come all the same, the server builds the table anew, as it does
 * for one that has spilled.
 */
static void
free_table_if_spent(const AaPlanSurvey *survey, AggState *agg)
{
	MemoryContext keys = aa_hash_agg_key_context(agg);

	if (!agg->agg_done || agg->aggstrategy != AGG_HASHED ||
		agg->perhash[0].hashtable == NULL || survey->position.is_rescanned ||
		(agg->ss.ps.state->es_top_eflags & EXEC_FLAG_REWIND) != 0 ||
		agg->hashcontext->ecxt_callbacks != NULL)
		return;

	Assert(agg->table_filled && agg->hash_batches == NIL);
	agg->hash_ever_spilled = true;
	for (int i = 0; i < agg->num_hashes; i++)
		agg->perhash[i].hashtable = NULL;
	ResetExprContext(agg->hashcontext);
	MemoryContextReset(agg->hash_metacxt);
	if (keys != NULL)
		MemoryContextReset(keys);
}

static void
survey_agg(AaPlanSurvey *survey, AggState *agg)
{
	bool is_finished =
		agg->agg_done || (agg->table_filled && !agg->hash_ever_spilled);
	int64 gathered = aa_estimate_gathered(agg);
	int64 buckets;

	survey->gathers |= gathered > 0;
	if (agg->hash_metacxt == NULL)
		return;
	if (survey->is_short)
		free_table_if_spent(survey, agg);

	/*
	 * The node was started under a low work_mem, so that its table would begin
	 * small.  Give it the limits that follow from the present work_mem.
	 */
	if (survey->estimate_bound > 0)
	{
		hash_agg_set_limits(agg->hashentrysize, aa_estimate_groups(agg), 0,
							&agg->hash_mem_limit, &agg->hash_ngroups_limit,
							&agg->hash_planned_partitions);
		if ((int64) get_hash_memory_limit() < survey->users_hash_mem)
		{
			if (gathered > 0)
				aa_copy_group_estimates(agg);
			aa_limit_groups(agg, survey->users_hash_mem);
			aa_sample_gathered(agg);
		}
	}

	/*
	 * Each batch reads work_mem anew, while the last batch still fills the room
	 * and so keeps the bound low.  The floor leaves it room beside its buckets.
	 */
	buckets = aa_subtree_bytes(agg->hash_metacxt);
	if (agg->hash_ever_spilled)
		survey->needs.hash_agg_floor =
			Max(survey->needs.hash_agg_floor,
				2 * buckets + AA_LEAST_FOR_HASH_TABLE);
	survey->has_hash_agg = true;
	survey->hashed_gathered = Max(survey->hashed_gathered, gathered);

	report(
		survey,
		(AaConsumer){
			.phase = is_finished ? AA_CONSUMER_FINISHED : AA_CONSUMER_GROWS,
			.used = buckets + aa_subtree_bytes(aa_hash_agg_key_context(agg)) +
					aa_subtree_bytes(agg->hashcontext->ecxt_per_tuple_memory),
			.expected = 2 * aa_estimate(&agg->ss.ps) + gathered,
			.refill = is_finished ? 0 : (int64) agg->hash_mem_peak,
			.jump = aa_hash_agg_jump(agg),
			.groups = (int64) agg->hash_ngroups_current,
			.gathers = gathered > 0,
			.rereads_setting = true,
			.most = survey->users_hash_mem,
			.confine = aa_confine_hash_agg,
			.object = agg});
}

static void
survey_memoize(AaPlanSurvey *survey, MemoizeState *cache)
{
	MemoryContext context = cache->tableContext;
	bool has_evicted = cache->stats.cache_evictions > 0;

	if (survey->estimate_bound > 0)
		cache->mem_limit = get_hash_memory_limit();
	report(survey, (AaConsumer){.phase = AA_CONSUMER_GROWS,
								.used = aa_subtree_bytes(context),
								.to_compact = has_evicted ? context : NULL,
								.jump = aa_memoize_jump(cache),
								.is_rescanned = true,
								.most = survey->users_hash_mem,
								.confine = aa_confine_memoize,
								.object = cache});
}

/* The server's function for a bitmap scan, once we have seen one. */
static ExecProcNodeMtd scan_bitmap;

/*
 * Stands in for a bitmap scan's function.  A bitmap takes its allowance from
 * work_mem, and no one can reach it while it is made.  That happens in the
 * scan's first call, so aa_events.bitmap is called before and after that call.
 */
static TupleTableSlot *
tell_and_scan_bitmap(PlanState *node)
{
	TupleTableSlot *result;

	if (likely(((BitmapHeapScanState *) node)->initialized))
		return scan_bitmap(node);
	aa_events.bitmap(true);
	result = scan_bitmap(node);
	aa_events.bitmap(false);
	return result;
}

static void
watch_bitmap(PlanState *node)
{
	if (scan_bitmap == NULL)
		scan_bitmap = node->ExecProcNodeReal;
	if (node->ExecProcNodeReal == scan_bitmap)
		ExecSetExecProcNode(node, tell_and_scan_bitmap);
}

static pg_attribute_hot void
survey_subplans(AaPlanSurvey *survey, List *subplans)
{
	ListCell *cell;

	foreach(cell, subplans)
	{
		SubPlanState *subplan = lfirst(cell);

		survey->gathers |= subplan->subplan->useHashTable ||
						   subplan->subplan->subLinkType == ARRAY_SUBLINK;
		if (subplan->subplan->useHashTable && survey->estimate_bound > 0)
			aa_doubt_subplan(subplan, survey->estimate_bound);
	}
}

/*
 * Counts the processes of a Gather or Gather Merge.  "launched" means nothing
 * until the node is initialized, at its first row.  A rescan launches workers
 * anew, and may get them all.  In both cases the planned number counts.
 */
static void
survey_gather(AaPlanSurvey *survey, int planned, bool is_initialized,
			  int launched)
{
	survey->position.is_serial = false;
	if (!survey->has_workers)
		return;
	if (!is_initialized || survey->position.is_rescanned)
		launched = planned;
	survey->participants = Max(survey->participants, planned + 1);
	survey->launched = Max(survey->launched, launched + 1);
}

/* Does the parent run this child again for each of its own rows or rounds? */
static pg_attribute_hot bool
is_run_again(PlanState *parent, PlanState *child)
{
	ListCell *cell;

	if (child == innerPlanState(parent))
		return IsA(parent, NestLoopState) || IsA(parent, RecursiveUnionState);
	foreach(cell, parent->subPlan)
	{
		SubPlanState *subplan = lfirst(cell);

		if (subplan->planstate == child)
			return !subplan->subplan->useHashTable;
	}
	return false;
}

static pg_attribute_hot void
survey_node(AaPlanSurvey *survey, PlanState *node)
{
	switch (nodeTag(node))
	{
		case T_SortState:
			if (!((SortState *) node)->sort_Done)
				expect(survey, ((SortState *) node)->tuplesortstate,
					   aa_estimate(node));
			break;
		case T_HashJoinState:
			survey_hash_join(survey, (HashJoinState *) node);
			break;
		case T_AggState:
			survey_agg(survey, (AggState *) node);
			break;
		case T_MemoizeState:
			survey_memoize(survey, (MemoizeState *) node);
			break;
		case T_BitmapHeapScanState:
			watch_bitmap(node);
			break;
		case T_MaterialState:
			survey_store(survey, ((MaterialState *) node)->tuplestorestate,
						 ((MaterialState *) node)->eof_underlying,
						 aa_estimate(node));
			break;
		case T_CteScanState:
			if (((CteScanState *) node)->leader == (CteScanState *) node)
				survey_store(survey, ((CteScanState *) node)->cte_table,
							 ((CteScanState *) node)->eof_cte,
							 aa_estimate(node));
			break;
		case T_WindowAggState:
			survey_store(survey, ((WindowAggState *) node)->buffer, false, 0);
			survey->gathers |= aa_window_gathers((WindowAggState *) node);
			break;
		case T_ModifyTableState:
			survey->gathers |= aa_may_queue_triggers((ModifyTableState *) node);
			break;
		case T_RecursiveUnionState:
			survey_store(survey, ((RecursiveUnionState *) node)->working_table,
						 false, 0);
			survey_store(survey,
						 ((RecursiveUnionState *) node)->intermediate_table,
						 false, 0);
			survey->gathers |= ((RecursiveUnion *) node->plan)->numCols > 0;
			break;
		case T_SetOpState:
			survey->gathers |= ((SetOp *) node->plan)->strategy == SETOP_HASHED;
			break;
		case T_GatherState:
			survey_gather(survey, ((Gather *) node->plan)->num_workers,
						  ((GatherState *) node)->initialized,
						  ((GatherState *) node)->nworkers_launched);
			break;
		case T_GatherMergeState:
			survey_gather(survey, ((GatherMerge *) node->plan)->num_workers,
						  ((GatherMergeState *) node)->initialized,
						  ((GatherMergeState *) node)->nworkers_launched);
			break;
		default:
			break;
	}
	survey_subplans(survey, node->initPlan);
	survey_subplans(survey, node->subPlan);
}

static pg_attribute_hot bool
survey_subtree(PlanState *node, void *arg)
{
	AaPlanSurvey *survey = arg;
	AaPlanPosition outer = survey->position;
	AaPlanPosition *here = &survey->position;

	if (aa_stack_is_short())
		return true;
	if (outer.node != NULL && is_run_again(outer.node, node))
		here->is_rescanned = true;
	if (node->plan->parallel_aware &&
		(IsA(node, HashState) || IsA(node, BitmapHeapScanState)))
	{
		survey->shared_tables++;
		here->shared_above++;
		survey->shared_at_once =
			Max(survey->shared_at_once, here->shared_above);
	}
	here->node = node;

	survey_node(survey, node);
	(void) planstate_tree_walker(node, survey_subtree, survey);
	survey->position = outer;
	return false;
}

/*
 * Is this the plan of a lookup or a simple change, in which a survey at its
 * start would find nothing?
 */
pg_attribute_hot bool
aa_plan_only_passes_rows(PlanState *plan)
{
	if (plan->state->es_subplanstates != NIL)
		return false;
	for (; plan != NULL; plan = outerPlanState(plan))
	{
		switch (nodeTag(plan))
		{
			case T_IndexScanState:
			case T_IndexOnlyScanState:
			case T_SeqScanState:
			case T_ResultState:
			case T_LimitState:
			case T_LockRowsState:
			case T_ModifyTableState:
				break;
			default:
				return false;
		}
	}
	return true;
}

/*
 * Walks a plan, reports its consumers and adds to the survey's results.  The
 * plan must have been started and not yet ended.  Does not allocate or throw,
 * unless estimate_bound is set.  Where the stack runs short, the rest of the
 * plan is left out.
 */
void
aa_survey_plan(PlanState *plan, AaPlanSurvey *survey)
{
	survey->position.is_serial = survey->is_leaders_plan;
	(void) survey_subtree(plan, survey);
}
