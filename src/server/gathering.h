/*
 * gathering.h
 *	  Estimates what array_agg() and its like gather.  All sizes are in bytes.
 */
#ifndef AA_GATHERING_H
#define AA_GATHERING_H

#include "nodes/execnodes.h"
#include "nodes/pathnodes.h"

#include "mcxt_shim.h"

extern int64 aa_estimate_gathered(const AggState *agg);
extern bool aa_window_gathers(const WindowAggState *window);
extern bool aa_may_queue_triggers(const ModifyTableState *modify);
extern int64 aa_estimate_gathered_by_query(const PlannerInfo *root,
										   const RelOptInfo *input);
extern int64 aa_planned_gathered_by_query(PlannerInfo *root,
										  const RelOptInfo *input);
extern double aa_estimate_groups(const AggState *agg);
extern double aa_planned_group_size(const AggState *agg);
extern double aa_estimate_hashed_states(const AggState *agg);
extern double aa_possible_underestimate(PlanState *node);
extern void aa_sample_gathered(AggState *agg);
extern bool aa_may_hash_groups(const PlannerInfo *root);
extern void aa_group_by_sorting(PlannerInfo *root);

#endif /* AA_GATHERING_H */
