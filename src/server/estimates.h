/*
 * estimates.h
 *	  What the planner's estimates mean in bytes, and how far they are believed.
 */
#ifndef AA_ESTIMATES_H
#define AA_ESTIMATES_H

#include "nodes/execnodes.h"
#include "nodes/pathnodes.h"

#include "mcxt_shim.h"

/* A tuple takes about this much in memory besides its data. */
#define AA_BYTES_PER_TUPLE 48

/* No estimate is larger, so that sums of them are safe. */
#define AA_MAX_ESTIMATE (INT64CONST(1) << 46)

static inline int64
aa_bounded_estimate(double bytes)
{
	return (int64) Min(bytes, (double) AA_MAX_ESTIMATE);
}

extern int64 aa_estimate(const PlanState *node);
extern int64 aa_estimate_hashed(double rows, int width);
extern double aa_planners_share_of_hash(int width, bool is_set_operation);

extern void aa_doubt_hash_join(HashState *hash, int64 bound);
extern void aa_doubt_subplan(SubPlanState *subplan, int64 bound);
extern void aa_doubt_paths(RelOptInfo *relation, int64 room);
extern void aa_copy_group_estimates(AggState *agg);
extern void aa_doubt_groups(AggState *agg);
extern void aa_restore_estimates(EState *estate);

#endif /* AA_ESTIMATES_H */
