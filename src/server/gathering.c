/*
 * gathering.c
 *	  Estimates what array_agg() and its like gather.
 *
 * The state of such an aggregate grows with each row, and cannot spill.  The
 * planner books the same few kilobytes for it whatever its input is.  So we
 * estimate it from the input's rows and width: while the query is planned, when
 * its plan has been started, and again from the first row.
 *
 * In this file, to gather means to collect rows in such a state.  It has
 * nothing to do with a Gather node, or with what a process has gathered under a
 * shared limit.
 */
#include "postgres.h"

#include "server/compat.h"

#include "access/detoast.h"
#include "access/transam.h"
#include "catalog/pg_type.h"
#include "executor/nodeAgg.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/tlist.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"
#include "utils/selfuncs.h"

#include "server/estimates.h"
#include "server/events.h"
#include "server/gathering.h"
#include "server/state.h"

/* jsonb_agg() keeps each object as a tree, of about so many times its size. */
#define JSONB_OVERSHOOT 16

/*
 * Is this aggregate like array_agg() or string_agg(), whose state grows with
 * each row?  Such a state is of the type internal and declares no size.  The
 * states of sums and averages can be like that too, and are told apart by the
 * type of their result.  xmlagg() gathers in a state of its result's type.
 */
static bool
call_gathers_rows(const Aggref *call, bool declares_size)
{
	Oid result = call->aggtype;

	if (call->aggtranstype != INTERNALOID)
		return result == XMLOID;
	return !declares_size && result != NUMERICOID && result != INTERVALOID &&
		   result != INT8OID && result != FLOAT8OID;
}

/*
 * Does this aggregate of a running node gather rows?  The plan does not tell
 * which states declare a size.  But the planner books ALLOCSET_DEFAULT_INITSIZE
 * for one that does not, so with less than that in all, every state does.
 */
static bool
gathers_rows(const AggState *agg, const AggStatePerTransData *aggregate)
{
	return call_gathers_rows(aggregate->aggref,
							 ((Agg *) agg->ss.ps.plan)->transitionSpace <
								 ALLOCSET_DEFAULT_INITSIZE);
}

/*
 * Returns the bytes that a gathering aggregate keeps for a row of this width.
 */
static double
gathered_per_row(const Aggref *call, int width)
{
	Oid input = call->aggargtypes != NIL ? llast_oid(call->aggargtypes) : 0;
	double bytes = width + sizeof(Datum);

	if (call->aggtype != JSONBOID)
		return bytes;
	if (input == JSONBOID || input == JSONOID || input == RECORDOID ||
		input >= FirstNormalObjectId)
		return bytes * JSONB_OVERSHOOT;
	return bytes + AA_BYTES_PER_TUPLE;
}

/* Adds what the partial aggregates under a node gather, in all processes. */
static bool
add_partial_states(PlanState *node, void *total)
{
	double below = 0;

	if (IsA(node, AggState))
		below = (double) aa_estimate_gathered((AggState *) node);
	else if (!aa_stack_is_short())
		(void) planstate_tree_walker(node, add_partial_states, &below);
	if (IsA(node, GatherState))
		below *= ((Gather *) node->plan)->num_workers + 1;
	else if (IsA(node, GatherMergeState))
		below *= ((GatherMerge *) node->plan)->num_workers + 1;
	*(double *) total += below;
	return false;
}

/*
 * Returns the bytes that the states of all groups should gather, which the
 * planner ignores.  That is 0 if no aggregate gathers rows.  It is a low guess,
 * since a state doubles as it grows.
 */
int64
aa_estimate_gathered(const AggState *agg)
{
	const Plan *input = outerPlanState(agg)->plan;
	double total = 0;

	for (int i = 0; i < agg->numtrans; i++)
	{
		if (gathers_rows(agg, &agg->pertrans[i]))
			total +=
				Max(input->plan_rows, 1) *
				gathered_per_row(agg->pertrans[i].aggref, input->plan_width);
	}
	if (total > 0 && DO_AGGSPLIT_COMBINE(agg->aggsplit))
		(void) add_partial_states(outerPlanState(agg), &total);
	return aa_bounded_estimate(total);
}

