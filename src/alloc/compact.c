/*
 * compact.c
 *	  Releases those blocks of a context that hold only free chunks.
 *
 * Chunks do not point to their blocks, so the blocks are sorted by address
 * and each free chunk is credited to the one it lies in.  That works the same
 * for a stock AllocSet, whose chunks have no free bit.
 */
#include "postgres.h"

#include "alloc/block.h"
#include "alloc/compact.h"
#include "alloc/table.h"
#include "alloc/view.h"
#include "limit/limit.h"

typedef struct Candidate
{
	char *start; /* the used part of the block */
	char *end;
	Size live; /* bytes of it not yet found on a free list */
	StockBlock *stock_block;
	AaBlock *block;
} Candidate;

static int
compare_chunk_to_candidate(const void *key, const void *element)
{
	const Candidate *candidate = element;

	if ((const char *) key < candidate->start)
		return -1;
	return (const char *) key >= candidate->end;
}

/*
 * Lists the blocks that might be released, and returns their number.  If
 * candidates is NULL, they are only counted.
 */
static Size
list_candidates(MemoryContext context, Candidate *candidates)
{
	AaView view = {.context = context};
	Size count = 0;

	while (aa_view_next_block(&view))
	{
		const AaBlockInfo *block = &view.block;

		if (block->keeper || block->active || block->dedicated)
			continue;
		if (candidates != NULL)
			candidates[count] = (Candidate){block->start, block->unused,
											block->unused - block->start,
											view.stock_block, view.walk.block};
		count++;
	}
	return count;
}

/*
 * Walks the free lists.  Without "unlist", subtracts each chunk from its
 * block's live bytes.  With it, takes the chunks of blocks that have no live
 * bytes off the lists.
 */
static void
visit_free_chunks(MemoryContext context, Candidate *candidates, Size count,
				  bool unlist)
{
	AaFreeLists lists;

	aa_view_free_lists(context, &lists);
	for (int i = 0; i < lists.count; i++)
	{
		AaChunk **link = lists.heads[i];

		while (*link != NULL)
		{
			AaChunk **next = aa_view_link(context, *link);
			Candidate *home =
				bsearch(*link, candidates, count, sizeof(Candidate),
						compare_chunk_to_candidate);

			if (home != NULL && !unlist)
				home->live -= aa_view_span(
					&(AaView){.stock_block = home->stock_block}, *link);
			if (home != NULL && unlist && home->live == 0)
				*link = *next;
			else
				link = next;
		}
	}
}

/*
 * Releases the blocks of an AllocSet, adopted or counted, that hold only free
 * chunks.  Does nothing to any other context, or if malloc() fails.
 */
void
aa_compact(MemoryContext context)
{
	Candidate *candidates;
	Size count;

	if (!IsA(context, AllocSetContext) || aa_table_of(context) == NULL ||
		(count = list_candidates(context, NULL)) == 0 ||
		(candidates = malloc(count * sizeof(Candidate))) == NULL)
		return;

	count = list_candidates(context, candidates);
	qsort(candidates, count, sizeof(Candidate), aa_compare_addresses);
	visit_free_chunks(context, candidates, count, false);
	visit_free_chunks(context, candidates, count, true);

	for (Candidate *empty = candidates; empty < candidates + count; empty++)
	{
		if (empty->live != 0)
			continue;
		if (empty->stock_block != NULL)
			aa_uncount(aa_stock_release_block(context, empty->stock_block));
		else
		{
			aa_block_unlink((AaSet *) context, empty->block);
			aa_block_dispose(empty->block);
		}
	}
	free(candidates);
}
