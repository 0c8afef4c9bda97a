/*
 * callers.h
 *	  Tells which code is allocating.  Nothing here allocates in a context.
 */
#ifndef AA_CALLERS_H
#define AA_CALLERS_H

#include "mcxt_shim.h"

typedef struct AaFrame
{
	void *address; /* where the frame's function will continue */
	void **slot;   /* where on the stack that is saved, or NULL if unknown */
	char *top;	   /* the stack pointer at its call */
} AaFrame;

/*
 * Returns the return address in a slot.  On arm64 it may be signed, and the
 * instruction that removes the signature does nothing on an older CPU.
 */
static inline void *
aa_read_slot(void *const *slot)
{
#ifdef __aarch64__
	register void *address __asm__("x30") = *slot;

	__asm__("hint 7 // xpaclri" : "+r"(address));
	return address;
#else
	return *slot;
#endif
}

/* Enough for any function name worth reading. */
#define AA_FUNCTION_NAME_SIZE 128

extern int aa_unwind(AaFrame *frames, int max_frames);
extern bool aa_is_allocator_code(void *address);
extern bool aa_is_server_code(void *address);
extern bool aa_is_malloc_code(void *address);
extern bool aa_is_unwinder_code(void *address);
extern bool aa_plan_cache_is_on_stack(const void *end);
extern void *aa_find_caller(void);
extern void aa_name_function(void *address, char name[AA_FUNCTION_NAME_SIZE]);
extern bool aa_caller_is_tuplestore(void);
extern bool aa_faulted_following_owner(void);
extern bool aa_caller_is_shared_table(void);
extern bool aa_caller_may_discard_texts(void);
extern bool aa_signal_came_in_library(void);
extern bool aa_library_can_be_left(void);

#endif /* AA_CALLERS_H */
