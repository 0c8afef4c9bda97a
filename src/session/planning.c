/*
 * planning.c
 *	  The planner's hooks, which choose the work_mem that it sees.
 *
 * With aset_alt.spill the planner should see no more than the limits allow, so
 * that it avoids a hash table which could not spill.  There is one exception.
 * If a subquery under NOT IN seems too large to hash, it is scanned once for
 * each row instead, which can take days.  A statement had better try, and
 * fail.
 *
 * The planner makes that choice right after it has finished the subquery's
 * paths.  So it sees the user's setting from the end of any subquery until its
 * next relation or stage.  The branches of a set operation are left out, since
 * what follows them is the choice to hash that operation.
 */
#include "postgres.h"

#include "server/compat.h"

#include "optimizer/paths.h"

#include "limit/usage.h"
#include "relief/spill.h"
#include "session/frame.h"
#include "session/planning.h"

static struct
{
	planner_hook_type planner;
	create_upper_paths_hook_type upper_paths;  /* may be NULL */
	set_rel_pathlist_hook_type relation_paths; /* may be NULL */
} next;

static pg_attribute_hot PlannedStmt *
plan_in_frame(AA_PLANNER_PARAMS)
{
	AaHookFrame frame = {.text = text};
	PlannedStmt *result;

	AA_FRAME_BEGIN(&frame);
	{
		if (aa_spill)
			aa_spill_switch_to(AA_FOR_PLANNING);
		result = next.planner(AA_PLANNER_ARGS);
	}
	AA_FRAME_END(&frame);
	if (unlikely(result->jitFlags != 0) && aa_spill)
		aa_spill_drop_jit_if_tight(result);
	return result;
}

static pg_attribute_hot PlannedStmt *
plan(AA_PLANNER_PARAMS)
{
	return (aa_needs_frames() ? plan_in_frame : next.planner)(AA_PLANNER_ARGS);
}

static pg_attribute_hot void
upper_paths(PlannerInfo *root, UpperRelationKind stage, RelOptInfo *input,
			RelOptInfo *output, void *extra)
{
	if (next.upper_paths != NULL)
		next.upper_paths(root, stage, input, output, extra);
	if (aa_work_mem_use == AA_FOR_RUNNING)
		return;

	if (stage == UPPERREL_FINAL && root->parent_root != NULL &&
		root->parent_root->parse->setOperations == NULL)
		aa_spill_switch_to(AA_FOR_HASHING_SUBPLAN);
	else if (aa_work_mem_use == AA_FOR_HASHING_SUBPLAN)
		aa_spill_switch_to(AA_FOR_PLANNING);
}

static pg_attribute_hot void
relation_paths(PlannerInfo *root, RelOptInfo *relation, Index number,
			   RangeTblEntry *entry)
{
	if (unlikely(aa_work_mem_use == AA_FOR_HASHING_SUBPLAN))
		aa_spill_switch_to(AA_FOR_PLANNING);
	if (next.relation_paths != NULL)
		next.relation_paths(root, relation, number, entry);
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
}
