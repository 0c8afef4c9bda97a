/*
 * planning.c
 *	  The planner's hooks, which choose the work_mem that it sees.
 *
 * With aset_alt.spill the planner sees no more work_mem than the limits allow.
 * That is not enough for a hashed subplan or set operation, which cannot spill
 * and is several times as large as the planner thinks.  The planner chooses
 * whether to hash a subquery right after it has finished that subquery's paths.
 * So from the end of such a subquery until the next relation or stage, it sees
 * a work_mem at which it hashes only if the real table would fit.
 *
 * A subquery that is not hashed is run for each row instead.  With an index or
 * few rows that is fine, but otherwise it can take days.  If the plan turns out
 * that costly (see AA_SLOWER_PLAN), the statement is planned again, and such
 * subqueries are hashed as the user's setting allows.  It is better to try the
 * hash table, and to fail if it really does not fit.
 *
 * The planner also ignores what array_agg() and its like gather.  A hash
 * aggregate holds that for all its groups at once, and cannot spill a group
 * that it has begun.  So the planner is made to group by sorting if all groups
 * together would gather more than half of the tightest limit.  But a sort
 * changes the order of a group's rows, which programs rely on more than they
 * should.  So if the groups are so few that stock would hash them in one batch
 * at its default settings, they stay hashed, and server/hash_tables.c makes the
 * aggregate work on a few of them at a time.
 */
#include "postgres.h"

#include "server/compat.h"

#include "miscadmin.h"
#include "optimizer/paths.h"

#include "limit/usage.h"
#include "server/estimates.h"
#include "server/gathering.h"
#include "session/frame.h"
#include "session/planning.h"

/* One call of the planner. */
typedef struct Planning
{
	AaHookFrame frame;
	bool may_decline; /* to hash a subplan that the user's setting allows */
	Cost declined;	  /* of reading those subqueries once */
	int64 hashed;	  /* bytes, in the subplans that may be hashed */

	/* The query whose last sublink was an EXISTS, or NULL. */
	const PlannerInfo *after_exists;
} Planning;

static struct
{
	planner_hook_type planner;
	create_upper_paths_hook_type upper_paths;  /* may be NULL */
	set_rel_pathlist_hook_type relation_paths; /* may be NULL */
	set_join_pathlist_hook_type join_paths;	   /* may be NULL */
} next;

/*
 * Might the query or a subquery in its FROM clause have a sublink?  Any WITH
 * clause counts as one.  This is cheap, as it looks into no expression.
 */
static pg_attribute_hot bool
has_sublinks(const Query *query)
{
	ListCell *cell;

	if (query->hasSubLinks || query->cteList != NIL)
		return true;
	check_stack_depth();
	foreach(cell, query->rtable)
	{
		const RangeTblEntry *entry = lfirst(cell);

		if (entry->rtekind == RTE_SUBQUERY && entry->subquery != NULL &&
			has_sublinks(entry->subquery))
			return true;
	}
	return false;
}

static pg_attribute_hot PlannedStmt *
plan_within_limits(Planning *planning, AA_PLANNER_PARAMS)
{
	Query *copy = NULL;
	PlannedStmt *result;

	aa_bounds_switch_to(AA_USE_PLANNING);

	/*
	 * The planner changes its input, so keep a copy if the query may have to be
	 * planned twice.
	 */
	if (aa_bounds.room.alone != AA_UNLIMITED &&
		aa_users_hash_mem() >
			aa_tightest(aa_limits_in_force()) / AA_RESERVE_DIVISOR &&
		has_sublinks(query))
		copy = copyObjectImpl(query);
	planning->may_decline = copy != NULL;
	result = next.planner(AA_PLANNER_ARGS);
	if (likely(planning->declined == 0) ||
		result->planTree->total_cost <= AA_SLOWER_PLAN * planning->declined)
		return result;

	query = copy;
	planning->may_decline = false;
	aa_bounds_switch_to(AA_USE_PLANNING);
	return next.planner(AA_PLANNER_ARGS);
}

static pg_attribute_hot PlannedStmt *
plan_in_frame(AA_PLANNER_PARAMS)
{
	Planning planning = {.frame.text = text};
	PlannedStmt *result;

	AA_FRAME_BEGIN(&planning.frame);
	{
		result = aa_spill ? plan_within_limits(&planning, AA_PLANNER_ARGS) :
							next.planner(AA_PLANNER_ARGS);
	}
	AA_FRAME_END(&planning.frame);
	return result;
}

static pg_attribute_hot PlannedStmt *
plan(AA_PLANNER_PARAMS)
{
	return (aa_needs_frames() ? plan_in_frame : next.planner)(AA_PLANNER_ARGS);
}

/*
 * An EXISTS is planned twice: to be run for each outer row, and then to have
 * all of its rows hashed.  Is "path" for the second plan, and is one run of the
 * first plan AA_CHEAPER_CALL times cheaper than it?
 */
static bool
has_cheap_calls(const PlannerInfo *root, const Path *path)
{
	const Plan *calls =
		root->glob->subplans != NIL ? llast(root->glob->subplans) : NULL;

	return root->tuple_fraction == 0 && calls != NULL &&
		   calls->total_cost * AA_CHEAPER_CALL <= path->total_cost;
}

/* Counts the steps of a set operation that cannot spill; a UNION can. */
static int
count_hash_tables(const Node *node)
{
	const SetOperationStmt *step = (const SetOperationStmt *) node;

	if (!IsA(node, SetOperationStmt))
		return 0;
	check_stack_depth();
	return (step->op != SETOP_UNION) + count_hash_tables(step->larg) +
		   count_hash_tables(step->rarg);
}

