/*
 * verify.h
 *	  Checks the invariants of a set.
 */
#ifndef AA_VERIFY_H
#define AA_VERIFY_H

#include "alloc/problem.h"

extern void aa_verify_set(AaSet *set, AaProblemFn report, void *arg);
extern void aa_set_check(MemoryContext context);

/*
 * Checks a set that is being reset or deleted.  Like the server's own check,
 * this runs only on a build with MEMORY_CONTEXT_CHECKING.
 */
static inline void
aa_check_if_checking(MemoryContext context)
{
#ifdef MEMORY_CONTEXT_CHECKING
	aa_set_check(context);
#endif
}

#endif /* AA_VERIFY_H */
