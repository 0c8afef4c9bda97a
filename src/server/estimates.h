/*
 * estimates.h
 *	  What the planner's estimates mean in bytes, and how far they are believed.
 */
#ifndef AA_ESTIMATES_H
#define AA_ESTIMATES_H

#include "nodes/execnodes.h"
#include "nodes/pathnodes.h"

#include "mcxt_shim.h"

/* No estimate is larger, so that sums of them are safe. */
#define AA_MAX_ESTIMATE (INT64CONST(1) << 46)

extern int64 aa_estimate(const PlanState *node);
extern int64 aa_estimate_gathered(const AggState *agg);
extern int64 aa_estimate_gathered_by_query(const PlannerInfo *root,
										   const RelOptInfo *input);
extern int64 aa_planned_gathered_by_query(PlannerInfo *root,
										  const RelOptInfo *input);
extern double aa_estimate_groups(const AggState *agg);
extern double aa_estimate_hashed_states(const AggState *agg);
extern double aa_possible_underestimate(PlanState *node);
extern void aa_sample_gathered(AggState *agg);
extern int64 aa_estimate_hashed(double rows, int width);
extern double aa_planners_share_of_hash(int width, bool is_set_operation);

extern void aa_group_by_sorting(PlannerInfo *root);
extern void aa_doubt_hash_join(HashState *hash, int64 bound);
extern void aa_doubt_subplan(SubPlanState *subplan, int64 bound);
extern void aa_restore_estimates(EState *estate);

#endif /* AA_ESTIMATES_H */
