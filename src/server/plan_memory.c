/*
 * plan_memory.c
 *	  Tells what the nodes of a running plan hold, and are yet to take.
 *
 * All the fields used here are in the server's headers, but their meaning is
 * not promised.  test/t/spill.pl makes each kind of node spill.
 *
 * Sorts are found through their contexts, since many have no node.  For a Sort
 * node we only add the planner's estimate.
 */
#include "postgres.h"

#include "server/compat.h"

#include "catalog/pg_type.h"
#include "executor/hashjoin.h"
#include "executor/nodeAgg.h"
#include "nodes/nodeFuncs.h"
#include "utils/rel.h"

#include "server/contexts.h"
#include "server/plan_memory.h"
#include "server/state.h"
#include "server/tuple_memory.h"
#include "server/work_mem.h"

/* What a tuple takes in memory besides its data, about. */
#define BYTES_PER_TUPLE 48

/* No estimate is larger, so that sums of them are safe. */
#define MAX_ESTIMATE (INT64CONST(1) << 46)

/* A gathered value doubles as it grows, and groups are not all alike. */
#define GATHERED_COPIES 3

#define LEAST_FOR_HASH_TABLE (64 * AA_KB)

/* At the moment when its hash table doubles. */
#define BITMAP_BYTES_PER_PAGE 320

static int64
estimate(const PlanState *node)
{
	double bytes =
		node->plan->plan_rows * (node->plan->plan_width + BYTES_PER_TUPLE);

	return (int64) Min(bytes, (double) MAX_ESTIMATE);
}

static void
report(AaPlanSurvey *survey, const AaConsumer *consumer)
{
	if (survey->found != NULL)
		survey->found(consumer);
}

/* "object" is NULL if the node has not made it yet. */
static void
expect(AaPlanSurvey *survey, void *object, int64 bytes)
{
	report(survey, &(AaConsumer){.phase = AA_CONSUMER_GROWS,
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
		report(survey, &consumer);
	}
	else if (!is_filled)
		expect(survey, NULL, expected);
}

/*
 * Past its allowance a hash join doubles its batches.  That frees no buckets,
 * and each batch costs the buffers of two files.  So with too small an
 * allowance it would double them without end, and grow.  Such an allowance is
 * raised.
 */
static void
confine_hash_join(void *object, int64 bytes)
{
	HashJoinTable table = object;
	int64 buckets = table->nbuckets_optimal * (int64) sizeof(HashJoinTuple);
	int64 buffers = table->nbatch * (int64) (2 * BLCKSZ);
	int64 least = Max(Max(3 * buckets, 2 * buffers), LEAST_FOR_HASH_TABLE);

	least = Min(least, aa_users_hash_mem());
	table->spaceAllowed =
		Max(Min((int64) table->spaceAllowed, bytes - buffers), least);
}

static void
survey_hash_join(AaPlanSurvey *survey, HashJoinState *join)
{
	HashJoinTable table = join->hj_HashTable;
	PlanState *hash = innerPlanState(join);

	/* A shared table is not in our contexts, and its allowance is fixed. */
	if (((HashState *) hash)->parallel_state != NULL)
		expect(survey, NULL,
			   table != NULL && table->nbatch > 1 ? MAX_ESTIMATE :
													estimate(hash));
	else if (table == NULL)
		expect(survey, NULL, estimate(hash));
	else
	{
		/* It has an outer tuple only once the table is built. */
		bool is_built = join->hj_CurHashValue != 0;
		AaConsumerPhase built =
			table->nbatch == 1 ? AA_CONSUMER_FINISHED : AA_CONSUMER_GROWS;

		report(survey,
			   &(AaConsumer){.phase = is_built ? built : AA_CONSUMER_SPILLS,
							 .used = aa_subtree_bytes(table->hashCxt),
							 .expected = estimate(hash),
							 .confine = confine_hash_join,
							 .object = table});
	}
}

/*
 * The bucket array can double at any new group, whatever the allowance, and
 * for a moment both exist.  So room is kept for that, unless the groups are
 * given too little to fill it.
 *
 * The allowance may also have to be raised.  For each batch the server
 * takes a new one from work_mem, while the last batch still fills the room.
 */
static void
confine_hash_agg(void *object, int64 bytes)
{
	AggState *agg = object;
	int64 buckets = aa_subtree_bytes(agg->hash_metacxt);
	int64 allowed = Max(bytes - 2 * buckets, Min(bytes, 2 * buckets));

	allowed = Max(allowed, buckets + Max(buckets / 4, LEAST_FOR_HASH_TABLE));
	if (allowed < (int64) agg->hash_mem_limit || agg->hash_ever_spilled)
	{
		agg->hash_mem_limit = Min(allowed, aa_users_hash_mem());
		agg->hash_ngroups_limit =
			Max(agg->hash_mem_limit / agg->hashentrysize, 1);
	}
}

/* Is it like array_agg() or string_agg(), whose state grows with each row? */
static bool
gathers_rows(const AggStatePerTransData *aggregate)
{
	Oid result = aggregate->aggref->aggtype;

	return (aggregate->aggtranstype == INTERNALOID || result == XMLOID) &&
		   result != NUMERICOID && result != INTERVALOID && result != INT8OID &&
		   result != FLOAT8OID;
}

/*
 * A hash aggregate spills only new groups, and the server takes each to be
 * small.  If they gather rows, it would let in more than can ever fit.  So it
 * is told how large they should get.  After its first batch it goes by what it
 * has seen.
 */
static void
expect_large_groups(AggState *agg, int64 allowance)
{
	double all = GATHERED_COPIES * (double) estimate(outerPlanState(agg));
	double each = all / Max((double) agg->perhash[0].aggnode->numGroups, 1);

	if (all <= (double) allowance || each <= agg->hashentrysize)
		return;
	agg->hashentrysize = each;
	agg->hash_ngroups_limit = Min(agg->hash_ngroups_limit,
								  (uint64) Max((double) allowance / each, 1));
}

/* With no more than its buckets, a hash aggregate does one group in a batch. */
static void
survey_agg(AaPlanSurvey *survey, AggState *agg)
{
	bool is_finished = agg->table_filled && !agg->hash_ever_spilled;
	bool gathers = false;

	for (int i = 0; i < agg->numtrans; i++)
		gathers |= gathers_rows(&agg->pertrans[i]);
	survey->gathers |= gathers;
	if (agg->hash_metacxt == NULL)
		return;

	if (gathers && survey->first_allowance > 0 && !agg->table_filled &&
		agg->hash_ngroups_current == 0)
		expect_large_groups(agg, survey->first_allowance);
	if (!is_finished)
		survey->least_work_mem =
			Max(survey->least_work_mem,
				2 * aa_subtree_bytes(agg->hash_metacxt) + LEAST_FOR_HASH_TABLE);
	report(
		survey,
		&(AaConsumer){
			.phase = is_finished ? AA_CONSUMER_FINISHED : AA_CONSUMER_GROWS,
			.used = aa_subtree_bytes(agg->hash_metacxt) +
					aa_subtree_bytes(aa_hash_agg_key_context(agg)) +
					aa_subtree_bytes(agg->hashcontext->ecxt_per_tuple_memory),
			.expected = 2 * estimate(&agg->ss.ps),
			.confine = confine_hash_agg,
			.object = agg});
}

/* Its books leave out the chunks' headers and the free half of its table. */
static void
confine_memoize(void *object, int64 bytes)
{
	MemoizeState *cache = object;

	cache->mem_limit =
		Min(cache->mem_limit, (uint64) Max(bytes / 2, LEAST_FOR_HASH_TABLE));
}

/* Goes by the table's size on record, which may be unknown. */
static void
survey_bitmap(AaPlanSurvey *survey, ScanState *scan)
{
	int64 pages = scan->ss_currentRelation->rd_rel->relpages;

	survey->bitmap_bytes =
		Max(survey->bitmap_bytes,
			pages > 0 ? pages * BITMAP_BYTES_PER_PAGE : MAX_ESTIMATE);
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
	}
}

