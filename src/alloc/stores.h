/*
 * stores.h
 *	  Keeps track of the server's tuple stores.
 */
#ifndef AA_STORES_H
#define AA_STORES_H

#include "alloc/set.h"
#include "server/tuple_memory.h"

/*
 * A dedicated block that holds a tuple store's array has AA_TAGGED in its
 * "used" field, and AA_TAG_SIZE more bytes.  Its last word, the tag, is the
 * store's address.
 */
#define AA_TAGGED 1
#define AA_TAG_SIZE (2 * sizeof(void *))

extern void *aa_find_new_store(AaSet *set);
extern void *aa_store_of(AaBlock *block);

static inline void **
aa_block_tag(AaBlock *block)
{
	void **tag = (void **) ((char *) block + block->size) - 1;

	Assert(block->live == AA_DEDICATED && block->used == AA_TAGGED);
	AA_MARK_DEFINED(tag, sizeof(*tag));
	return tag;
}

#endif /* AA_STORES_H */
