/*
 * stock_set.c
 *	  Reads and changes the inside of a context that the server's code runs.
 */
#include "postgres.h"

#include "server/stock_set.h"

/*
 * Returns the block after this one, or with NULL the first, and describes it in
 * *info.  Returns NULL after the last.
 */
StockBlock *
aa_stock_next_block(MemoryContext context, StockBlock *block, AaBlockInfo *info)
{
	StockAllocSet *set = (StockAllocSet *) context;

	Assert(IsA(context, AllocSetContext));
	block = block != NULL ? block->next : set->active;
	if (block == NULL)
		return NULL;

	*info = (AaBlockInfo){.start = (char *) (block + 1),
						  .unused = block->unused,
						  .end = block->end,
						  .keeper = block == &set->first_block,
						  .active = block == set->active};
	info->size = block->end - (info->keeper ? (char *) set : (char *) block);
	if (info->start < info->unused)
		(void) aa_shim_stock_span(block, (AaChunk *) info->start,
								  &info->dedicated);
	return block;
}

/* Returns the head of a free list, counted from 0, or NULL past the last. */
AaChunk **
aa_stock_free_list(MemoryContext context, int number)
{
	StockAllocSet *set = (StockAllocSet *) context;

	Assert(IsA(context, AllocSetContext));
	return number < (int) lengthof(set->free_lists) ?
			   (AaChunk **) &set->free_lists[number] :
			   NULL;
}

/*
 * Frees a block, and returns its size.  It must be neither the keeper nor the
 * active one, and none of its chunks may be live or on a free list.
 */
Size
aa_stock_release_block(MemoryContext context, StockBlock *block)
{
	Size size = block->end - (char *) block;

	/* The active block heads the list, so this one has a predecessor. */
	Assert(block->owner == context && block->prev != NULL);
	Assert(block != &((StockAllocSet *) context)->first_block);
	block->prev->next = block->next;
	if (block->next != NULL)
		block->next->prev = block->prev;
	context->mem_allocated -= size;
	free(block);
	return size;
}

/*
 * Makes chunks above this size get a block of their own.  The set must be
 * empty.
 */
void
aa_stock_set_chunk_limit(MemoryContext context, Size limit)
{
	Assert(IsA(context, AllocSetContext) && context->isReset);
	aa_shim_sizes(context, AA_TYPE_ASET)->chunk_limit = limit;
}

/*
 * Halves the size of the context's next block until it is at most "bytes", but
 * never to less than the initial size.
 */
void
aa_stock_bound_next_block(MemoryContext context, int64 bytes)
{
	AaType type = aa_shim_type(context);
	StockSizes *sizes;

	/* A Slab's blocks all have one size. */
	if (type == AA_TYPE_SLAB)
		return;
	sizes = aa_shim_sizes(context, type);
	while (sizes->next_block >= 2 * sizes->init_block &&
		   (int64) sizes->next_block > bytes)
		sizes->next_block = MAXALIGN_DOWN(sizes->next_block / 2);
}
