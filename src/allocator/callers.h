/*
 * callers.h
 *	  Tells which code is allocating.  Nothing here allocates in a context.
 */
#ifndef AA_CALLERS_H
#define AA_CALLERS_H

typedef struct AaFrame
{
	void *address; /* where the frame's function will continue */
	void **slot;   /* where on the stack that is saved, or NULL if unknown */
	char *top;	   /* the stack pointer at its call */
} AaFrame;

/* Enough for any function name worth reading. */
#define AA_FUNCTION_NAME_SIZE 128

extern int aa_unwind(AaFrame *frames, int max_frames);
extern bool aa_is_allocator_code(void *address);
extern bool aa_is_server_code(void *address);
extern void *aa_find_caller(void);
extern void aa_name_function(void *address, char name[AA_FUNCTION_NAME_SIZE]);

#endif /* AA_CALLERS_H */
