/*
 * guard.h
 *	  Contexts of kind guard, and the quarantine of their freed blocks.
 */
#ifndef AA_GUARD_H
#define AA_GUARD_H

#include "allocator/walk.h"

/* guard.c */
extern void aa_guard_free(void *pointer);
extern void *aa_guard_realloc(void *pointer, Size size, int flags);
extern MemoryContext aa_guard_owner(void *pointer);
extern Size aa_guard_size(void *pointer);
extern void *aa_guard_live_data(AaChunk *carrier);
extern void aa_guard_verify(AaSet *set, AaProblemFn report, void *arg);
extern void aa_guard_check_block(AaBlock *block, const char *context_name,
								 bool repair, AaProblemFn report, void *arg);
extern void aa_guard_raise_lost_owner(void);

/* quarantine.c */
extern void aa_quarantine_add(AaBlock *block, const char *context_name);
extern const char *aa_quarantine_context_name(void *pointer);
extern void aa_quarantine_verify(MemoryContext context, AaProblemFn report,
								 void *arg);
extern void aa_quarantine_end_statement(void);
extern void aa_quarantine_empty(void);

/* guard_fault.c */
extern void aa_guard_catch_faults(void);

#endif /* AA_GUARD_H */
