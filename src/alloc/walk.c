/*
 * walk.c
 *	  Iterates over a set's blocks and chunks, and sums them up.
 */
#include "postgres.h"

#include "alloc/table.h"
#include "alloc/walk.h"

/* Steps to the next block.  Returns false after the last. */
bool
aa_next_block(AaSet *set, AaBlockWalk *walk)
{
	AaBlockInfo *info = &walk->info;
	AaBlock *active = aa_active_block(set);
	AaBlock *block;

	if (!walk->begun)
		walk->next = set->blocks;
	walk->begun = true;

	if (!walk->keeper_seen && (active == NULL || walk->next == NULL))
	{
		walk->keeper_seen = true;
		walk->block = NULL;
		info->keeper = true;
		info->size = set->keeper_end;
		info->active = active == NULL;
		info->dedicated = false;
		info->start = (char *) set + set->keeper_start;
		info->unused =
			info->active ? set->unused : (char *) set + set->keeper_used;
		info->end = (char *) set + set->keeper_end;
		return true;
	}

	if ((block = walk->next) == NULL)
		return false;
	walk->next = block->next;
	walk->block = block;
	info->keeper = false;
	info->size = block->size;
	info->active = block == active;
	info->dedicated = block->live == AA_DEDICATED;
	info->start = (char *) (block + 1);
	info->end = (char *) block + block->size;
	info->unused = info->active	   ? set->unused :
				   info->dedicated ? info->end :
									 (char *) block + block->used;
	return true;
}

/* The number of free chunks of each class. */
static void
count_free_chunks(AaSet *set, int64 counts[AA_NCLASSES])
{
	for (int cls = 0; cls < AA_NCLASSES; cls++)
	{
		counts[cls] = 0;
		for (AaChunk *chunk = set->lists[cls]; chunk != NULL;
			 chunk = *aa_chunk_link(chunk))
			counts[cls]++;
	}
	for (AaChunk *chunk = set->loose; chunk != NULL;
		 chunk = *aa_chunk_link(chunk))
		counts[aa_chunk_tag(chunk)]++;
}

/* The "stats" method. */
void
aa_set_stats(MemoryContext context, MemoryStatsPrintFunc print, void *arg,
			 MemoryContextCounters *totals, bool to_stderr)
{
	AaSet *set = (AaSet *) context;
	MemoryContextCounters own = {0};
	AaBlockWalk walk = {0};
	int64 counts[AA_NCLASSES];

	while (aa_next_block(set, &walk))
	{
		own.nblocks++;
		own.totalspace += walk.info.size;
		own.freespace += walk.info.end - walk.info.unused;
	}
	if (set->lists != aa_classes.no_lists || set->loose != NULL)
	{
		count_free_chunks(set, counts);
		for (int cls = 0; cls < AA_NCLASSES; cls++)
		{
			own.freechunks += counts[cls];
			own.freespace += counts[cls] * aa_classes.span[cls];
		}
	}

	if (print != NULL)
	{
		char line[160];

		/* Tools parse these lines, so the format is the server's. */
		snprintf(line, sizeof(line),
				 "%zu total in %zu blocks; %zu free (%zu chunks); %zu used",
				 own.totalspace, own.nblocks, own.freespace, own.freechunks,
				 own.totalspace - own.freespace);
		print(context, arg, line, to_stderr);
	}
	if (totals != NULL)
	{
		totals->nblocks += own.nblocks;
		totals->freechunks += own.freechunks;
		totals->totalspace += own.totalspace;
		totals->freespace += own.freespace;
	}
}

/*
 * Returns the bytes that a context of any kind has in use, without its block
 * headers, its free-list heads and the chunks in guard's ring.
 */
int64
aa_live_bytes(MemoryContext context)
{
	MemoryContextCounters counters = {0};
	AaSet *set = aa_set_of(context);
	Size overhead = 0;

	context->methods->stats(context, NULL, NULL, &counters, false);
	if (set != NULL && set->table == AA_TABLE_GUARD)
		overhead += set->quarantined;
	if (set != NULL && set->table != AA_TABLE_CLASSIC &&
		set->lists != aa_classes.no_lists)
		overhead += sizeof(AaChunk) + AA_LISTS_SIZE;
	overhead += counters.nblocks * sizeof(AaBlock);
	return (int64) (counters.totalspace - counters.freespace - overhead);
}