/* Returns the size up to which the planner is to hash this subquery's rows. */
static int64
hash_allowance(Planning *planning, const PlannerInfo *root, const Path *path)
{
	const Query *parent = root->parent_root->parse;
	bool is_set_operation = parent->setOperations != NULL;
	int width = path->pathtarget->width;
	int64 room = aa_planner_allowance(aa_limits_in_force());
	int64 size = aa_estimate_hashed(path->rows, width);
	double share = aa_planners_share_of_hash(width, is_set_operation);

	/*
	 * The tables of all steps of a set operation stay until the plan ends, so
	 * they share the room.
	 */
	if (is_set_operation)
	{
		int tables = count_hash_tables(parent->setOperations);

		return tables > 0 ? (int64) (share * (double) room) / tables : room;
	}

	/*
	 * A table that fits beside the earlier ones may be hashed.  One that does
	 * not fit is not hashed if single calls are cheap.  Failing that, it is
	 * declined if the statement can be planned again, unless stock would hash
	 * it at its default settings.
	 */
	if (planning->hashed + size <= room)
		planning->hashed += size;
	else if (has_cheap_calls(root, path))
		return 0;
	else if (planning->may_decline &&
			 share * (double) size > AA_DEFAULT_HASH_MEM)
	{
		planning->declined += path->total_cost;
		return 0;
	}
	return AA_UNLIMITED;
}

/*
 * Call this at the end of each subquery.  Is the planner about to choose
 * whether to hash its rows?
 *
 * The planner plans a query's WITH clause first, then its sublinks, and the
 * subqueries in FROM when it has set up the relations.  tuple_fraction tells
 * the sublinks apart.  It is 1 for an EXISTS, a fraction for an IN, and 0 for
 * any other sublink and for an EXISTS's second plan.
 */
static bool
may_be_hashed(Planning *planning, const PlannerInfo *root)
{
	const PlannerInfo *parent = root->parent_root;
	bool is_second_plan = planning->after_exists == parent;

	if (parent == NULL ||
		list_length(parent->cte_plan_ids) < list_length(parent->parse->cteList))
		return false;
	if (parent->simple_rel_array != NULL)
		return parent->parse->setOperations != NULL;
	if (root->tuple_fraction == 1)
		planning->after_exists = parent;
	else if (is_second_plan)
		planning->after_exists = NULL;
	return root->tuple_fraction == 0 ? is_second_plan :
									   root->tuple_fraction != 1;
}

static inline bool
is_planning_under_limit(void)
{
	return aa_is_planning() && aa_bounds.room.alone != AA_UNLIMITED;
}

/* Call this for each join and set operation. */
static void
start_tables_small(RelOptInfo *relation)
{
	if (is_planning_under_limit())
		aa_doubt_paths(relation, aa_planner_allowance(aa_limits_in_force()));
}

static pg_attribute_hot void
upper_paths(PlannerInfo *root, UpperRelationKind stage, RelOptInfo *input,
			RelOptInfo *output, void *extra)
{
	Planning *planning;

	if (next.upper_paths != NULL)
		next.upper_paths(root, stage, input, output, extra);
	if (stage == UPPERREL_SETOP)
		start_tables_small(output);

	/*
	 * UPPERREL_SETOP comes after each branch of a set operation, and before the
	 * choice of whether to hash, so it must not change work_mem.
	 */
	if (!aa_is_planning() || stage == UPPERREL_SETOP)
		return;

	/*
	 * While aa_is_planning(), the innermost frame is the first member of a
	 * Planning.  The first path in a pathlist is the cheapest.
	 */
	planning = (Planning *) aa_innermost_frame;
	if (stage == UPPERREL_FINAL && may_be_hashed(planning, root) &&
		output->pathlist != NIL)
		aa_bounds_choose_hash(
			hash_allowance(planning, root, linitial(output->pathlist)));
	else
		aa_bounds_switch_to(AA_USE_PLANNING);
}

/* Call this for each relation and join of a query that may hash groups. */
static void
choose_grouping(PlannerInfo *root, const RelOptInfo *input)
{
	if (is_planning_under_limit() &&
		bms_is_subset(root->all_baserels, input->relids) &&
		aa_estimate_gathered_by_query(root, input) >
			aa_tightest(aa_limits_in_force()) / 2 &&
		aa_planned_gathered_by_query(root, input) > AA_DEFAULT_HASH_MEM)
		aa_group_by_sorting(root);
}

static pg_attribute_hot void
relation_paths(PlannerInfo *root, RelOptInfo *relation, Index number,
			   RangeTblEntry *entry)
{
	if (unlikely(aa_bounds.use == AA_USE_CHOOSING_HASH))
		aa_bounds_switch_to(AA_USE_PLANNING);
	if (next.relation_paths != NULL)
		next.relation_paths(root, relation, number, entry);
	if (unlikely(aa_may_hash_groups(root)))
		choose_grouping(root, relation);
}

static void
join_paths(PlannerInfo *root, RelOptInfo *join, RelOptInfo *outer,
		   RelOptInfo *inner, JoinType type, JoinPathExtraData *extra)
{
	if (next.join_paths != NULL)
		next.join_paths(root, join, outer, inner, type, extra);
	if (aa_may_hash_groups(root))
		choose_grouping(root, join);
	start_tables_small(join);
}

void
aa_planning_init(void)
{
	next.planner = planner_hook != NULL ? planner_hook : standard_planner;
	planner_hook = plan;
	next.upper_paths = create_upper_paths_hook;
	create_upper_paths_hook = upper_paths;
	next.relation_paths = set_rel_pathlist_hook;
	set_rel_pathlist_hook = relation_paths;
	next.join_paths = set_join_pathlist_hook;
	set_join_pathlist_hook = join_paths;
}
