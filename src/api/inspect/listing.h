/*
 * listing.h
 *	  A process's context tree as an array, and contexts by name or id.
 */
#ifndef AA_LISTING_H
#define AA_LISTING_H

#include "api/args.h"

/*
 * The most levels for which a context's ancestors are spelled out, in a path or
 * a picture.  Those take space as the square of the depth, and each open
 * savepoint adds a level.  This leaves room for the deepest built tree.
 */
#define AA_MAX_PATH_LEVELS 2000

/* One context, or the sum of several that there was no room for. */
typedef struct AaListed
{
	int id;
	int parent; /* index in the listing; -1 for the first */
	int level;	/* 1 for the first */
	const char *name;
	const char *ident; /* may be NULL */
	const char *kind;  /* NULL unless the entry is for one context */
	int64 summed;	   /* contexts in a sum, else 0 */
	MemoryContextCounters counters;
	int64 subtree_bytes;
	MemoryContext context; /* may be stale; NULL for another process's */
} AaListed;

/* Parents come before their children. */
typedef struct AaListing
{
	int count; /* 0 if the process did not answer */
	AaListed *entries;
} AaListing;

/*
 * aa_workspace_begin() switches to a new context, the workspace, and returns
 * the caller's context.  The other two switch back and delete the workspace.
 * Listings leave the workspace out, so that a function's own allocations do not
 * change what it is reading.
 */
extern MemoryContext aa_workspace_begin(void);
extern void aa_workspace_end(MemoryContext caller);
extern Datum aa_workspace_end_with_text(MemoryContext caller,
										const char *result);

extern AaListing aa_list_process(int pid, int timeout_ms);
extern AaListing aa_list_pid_arg(FunctionCallInfo fcinfo, int number);

/* ids.c */
extern void aa_ids_refresh(void);
extern int aa_id_of(MemoryContext context);
extern MemoryContext aa_context_arg(FunctionCallInfo fcinfo, int number,
									bool by_id);
extern void aa_no_such_context(FunctionCallInfo fcinfo, int number, bool by_id);

#endif /* AA_LISTING_H */
