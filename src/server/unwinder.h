/*
 * unwinder.h
 *	  Tells where code lies, and which code is allocating.  Nothing here
 *	  allocates in a context.
 */
#ifndef AA_UNWINDER_H
#define AA_UNWINDER_H

#include "mcxt_shim.h"

/* The addresses that a module's segment or a function takes up. */
typedef struct AaCodeRange
{
	uintptr_t start;
	uintptr_t end;
} AaCodeRange;

typedef struct AaFrame
{
	void *address; /* where the frame's function will continue */
	void **slot;   /* where on the stack that is saved, or NULL if unknown */
	char *top;	   /* its stack pointer during the call that it is making */
} AaFrame;

/* Is this a return address of a call made inside the range? */
static inline bool
aa_range_has(const AaCodeRange *range, void *address)
{
	return (uintptr_t) address > range->start &&
		   (uintptr_t) address <= range->end;
}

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

/* Enough frames to get past the allocator and reach its nearest callers. */
#define AA_ALLOCATOR_FRAMES 24

extern AaCodeRange aa_find_function(const char *name);
extern int aa_unwind(AaFrame *frames, int max_frames);
extern bool aa_is_allocator_code(void *address);
extern bool aa_is_own_code(void *address);
extern bool aa_is_server_code(void *address);
extern bool aa_is_libc_code(void *address);
extern bool aa_is_malloc_code(void *address);
extern void aa_find_free_helpers(void);
extern bool aa_is_free_code(void *address);
extern bool aa_is_loader_code(void *address);
extern bool aa_is_unwinder_code(void *address);
extern void *aa_find_caller(void);
extern void aa_name_function(void *address, char name[AA_FUNCTION_NAME_SIZE]);

#endif /* AA_UNWINDER_H */
