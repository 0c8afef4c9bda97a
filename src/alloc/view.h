/*
 * view.h
 *	  One way to read the blocks and chunks of a context, be it adopted or a
 *	  stock AllocSet.  The context must not change meanwhile.
 */
#ifndef AA_VIEW_H
#define AA_VIEW_H

#include "alloc/walk.h"

/* An iterator over blocks.  To start, set "context" and zero the rest. */
typedef struct AaView
{
	MemoryContext context;
	AaBlockInfo block;
	AaBlockWalk walk;		 /* if the context is adopted */
	StockBlock *stock_block; /* if not */
} AaView;

/* The free lists of a context, as far as it has any. */
typedef struct AaFreeLists
{
	int count;
	AaChunk **heads[AA_NCLASSES + 1];
} AaFreeLists;

extern bool aa_can_view(MemoryContext context);
extern bool aa_view_next_block(AaView *view);
extern AaChunk *aa_view_next_chunk(AaView *view, AaChunk *chunk);
extern Size aa_view_span(AaView *view, AaChunk *chunk);

extern void aa_view_free_lists(MemoryContext context, AaFreeLists *lists);
extern AaChunk **aa_view_link(MemoryContext context, AaChunk *chunk);

#endif /* AA_VIEW_H */
