/*
 * verify.c
 *	  Checks the invariants of a set.
 *
 * This runs when memory may be damaged, so it follows a free-list link only
 * after finding that it points into one of the set's blocks.  Block headers
 * have to be trusted as far as their own consistency goes.
 */
#include "postgres.h"

#include "alloc/table.h"
#include "alloc/verify.h"
#include "alloc/walk.h"
#include "server/contexts.h"

typedef struct Range
{
	char *start;
	char *end;
} Range;

typedef struct Verifier
{
	AaSet *set;
	AaProblemFn report;
	void *arg;
	int64 nfree; /* small chunks marked free */
	Size nblocks;
	Range *ranges; /* the used parts of the blocks, sorted */
} Verifier;

static bool
problem(Verifier *verifier, const char *text)
{
	verifier->report(aa_context_name(&verifier->set->header), text,
					 verifier->arg);
	return false;
}

static bool
verify_block_list(Verifier *verifier)
{
	AaSet *set = verifier->set;
	AaBlock *prev = NULL;
	Size total = set->keeper_end;

	verifier->nblocks = 1;
	for (AaBlock *block = set->blocks; block != NULL; block = block->next)
	{
		if (block->owner != &set->header || block->prev != prev ||
			block->size < sizeof(AaBlock) || block->used > block->size)
			return problem(verifier, "a block header is damaged");
		total += block->size;
		verifier->nblocks++;
		prev = block;
	}
	if (total != set->header.mem_allocated)
		return problem(verifier, "the blocks do not add up to mem_allocated");
	return true;
}

static bool
verify_chunks(Verifier *verifier, const AaBlockWalk *walk)
{
	AaSet *set = verifier->set;
	char *position = walk->info.start;
	int32 live = 0;

	if (walk->info.unused < walk->info.start ||
		walk->info.unused > walk->info.end)
		return problem(verifier, "a block's used part is outside the block");
	if (set->table == AA_TABLE_BUMP && !walk->info.dedicated)
		return true;

	for (AaChunk *chunk = aa_next_chunk(&walk->info, NULL); chunk != NULL;
		 chunk = aa_next_chunk(&walk->info, chunk))
	{
		unsigned tag = aa_chunk_tag(chunk);
		Size span = aa_chunk_span(chunk);

		position += span;
		if (tag != AA_TAG_GENERATION && aa_chunk_owner(chunk) != &set->header)
			return problem(verifier, "a chunk header names another context");
		if (tag == AA_TAG_LISTS)
			continue;

		if (aa_chunk_is_free(chunk))
			verifier->nfree += tag < AA_NCLASSES;
		else
		{
			live++;
			if (!aa_chunk_end_is_intact(chunk, span - sizeof(AaChunk)))
				(void) problem(verifier, "write past chunk end");
		}
	}

	if (position != walk->info.unused)
		return problem(verifier, "a chunk header is damaged");
	if (set->table == AA_TABLE_GENERATION && !walk->info.dedicated &&
		live != (walk->block != NULL ? walk->block->live : set->keeper_live))
		return problem(verifier, "a block miscounts its live chunks");
	return true;
}

static int
compare_chunk_to_range(const void *key, const void *element)
{
	const char *start = key;
	const Range *range = element;

	if (start < range->start)
		return -1;
	return (uintptr_t) start > (uintptr_t) range->end - aa_classes.span[0];
}

/* cls is -1 for the loose list, which holds any class. */
static bool
verify_list(Verifier *verifier, AaChunk *chunk, int cls)
{
	for (; chunk != NULL; chunk = *aa_chunk_link(chunk))
	{
		if ((uintptr_t) chunk != MAXALIGN(chunk) ||
			bsearch(chunk, verifier->ranges, verifier->nblocks, sizeof(Range),
					compare_chunk_to_range) == NULL)
			return problem(verifier, "a free list leads out of the context");
		if (!aa_chunk_is_free(aa_chunk_of(chunk + 1)) ||
			(cls >= 0 && aa_chunk_tag(chunk) != (unsigned) cls))
			return problem(verifier, "a free list holds a wrong chunk");
		if (--verifier->nfree < 0)
			return problem(verifier, "a chunk is on a free list twice");
	}
	return true;
}

static void
verify_lists(Verifier *verifier)
{
	bool good;

	qsort(verifier->ranges, verifier->nblocks, sizeof(Range),
		  aa_compare_addresses);
	good = verify_list(verifier, verifier->set->loose, -1);
	for (int cls = 0; good && cls < AA_NCLASSES; cls++)
		good = verify_list(verifier, verifier->set->lists[cls], cls);
	if (good && verifier->nfree > 0)
		(void) problem(verifier, "a free chunk is on no free list");
}

/*
 * Checks a set, and calls report() for each problem.  Stops at the first
 * problem after which the rest of the set cannot be trusted.
 */
void
aa_verify_set(AaSet *set, AaProblemFn report, void *arg)
{
	/* Kept between calls, so that an error in report() leaks nothing. */
	static Range *ranges;
	static Size capacity;
	Verifier verifier = {.set = set, .report = report, .arg = arg};
	AaBlockWalk walk = {0};
	Size count = 0;

	if (!verify_block_list(&verifier))
		return;
	if (verifier.nblocks > capacity)
	{
		free(ranges);
		ranges = malloc(2 * verifier.nblocks * sizeof(Range));
		capacity = ranges != NULL ? 2 * verifier.nblocks : 0;
	}

	while (aa_next_block(set, &walk))
	{
		if (!verify_chunks(&verifier, &walk))
			return;
		if (ranges != NULL)
			ranges[count++] = (Range){walk.info.start, walk.info.unused};
	}
	verifier.ranges = ranges;
	if (ranges != NULL)
		verify_lists(&verifier);
}

/* The "check" method. */
void
aa_set_check(MemoryContext context)
{
	aa_verify_set((AaSet *) context, aa_warn_of_problem, NULL);
}
