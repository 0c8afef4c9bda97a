/*
 * stores.c
 *	  Keeps track of the server's tuple stores.
 *
 * A store has no context of its own, and many belong to no plan: a function's
 * result, a held cursor, a transition table.  But each has an array, which is
 * large enough for a dedicated block and lives exactly as long as the store. So
 * that block is tagged with the store's address, and a walk of the blocks finds
 * every store.  This works under alt and classic.
 *
 * The store's state is the chunk allocated just before the array.  We check
 * its contents then, and again when the tag is followed, by which time it must
 * point back to the array.  Nothing here allocates or throws.
 */
#include "postgres.h"

#include "alloc/stores.h"
#include "alloc/table.h"
#include "alloc/walk.h"

AaChunk *aa_last_odd_chunk;

/* Do these bytes lie in the used part of one of the set's blocks? */
static bool
contains(AaSet *set, const char *start, Size size)
{
	AaBlockWalk walk = {0};

	while (aa_next_block(set, &walk))
	{
		if (start >= walk.info.start && start + size <= walk.info.unused)
			return !walk.info.dedicated;
	}
	return false;
}

static bool
is_new_store(AaSet *set, AaChunk *chunk, unsigned cls)
{
	bool result;

	AA_IGNORE_MARKS();
	result = aa_chunk_tag(chunk) == cls && !aa_chunk_is_free(chunk) &&
			 aa_chunk_owner(chunk) == &set->header &&
			 aa_store_awaits_array(chunk + 1);
	AA_HEED_MARKS();
	return result;
}

/*
 * Call this at a request for AA_STORE_FIRST_ARRAY bytes.  Returns the new tuple
 * store that is allocating its array, or NULL if the request is another's.
 */
void *
aa_find_new_store(AaSet *set)
{
	Size size = aa_store_state_size();
	unsigned cls = aa_class_for(set, size);
	AaBlock *active = aa_active_block(set);
	char *start = active != NULL ? (char *) (active + 1) :
								   (char *) set + set->keeper_start;
	Size span = aa_classes.span[cls];

	if (size == 0 ||
		(set->table != AA_TABLE_ALT && set->table != AA_TABLE_CLASSIC))
		return NULL;
	if ((Size) (set->unused - start) >= span &&
		is_new_store(set, (AaChunk *) (set->unused - span), cls))
		return set->unused - span + sizeof(AaChunk);
	if (aa_last_odd_chunk != NULL && is_new_store(set, aa_last_odd_chunk, cls))
		return aa_last_odd_chunk + 1;
	return NULL;
}

/* Returns the store whose array is in this block, or NULL. */
void *
aa_store_of(AaBlock *block)
{
	void *store;

	if (block->live != AA_DEDICATED || block->used != AA_TAGGED)
		return NULL;
	store = *aa_block_tag(block);

	/* If the tagged chunk was not a store, its block may be gone by now. */
	if (!contains((AaSet *) block->owner, store, aa_store_state_size()))
		return NULL;
	return aa_store_has_array(store, (AaChunk *) (block + 1) + 1) ? store :
																	NULL;
}
