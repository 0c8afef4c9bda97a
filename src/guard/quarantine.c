/*
 * quarantine.c
 *	  Keeps the poisoned blocks of guard contexts out of use for a while.
 *
 * Blocks leave a ring in the order in which they came, and their poison is
 * checked as they do.  Large blocks have a ring of their own, so that they do
 * not push all the others out, and stay until the end of the statement at most.
 *
 * A block in quarantine belongs to no context.  The limits count it only with
 * aset_alt.count_all, as memory outside contexts.
 */
#include "postgres.h"

#include "account/account.h"
#include "alloc/block.h"
#include "guard/quarantine.h"
#include "guard/zones.h"
#include "server/contexts.h"

/*
 * The most that each ring holds.  Blocks above LARGE_BLOCK go to the large
 * ring, which also holds no more than an eighth of what the limits leave for
 * the pool.
 */
#define RING_ENTRIES 512
#define SMALL_RING_BYTES (4 * AA_MB)
#define LARGE_RING_BYTES (64 * AA_MB)
#define LARGE_BLOCK AA_MB

typedef struct Entry
{
	AaBlock *block;
	char context_name[NAMEDATALEN];
} Entry;

typedef struct Ring
{
	uint64 oldest; /* positions, which only ever grow */
	uint64 next;
	int64 bytes;
	Entry entries[RING_ENTRIES];
} Ring;

static AA_BULKY struct
{
	Ring rings[2];
	uint64 first_unchecked; /* this statement's first block in the small ring */
} quarantine;

static bool statement_has_added;

static Ring *const small = &quarantine.rings[0];
static Ring *const large = &quarantine.rings[1];

static void
check(Ring *ring, uint64 position)
{
	Entry *entry = &ring->entries[position % RING_ENTRIES];

	aa_guard_check_block(entry->block, entry->context_name, true,
						 aa_warn_of_problem, NULL);
}

/*
 * Checks and releases a ring's oldest blocks, until it has no more than this
 * many bytes and entries.
 */
static void
shrink(Ring *ring, int64 bytes, uint64 entries)
{
	while (ring->bytes > bytes || ring->next - ring->oldest > entries)
	{
		AaBlock *block = ring->entries[ring->oldest % RING_ENTRIES].block;

		check(ring, ring->oldest++);
		ring->bytes -= (int64) block->size;
		aa_block_dispose(block);
	}
}

/*
 * Puts a block in quarantine, or releases it at once if it is too large for its
 * ring.  The block must be unlinked from its set, and its chunks poisoned.
 */
void
aa_quarantine_add(AaBlock *block, const char *context_name)
{
	int64 size = (int64) block->size;
	Ring *ring = size <= LARGE_BLOCK ? small : large;
	int64 room = ring == small ?
					 SMALL_RING_BYTES :
					 Min(LARGE_RING_BYTES, aa_account.pool_room / 8);
	Entry *entry;

	if (size > room)
	{
		aa_block_dispose(block);
		return;
	}
	shrink(ring, room - size, RING_ENTRIES - 1);
	entry = &ring->entries[ring->next++ % RING_ENTRIES];
	entry->block = block;
	aa_copy_name(entry->context_name, NAMEDATALEN, context_name);
	ring->bytes += size;
	statement_has_added = true;
}

/* The nth entry of all rings together, or NULL. */
static Entry *
nth_entry(uint64 n)
{
	for (Ring *ring = small; ring <= large; ring++)
	{
		if (n < ring->next - ring->oldest)
			return &ring->entries[(ring->oldest + n) % RING_ENTRIES];
		n -= ring->next - ring->oldest;
	}
	return NULL;
}

/* The context that this memory belonged to, or NULL if it is not here. */
const char *
aa_quarantine_context_name(void *pointer)
{
	Entry *entry;

	for (uint64 n = 0; (entry = nth_entry(n)) != NULL; n++)
	{
		if ((uintptr_t) pointer - (uintptr_t) entry->block < entry->block->size)
			return entry->context_name;
	}
	return NULL;
}

/* Check the blocks that came from this context, or with NULL all. */
void
aa_quarantine_verify(MemoryContext context, AaProblemFn report, void *arg)
{
	Entry *entry;

	for (uint64 n = 0; (entry = nth_entry(n)) != NULL; n++)
	{
		if (context == NULL ||
			(entry->block->owner == context &&
			 strncmp(entry->context_name, aa_context_name(context),
					 strlen(entry->context_name)) == 0))
			aa_guard_check_block(entry->block, entry->context_name, false,
								 report, arg);
	}
}

/*
 * Call this at the end of a statement.  It checks the blocks that the statement
 * has put in quarantine, so that a write to freed memory is reported with the
 * statement that made it.  It also empties the large ring.
 */
void
aa_quarantine_end_statement(void)
{
	if (likely(!statement_has_added))
		return;
	statement_has_added = false;
	for (uint64 i = Max(quarantine.first_unchecked, small->oldest);
		 i < small->next; i++)
		check(small, i);
	quarantine.first_unchecked = small->next;
	shrink(large, 0, 0);
}

void
aa_quarantine_empty(void)
{
	shrink(small, 0, 0);
	shrink(large, 0, 0);
}