static pg_attribute_hot bool
survey_node(PlanState *node, void *arg)
{
	AaPlanSurvey *survey = arg;

	if (aa_stack_is_short())
		return true;
	if (node->plan->parallel_aware &&
		(IsA(node, HashState) || IsA(node, BitmapHeapScanState)))
		survey->shared_tables++;

	switch (nodeTag(node))
	{
		case T_SortState:
			if (!((SortState *) node)->sort_Done)
				expect(survey, ((SortState *) node)->tuplesortstate,
					   estimate(node));
			break;
		case T_HashJoinState:
			survey_hash_join(survey, (HashJoinState *) node);
			break;
		case T_AggState:
			survey_agg(survey, (AggState *) node);
			break;
		case T_MemoizeState:
			report(survey,
				   &(AaConsumer){.phase = AA_CONSUMER_GROWS,
								 .used = aa_subtree_bytes(
									 ((MemoizeState *) node)->tableContext),
								 .confine = confine_memoize,
								 .object = node});
			break;
		case T_BitmapHeapScanState:
			survey_bitmap(survey, (ScanState *) node);
			break;
		case T_MaterialState:
			survey_store(survey, ((MaterialState *) node)->tuplestorestate,
						 ((MaterialState *) node)->eof_underlying,
						 estimate(node));
			break;
		case T_CteScanState:
			if (((CteScanState *) node)->leader == (CteScanState *) node)
				survey_store(survey, ((CteScanState *) node)->cte_table,
							 ((CteScanState *) node)->eof_cte, estimate(node));
			break;
		case T_WindowAggState:
			survey_store(survey, ((WindowAggState *) node)->buffer, false, 0);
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
			survey->participants = Max(
				survey->participants, ((Gather *) node->plan)->num_workers + 1);
			break;
		case T_GatherMergeState:
			survey->participants =
				Max(survey->participants,
					((GatherMerge *) node->plan)->num_workers + 1);
			break;
		default:
			break;
	}
	survey_subplans(survey, node->initPlan);
	survey_subplans(survey, node->subPlan);
	return planstate_tree_walker(node, survey_node, survey);
}

/*
 * The plan must have been started and not yet ended.  Does not allocate or
 * throw.  Where the stack runs short, the rest of the plan is left out.
 */
void
aa_survey_plan(PlanState *plan, AaPlanSurvey *survey)
{
	(void) survey_node(plan, survey);
}
