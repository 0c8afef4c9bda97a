/*
 * plans.h
 *	  Chooses which saved plans to free, and knows when that is safe.
 */
#ifndef AA_PLANS_H
#define AA_PLANS_H

#include "mcxt_shim.h"

extern int64 aa_plans_take_stock(void);
extern void aa_plans_free(bool (*is_enough)(void));
extern bool aa_plans_can_be_freed(bool in_allocation);

#endif /* AA_PLANS_H */
