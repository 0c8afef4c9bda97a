/*
 * admit.h
 *	  Asks the limits before a context grows, and reports a failure.
 */
#ifndef AA_ADMIT_H
#define AA_ADMIT_H

#include "lib/stringinfo.h"

#include "allocator/census.h"
#include "ledger/ledger.h"

extern bool aa_admit(MemoryContext context, Size bytes);
extern void aa_note_growth(void);
extern void aa_end_if_over_limit(void);

/* These raise an error, unless flags ask for NULL instead. */
extern void *aa_fail(MemoryContext context, Size size, int flags);
extern void *aa_fail_with(void (*describe)(void), int flags);

extern void aa_raise_failure(void);
extern void aa_forget_failure(void);

extern void aa_require_active(void);
extern char *aa_pretty_bytes(int64 bytes);
extern char *aa_describe_largest(const AaLargest *largest);

/* Book bytes that a context has just got. */
static inline void
aa_count(Size bytes)
{
	aa_ledger_add((int64) bytes);
	if (unlikely(!aa_ledger_has_room(0)))
		aa_note_growth();
}

#endif /* AA_ADMIT_H */
