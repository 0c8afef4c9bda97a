/*
 * block.c
 *	  A set's blocks: the one place where it meets the account and the pool.
 *
 * A block is admitted by the limits first and counted only once it has been
 * had, so a failure at either step leaves nothing to undo.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "alloc/admit.h"
#include "alloc/block.h"
#include "alloc/problem.h"
#include "alloc/stores.h"
#include "pool/pool.h"

/*
 * The largest block for small chunks that a set grows to.  A block from the
 * pool is cheap, so a larger one would only leave a longer unused tail.
 */
#define MAX_POOLED_BLOCK ((Size) 512 * 1024)

/*
 * Returns the size of a set's next block, which is at least "least".  Within
 * the bounds on block sizes it is between an eighth and a quarter of what the
 * set holds, so that the unused tail of the last block is a small part of the
 * set.
 */
Size
aa_next_block_size(const AaSet *set, Size least)
{
	Size size = pg_prevpower2_size_t(set->header.mem_allocated / 4);

	/*
	 * Where address space is short, blocks come from malloc(), and are allowed
	 * to be larger.  malloc() unmaps a large block when it is freed, but may
	 * keep smaller ones in its heap.
	 */
	if (size > MAX_POOLED_BLOCK && !aa_pool_lacks_space())
		size = MAX_POOLED_BLOCK;
	size = Min(size, set->max_block);
	size = Max(size, set->init_block);
	while (size < least)
		size *= 2;
	return size;
}

static inline void
link_block(AaSet *set, AaBlock *block, AaBlock *after)
{
	AaBlock **link = after != NULL ? &after->next : &set->blocks;

	block->prev = after;
	block->next = *link;
	if (block->next != NULL)
		block->next->prev = block;
	*link = block;
}

static inline void
count_growth(AaSet *set, Size bytes)
{
	set->header.mem_allocated += bytes;
	aa_count(bytes);
}

/*
 * Gets a new block of this size, and makes it the active one.
 *
 * The size is halved, but not below "least", until it fits the limits.  If the
 * system then has no such block, the size is halved again for as long as it is
 * above retry_above.  Returns false on failure, and then the caller must call
 * aa_fail().
 */
pg_attribute_hot bool
aa_block_add(AaSet *set, Size size, Size least, Size retry_above)
{
	AaBlock *active;
	AaBlock *block;

	Assert(least > sizeof(AaBlock) && size >= least && size == MAXALIGN(size));
	if (unlikely(!aa_account_has_room(size)))
	{
		size = aa_limit_fit_block(size, least);
		if (!aa_admit(&set->header, size, 0))
			return false;
	}

	while (unlikely((block = aa_pool_get(size)) == NULL))
	{
		if (size <= retry_above || size / 2 < least)
			return false;
		size = MAXALIGN_DOWN(size / 2);
	}
	aa_pool_prepare(block, size);

	if ((active = aa_active_block(set)) != NULL)
		active->used = set->unused - (char *) active;
	else
		set->keeper_used = set->unused - (char *) set;

	block->owner = &set->header;
	block->size = size;
	block->used = sizeof(AaBlock);
	block->live = 0;
	link_block(set, block, NULL);
	set->unused = (char *) (block + 1);
	set->end = (char *) block + size;
	AA_MARK_NOACCESS(set->unused, set->end - set->unused);
	count_growth(set, size);
	aa_set_choose_paths(set, aa_set_is_large(set));
	return true;
}

/*
 * Takes a block out of the set and out of the account.  The caller must see to
 * it that the set's next chunk is not cut from there.
 */
pg_attribute_hot void
aa_block_unlink(AaSet *set, AaBlock *block)
{
	Assert(block->owner == &set->header);
	Assert(set->header.mem_allocated >= set->keeper_end + block->size);
	if (block->prev != NULL)
		block->prev->next = block->next;
	else
		set->blocks = block->next;
	if (block->next != NULL)
		block->next->prev = block->prev;
	set->header.mem_allocated -= block->size;
	aa_uncount(block->size);
}

/* Give an unlinked block back to the pool. */
void
aa_block_dispose(AaBlock *block)
{
	aa_last_odd_chunk = NULL;
	aa_wipe(block, block->size);
	aa_pool_put(block);
}

/*
 * Gives back every block but the keeper.  Each block is taken out of the
 * account only when it is given back.  Otherwise other processes could take the
 * room of a large set while this one still has the memory.
 */
