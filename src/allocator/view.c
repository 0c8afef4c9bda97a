/*
 * view.c
 *	  Reads a stock AllocSet like a set of ours.
 */
#include "postgres.h"

#include "allocator/tables.h"
#include "allocator/view.h"

bool
aa_can_view(MemoryContext context)
{
	return aa_set_of(context) != NULL ||
		   (aa_inactive_reason == NULL && IsA(context, AllocSetContext));
}

bool
aa_view_next_block(AaView *view)
{
	StockAllocSet *stock = (StockAllocSet *) view->context;
	AaSet *set = aa_set_of(view->context);
	AaBlockWalk *walk = &view->block;
	StockBlock *block;

	if (set != NULL)
	{
		bool found = aa_next_block(set, walk);

		view->keeper = walk->block == NULL;
		return found;
	}

	block = view->stock_block != NULL ? view->stock_block->next : stock->active;
	if (block == NULL)
		return false;
	view->stock_block = block;
	view->keeper = block == &stock->first_block;
	walk->start = (char *) (block + 1);
	walk->unused = block->unused;
	walk->end = block->end;
	walk->size = block->end - (view->keeper ? (char *) stock : (char *) block);
	walk->active = block == stock->active;
	walk->dedicated = false;
	if (walk->start < walk->unused)
		(void) aa_shim_stock_span(block, (AaChunk *) walk->start,
								  &walk->dedicated);
	return true;
}

Size
aa_view_span(AaView *view, AaChunk *chunk)
{
	bool large;

	return view->stock_block != NULL ?
			   aa_shim_stock_span(view->stock_block, chunk, &large) :
			   aa_chunk_span(chunk);
}

/* The chunk after this one, or with NULL the block's first. */
AaChunk *
aa_view_next_chunk(AaView *view, AaChunk *chunk)
{
	char *position;

	if (view->stock_block == NULL)
		return aa_next_chunk(&view->block, chunk);
	position = chunk == NULL ? view->block.start :
							   (char *) chunk + aa_view_span(view, chunk);
	return position < view->block.unused ? (AaChunk *) position : NULL;
}

void
aa_view_free_lists(MemoryContext context, AaFreeLists *lists)
{
	AaSet *set = aa_set_of(context);

	lists->count = 0;
	if (set == NULL)
	{
		for (int i = 0; i < AA_SCRATCH_WORDS; i++)
			lists->heads[lists->count++] =
				(AaChunk **) &((StockAllocSet *) context)->free_lists[i];
		return;
	}
	for (int cls = 0; cls < AA_NCLASSES; cls++)
		lists->heads[lists->count++] = &set->lists[cls];
	lists->heads[lists->count++] = &set->loose;
}

AaChunk **
aa_view_link(MemoryContext context, AaChunk *chunk)
{
	return aa_set_of(context) != NULL ? aa_chunk_link(chunk) :
										aa_shim_stock_link(chunk);
}