/*
 * Might a value of this type hold many rows?  This reads no catalog, so the
 * answer is yes for any type but the common scalars.
 */
static bool
is_collection(Oid type)
{
	switch (type)
	{
		case BOOLOID:
		case INT2OID:
		case INT4OID:
		case INT8OID:
		case FLOAT4OID:
		case FLOAT8OID:
		case NUMERICOID:
		case DATEOID:
		case TIMESTAMPOID:
		case TIMESTAMPTZOID:
		case INTERVALOID:
			return false;
		default:
			return true;
	}
}

/* Might a function of this window collect the rows of its frame? */
bool
aa_window_gathers(const WindowAggState *window)
{
	ListCell *cell;

	foreach(cell, window->funcs)
	{
		const WindowFunc *call = ((WindowFuncExprState *) lfirst(cell))->wfunc;

		/* The type of its state is private, so go by its result's. */
		if (call->winagg && is_collection(call->wintype))
			return true;
	}
	return false;
}

static bool
has_after_row_triggers(const ResultRelInfo *table)
{
	const TriggerDesc *triggers = table->ri_TrigDesc;

	return triggers != NULL &&
		   (triggers->trig_insert_after_row ||
			triggers->trig_update_after_row || triggers->trig_delete_after_row);
}

/*
 * Might each row that the node changes add to the queue of triggers?  Foreign
 * keys have such triggers.  The partitions that rows are routed to are not
 * known in advance.
 */
bool
aa_may_queue_triggers(const ModifyTableState *modify)
{
	for (int i = 0; i < modify->mt_nrels; i++)
	{
		if (has_after_row_triggers(&modify->resultRelInfo[i]))
			return true;
	}
	return modify->mt_partition_tuple_routing != NULL;
}

/*
 * Like aa_estimate_gathered(), for a query that is being planned, if all its
 * groups are hashed.
 */
int64
aa_estimate_gathered_by_query(const PlannerInfo *root, const RelOptInfo *input)
{
	double per_row = 0;
	ListCell *cell;

	foreach(cell, root->agginfos)
	{
		const Aggref *call = aa_aggregate_call(lfirst(cell));
		const AggTransInfo *state =
			list_nth(root->aggtransinfos, call->aggtransno);

		if (call_gathers_rows(call, state->aggtransspace > 0))
			per_row += gathered_per_row(call, input->reltarget->width);
	}
	return aa_bounded_estimate(per_row * input->rows *
							   Max(list_length(root->parse->groupingSets), 1));
}

/*
 * Returns the least that the planner books for the groups of a query that has a
 * gathering aggregate: ALLOCSET_DEFAULT_INITSIZE for each.
 */
int64
aa_planned_gathered_by_query(PlannerInfo *root, const RelOptInfo *input)
{
	List *keys = get_sortgrouplist_exprs(root->parse->groupClause,
										 root->parse->targetList);

	return aa_bounded_estimate(
		estimate_num_groups(root, keys, input->rows, NULL, NULL) *
		ALLOCSET_DEFAULT_INITSIZE);
}

/* Will the planner consider a hash table for this query's groups? */
bool
aa_may_hash_groups(const PlannerInfo *root)
{
	return root->parse->groupClause != NIL && root->numOrderedAggs == 0;
}

/*
 * Makes the planner sort this query's rows into groups, if they can be sorted.
 * Call it before the grouping stage.  That stage hashes no groups if an
 * aggregate has its own ORDER BY, so we count one such aggregate more.  Nothing
 * later reads that count.
 */
void
aa_group_by_sorting(PlannerInfo *root)
{
	if (enable_sort && grouping_is_sortable(root->parse->groupClause))
		root->numOrderedAggs++;
}

static double
hashed_groups(const Agg *step)
{
	return step->aggstrategy == AGG_HASHED || step->aggstrategy == AGG_MIXED ?
			   (double) step->numGroups :
			   0;
}

