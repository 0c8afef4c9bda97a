/*
 * admit.h
 *	  Asks the limits before a context grows, and counts the growth afterwards.
 *
 * Callers follow this pattern:
 *
 *	if (!aa_may_grow(...) || the memory cannot be had)
 *		return aa_fail(...);
 *	aa_count(...);
 */
#ifndef AA_ADMIT_H
#define AA_ADMIT_H

#include "limit/limit.h"

/* An allocation flag of our own: the request comes from repalloc(). */
#define AA_ALLOC_RESIZE 0x100

extern bool aa_admit(MemoryContext context, Size bytes, int flags);
extern void *aa_fail(MemoryContext context, Size size, int flags);
extern void aa_note_growth(void);
extern bool aa_end_if_over_limit(AaLimit *held_at);

static inline bool
aa_may_grow(MemoryContext context, Size bytes, int flags)
{
	return likely(aa_account_has_room((int64) bytes)) ||
		   aa_admit(context, bytes, flags);
}

/* Counts bytes that a context has just got. */
static inline void
aa_count(Size bytes)
{
	aa_account_add((int64) bytes);
	if (unlikely(!aa_account_has_room(0)))
		aa_note_growth();
}

#endif /* AA_ADMIT_H */
