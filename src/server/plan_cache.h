/*
 * plan_cache.h
 *	  Frees saved plans and compiled functions, which are made again when used.
 */
#ifndef AA_PLAN_CACHE_H
#define AA_PLAN_CACHE_H

#include "utils/plancache.h"

#include "mcxt_shim.h"

typedef struct AaSavedPlan
{
	CachedPlanSource *source; /* first, for sorting by its address */
	int place; /* in the server's list, which has the oldest first */
	int64 uses;
	int64 bytes;

	/* The PLpgSQL_expr that owns it, if its function is not running. */
	void *expression;
} AaSavedPlan;

/*
 * Lists all saved statements in an array from malloc().  Returns NULL if memory
 * is too short, or before aa_plan_cache_init().
 */
extern AaSavedPlan *aa_list_saved_plans(int *count);

extern void aa_free_saved_plan(const AaSavedPlan *plan);
extern void aa_free_functions(bool (*is_enough)(void), bool also_held);

extern void aa_plan_cache_init(void);

/* Call this whenever a transaction or subtransaction aborts. */
extern void aa_plan_cache_after_error(void);

#endif /* AA_PLAN_CACHE_H */