/*
 * Returns how many groups the planner expects in all of a node's hash tables.
 * This reads the plan itself, which aa_doubt_groups() leaves as it is.
 */
double
aa_estimate_groups(const AggState *agg)
{
	const Agg *plan = (Agg *) agg->ss.ps.plan;
	double groups = hashed_groups(plan);
	ListCell *cell;

	foreach(cell, plan->chain)
		groups += hashed_groups(lfirst(cell));
	return Max(groups, 1);
}

/* Returns the planner's size of a group, at which hashentrysize starts. */
double
aa_planned_group_size(const AggState *agg)
{
	return (double) hash_agg_entry_size(
		agg->numtrans, outerPlanState(agg)->plan->plan_width,
		((Agg *) agg->ss.ps.plan)->transitionSpace);
}

/*
 * Returns what a hash aggregate should gather in all its tables, or 0 if it
 * gathers no rows.  That is our estimate from the plan, or more if
 * hashentrysize has been raised since, as by sample_input().
 */
double
aa_estimate_hashed_states(const AggState *agg)
{
	double estimate = (double) aa_estimate_gathered(agg) * agg->num_hashes;
	double sampled = (agg->hashentrysize - aa_planned_group_size(agg)) *
					 aa_estimate_groups(agg);

	return estimate > 0 ? Max(estimate, sampled) : 0;
}

static bool
add_table_rows(PlanState *node, void *total)
{
	if (IsA(node, SeqScanState) || IsA(node, IndexScanState) ||
		IsA(node, IndexOnlyScanState) || IsA(node, BitmapHeapScanState))
		*(double *) total +=
			((ScanState *) node)->ss_currentRelation->rd_rel->reltuples;
	return !aa_stack_is_short() &&
		   planstate_tree_walker(node, add_table_rows, total);
}

/*
 * Returns how many times its estimated rows a node would return if it passed on
 * every row of the tables below it.  The result is at least 1.
 */
double
aa_possible_underestimate(PlanState *node)
{
	double rows = 0;

	(void) add_table_rows(node, &rows);
	return Max(rows / Max(node->plan->plan_rows, 1), 1);
}

/*
 * Stands in for a transition function in its first call, and then puts the real
 * one back.  The planner knows the width of neither an expression nor a
 * compressed value.  So the first row is measured, and the estimate is raised
 * if that shows it to be too low.
 */
static Datum
sample_input(PG_FUNCTION_ARGS)
{
	AggState *agg = castNode(AggState, fcinfo->context);
	const Plan *input = outerPlanState(agg)->plan;
	Size width = 0;
	FmgrInfo real;
	double total;

	fmgr_info(fcinfo->flinfo->fn_oid, &real);
	fcinfo->flinfo->fn_addr = real.fn_addr;
	for (int i = 1; i < PG_NARGS(); i++)
	{
		if (!PG_ARGISNULL(i) &&
			get_typlen(get_fn_expr_argtype(fcinfo->flinfo, i)) == -1)
			width += toast_raw_datum_size(PG_GETARG_DATUM(i));
	}

	total = input->plan_rows * agg->num_hashes *
			gathered_per_row(agg->curpertrans->aggref, (int) width);
	if (!agg->table_filled && total > aa_estimate_hashed_states(agg))
	{
		agg->hashentrysize =
			aa_planned_group_size(agg) + total / aa_estimate_groups(agg);
		aa_events.larger_estimate(aa_bounded_estimate(total));
	}
	return real.fn_addr(fcinfo);
}

/*
 * Has sample_input() measure the first row of each built-in aggregate that
 * gathers rows.  Call this for a hash aggregate that has just been started.
 */
void
aa_sample_gathered(AggState *agg)
{
	for (int i = 0; i < agg->numtrans && !DO_AGGSPLIT_COMBINE(agg->aggsplit);
		 i++)
	{
		if (gathers_rows(agg, &agg->pertrans[i]) &&
			agg->pertrans[i].transfn.fn_oid < FirstGenbkiObjectId)
			agg->pertrans[i].transfn.fn_addr = sample_input;
	}
}
