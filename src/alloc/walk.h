/*
 * walk.h
 *	  Iterates over the blocks and chunks of a set, without allocating.
 */
#ifndef AA_WALK_H
#define AA_WALK_H

#include "alloc/set.h"
#include "server/contexts.h"
#include "server/stock_set.h"

/*
 * An iterator over a set's blocks, which must be zeroed to start.  The keeper
 * comes first if it is the active block, or else last.
 */
typedef struct AaBlockWalk
{
	AaBlockInfo info;
	AaBlock *block; /* NULL for the keeper */

	/* The rest belongs to aa_next_block(). */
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
		return aa_classes.span[tag];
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
aa_next_chunk(const AaBlockInfo *block, AaChunk *chunk)
{
	char *position =
		chunk == NULL ? block->start : (char *) chunk + aa_chunk_span(chunk);
	Size span;

	if (position + sizeof(AaChunk) > block->unused)
		return NULL;
	chunk = aa_chunk_of(position + sizeof(AaChunk));
	if ((aa_chunk_tag(chunk) == AA_TAG_LARGE) != block->dedicated)
		return NULL;
	span = aa_chunk_span(chunk);
	return span > 0 && span <= (Size) (block->unused - position) ? chunk : NULL;
}

/* Is this a caller's chunk, and not the one with the free-list heads? */
static inline bool
aa_chunk_is_data(const AaChunk *chunk)
{
	return aa_chunk_tag(chunk) != AA_TAG_LISTS;
}

extern int64 aa_live_bytes(MemoryContext context);
extern void aa_set_stats(MemoryContext context, MemoryStatsPrintFunc print,
						 void *arg, MemoryContextCounters *totals,
						 bool to_stderr);

#endif /* AA_WALK_H */