pg_attribute_hot void
aa_blocks_release(AaSet *set)
{
	AaBlock *block = set->blocks;
	Size counted = set->header.mem_allocated - set->keeper_end;

	set->blocks = NULL;
	set->header.mem_allocated = set->keeper_end;
	while (block != NULL)
	{
		AaBlock *next = block->next;

		/* The account comes out right even if a header has been overwritten. */
		Size bytes = next != NULL ? Min(block->size, counted) : counted;

		counted -= bytes;
		aa_uncount(bytes);
		aa_block_dispose(block);
		block = next;
	}
}

static inline Size
dedicated_size(const AaSet *set, Size size, const void *store)
{
	return sizeof(AaBlock) + sizeof(AaChunk) +
		   aa_shim_large_size(size, set->chunk_limit) +
		   (store != NULL ? AA_TAG_SIZE : 0);
}

/*
 * Like aa_may_grow(), for a growth "by" that was computed from a request of
 * "size".  An absurd size, for which that may have overflowed, fails as an
 * ordinary lack of memory without the limits being asked.
 */
static inline bool
may_grow(AaSet *set, Size size, Size by, int flags)
{
	return size < (Size) AA_UNLIMITED && aa_may_grow(&set->header, by, flags);
}

/* Like the "alloc" method, for a chunk that gets a block of its own. */
pg_attribute_hot void *
aa_large_alloc(AaSet *set, Size size, int flags)
{
	void *store = NULL;
	Size block_size;
	AaBlock *block;
	AaChunk *chunk;

	aa_shim_check_size(&set->header, size, flags);
	if (unlikely(size == AA_STORE_FIRST_ARRAY) && aa_spill)
		store = aa_find_new_store(set);
	block_size = dedicated_size(set, size, store);
	if (!may_grow(set, size, block_size, flags) ||
		(block = aa_pool_get(block_size)) == NULL)
		return aa_fail(&set->header, size, flags);

	block->owner = &set->header;
	block->size = block_size;
	block->used = store != NULL ? AA_TAGGED : 0;
	block->live = AA_DEDICATED;
	if (store != NULL)
		*aa_block_tag(block) = store;
	link_block(set, block, aa_active_block(set));
	chunk = (AaChunk *) (block + 1);
	aa_chunk_stamp(chunk, &set->header, AA_TAG_LARGE);
	count_growth(set, block_size);
	return aa_chunk_issue(chunk, size, aa_large_room(chunk));
}

/* Check what little can be checked before trusting a block's links. */
static AaBlock *
block_of_large(AaChunk *chunk)
{
	AaBlock *block = aa_large_block(chunk);

	if (block->live != AA_DEDICATED || block->owner != aa_chunk_owner(chunk))
		elog(ERROR, "could not find the block of chunk %p", chunk + 1);
	aa_check_chunk_end(chunk, block->owner, aa_large_room(chunk));
	return block;
}

void
aa_large_free(AaChunk *chunk)
{
	AaBlock *block = block_of_large(chunk);

	aa_block_unlink((AaSet *) block->owner, block);
	block->live = 0; /* a second pfree() fails in block_of_large() */
	aa_block_dispose(block);
}

/* Resizes a chunk in a dedicated block.  A failure leaves it unchanged. */
void *
aa_large_realloc(AaChunk *chunk, Size size, int flags)
{
	AaBlock *block = block_of_large(chunk);
	AaSet *set = (AaSet *) block->owner;
	void *store = block->used == AA_TAGGED ? *aa_block_tag(block) : NULL;
	Size old_size = block->size;
	Size new_size;

	aa_shim_check_size(&set->header, size, flags);
	new_size = dedicated_size(set, size, store);
	if (new_size > old_size &&
		!may_grow(set, size, new_size - old_size, flags | AA_ALLOC_RESIZE))
		return aa_fail(&set->header, size, flags);

	AA_MARK_DEFINED(chunk + 1, aa_large_room(chunk));
	block = aa_pool_resize(block, old_size, new_size);
	if (block == NULL)
		return aa_fail(&set->header, size, flags);

	block->size = new_size;
	if (store != NULL)
		*aa_block_tag(block) = store;
	*(block->prev != NULL ? &block->prev->next : &set->blocks) = block;
	if (block->next != NULL)
		block->next->prev = block;

	if (new_size >= old_size)
		count_growth(set, new_size - old_size);
	else
	{
		set->header.mem_allocated -= old_size - new_size;
		aa_uncount(old_size - new_size);
	}
	chunk = (AaChunk *) (block + 1);
	return aa_chunk_issue(chunk, size, aa_large_room(chunk));
}
