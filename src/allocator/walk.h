/*
 * walk.h
 *	  Reads and checks the blocks and chunks of a set, without allocating.
 */
#ifndef AA_WALK_H
#define AA_WALK_H

#include "allocator/set.h"

/* For qsort() and its kin, on structs whose first member is an address. */
static inline int
aa_compare_addresses(const void *a, const void *b)
{
	uintptr_t left = (uintptr_t) * (void *const *) a;
	uintptr_t right = (uintptr_t) * (void *const *) b;

	return left < right ? -1 : left > right;
}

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

/* Bytes from this chunk's header to the next one's; 0 for a damaged header. */
static inline Size
aa_chunk_span(AaChunk *chunk)
{
	unsigned tag = aa_chunk_tag(chunk);

	if (likely(tag < AA_NCLASSES))
		return aa_class_span[tag];
	switch (tag)
	{
		case AA_TAG_LISTS:
			return sizeof(AaChunk) + AA_LISTS_SIZE;
		case AA_TAG_LARGE:
			return sizeof(AaChunk) + aa_large_room(chunk);
		case AA_TAG_GENERATION:
			return sizeof(AaChunk) + aa_generation_room(chunk);
	}
	return 0;
}

/*
 * The chunk after this one, or with NULL the block's first.  Stops before a
 * header that cannot be right, so it is safe on a damaged block.
 */
static inline AaChunk *
aa_next_chunk(const AaBlockWalk *walk, AaChunk *chunk)
{
	char *position =
		chunk == NULL ? walk->start : (char *) chunk + aa_chunk_span(chunk);
	Size span;

	if (position + sizeof(AaChunk) > walk->unused)
		return NULL;
	chunk = aa_chunk_of(position + sizeof(AaChunk));
	if ((aa_chunk_tag(chunk) == AA_TAG_LARGE) != walk->dedicated)
		return NULL;
	span = aa_chunk_span(chunk);
	return span > 0 && span <= (Size) (walk->unused - position) ? chunk : NULL;
}

/* Is it anything but the list heads? */
static inline bool
aa_chunk_is_data(const AaChunk *chunk)
{
	return aa_chunk_tag(chunk) != AA_TAG_LISTS;
}

extern int64 aa_live_bytes(MemoryContext context);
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
extern void aa_warn_of_problem(const char *context_name, const char *text,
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
