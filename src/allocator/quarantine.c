/*
 * quarantine.c
 *	  Keeps the poisoned blocks of guard contexts out of use for a while.
 *
 * Blocks leave in the order they came, and are checked as they do.  One block
 * too large for the ring is kept beside it, until the next such block or the
 * end of the statement.  No limit counts this memory.
 */
#include "postgres.h"

#include "allocator/census.h"
#include "allocator/guard.h"
#include "ledger/ledger.h"
#include "pool/pool.h"

#define RING_ENTRIES 1024
#define RING_BYTES ((Size) (4 * AA_MB))
#define MAX_OVERSIZE (64 * AA_MB)

typedef struct Entry
{
	AaBlock *block; /* NULL if the entry is unused */
	char context_name[NAMEDATALEN];
} Entry;

/* The last entry is the oversize one. */
static Entry entries[RING_ENTRIES + 1];
static Entry *const oversize = &entries[RING_ENTRIES];

/* Positions in the ring, which only ever grow. */
static uint64 oldest;
static uint64 first_unchecked;
static uint64 next;
static Size ring_bytes;

static void
check(Entry *entry)
{
	aa_guard_check_block(entry->block, entry->context_name, true,
						 aa_warn_of_problem, NULL);
}

static void
release(Entry *entry)
{
	if (entry->block == NULL)
		return;
	check(entry);
	aa_block_dispose(entry->block);
	entry->block = NULL;
}

static void
release_oldest(void)
{
	Entry *entry = &entries[oldest++ % RING_ENTRIES];

	ring_bytes -= entry->block->size;
	release(entry);
}

/* The block is in no context, and its chunks are poisoned. */
void
aa_quarantine_add(AaBlock *block, const char *context_name)
{
	Entry *entry = oversize;

	if (block->size <= RING_BYTES / 2)
	{
		while (next - oldest == RING_ENTRIES ||
			   ring_bytes + block->size > RING_BYTES)
			release_oldest();
		entry = &entries[next++ % RING_ENTRIES];
		ring_bytes += block->size;
	}
	else if ((int64) block->size <= Min(MAX_OVERSIZE, aa_ledger.spare))
		release(oversize);
	else
	{
		aa_block_dispose(block);
		return;
	}
	entry->block = block;
	aa_copy_name(entry->context_name, NAMEDATALEN, context_name);
}

/* The context that this memory belonged to, or NULL if it is not here. */
const char *
aa_quarantine_context_name(void *pointer)
{
	for (Entry *entry = entries; entry <= oversize; entry++)
	{
		if (entry->block != NULL &&
			(uintptr_t) pointer - (uintptr_t) entry->block < entry->block->size)
			return entry->context_name;
	}
	return NULL;
}

/* Check the blocks that came from this context, or with NULL all. */
void
aa_quarantine_verify(MemoryContext context, AaProblemFn report, void *arg)
{
	for (Entry *entry = entries; entry <= oversize; entry++)
	{
		if (entry->block != NULL &&
			(context == NULL || entry->block->owner == context))
			aa_guard_check_block(entry->block, entry->context_name, false,
								 report, arg);
	}
}

/* Report a write to freed memory with the statement that made it. */
void
aa_quarantine_end_statement(void)
{
	for (uint64 i = Max(first_unchecked, oldest); i < next; i++)
		check(&entries[i % RING_ENTRIES]);
	first_unchecked = next;
	release(oversize);
}

void
aa_quarantine_empty(void)
{
	while (oldest < next)
		release_oldest();
	release(oversize);
}
