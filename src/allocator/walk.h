/*
 * walk.h
 *	  Reads and checks the blocks and chunks of a set, without allocating.
 */
#ifndef AA_WALK_H
#define AA_WALK_H

#include "allocator/set.h"

/* Start with a zeroed one.  The keeper comes first if active, or else last. */
typedef struct AaBlockWalk
{
	AaBlock *block; /* NULL for the keeper */
	char *start;	/* of the first chunk */
	char *unused;
	char *end;
	Size size; /* bytes, headers included */
	bool active;
	bool dedicated;

	/* private */
	bool begun;
	bool keeper_seen;
	AaBlock *next;
} AaBlockWalk;

extern bool aa_next_block(AaSet *set, AaBlockWalk *walk);
extern AaChunk *aa_next_chunk(const AaBlockWalk *walk, AaChunk *chunk);
extern Size aa_chunk_span(AaChunk *chunk);

/* Is it neither the list heads nor dead space? */
static inline bool
aa_chunk_is_data(const AaChunk *chunk)
{
	return aa_chunk_tag(chunk) != AA_TAG_LISTS &&
		   aa_chunk_tag(chunk) != AA_TAG_FILLER;
}

extern void aa_count_free_chunks(AaSet *set, int64 counts[AA_NCLASSES]);
extern void aa_set_stats(MemoryContext context, MemoryStatsPrintFunc print,
						 void *arg, MemoryContextCounters *totals,
						 bool to_stderr);

/* verify.c.  The callback must not allocate in a context being checked. */
typedef void (*AaProblemFn)(const char *context_name, const char *problem,
							void *arg);

extern void aa_verify_context(MemoryContext context, AaProblemFn report,
							  void *arg);
extern void aa_verify_process(AaProblemFn report, void *arg);
extern void aa_report_problem(int level, const char *context_name,
							  const char *text);
extern void aa_warn_of_problem(const char *context_name, const char *problem,
							   void *arg);
extern void aa_set_check(MemoryContext context);

/* Check a context that is being reset, where the server checks its own. */
static inline void
aa_check_if_checking(MemoryContext context)
{
#ifdef MEMORY_CONTEXT_CHECKING
	aa_set_check(context);
#endif
}

#endif /* AA_WALK_H */
