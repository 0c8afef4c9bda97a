/*
 * extent.h
 *	  Splits, joins and indexes the pool's memory.  Private to the pool.
 *
 * A run is a stretch of one anonymous mapping, cut into extents.  An extent
 * knows its own size and its left neighbour's, so a freed one joins its free
 * neighbours at once.  Any page-aligned extent can be taken out of its run,
 * which leaves two runs.  Runs are never joined.
 */
#ifndef AA_EXTENT_H
#define AA_EXTENT_H

#include "lib/ilist.h"

/* Sizes and addresses of extents are multiples of this. */
#define AA_EXTENT_GRAIN 64

#define AA_EXTENT_FREE 1   /* is in the index */
#define AA_EXTENT_LAST 2   /* ends its run */
#define AA_EXTENT_MALLOC 4 /* is in no run, but came from malloc() */

typedef struct AaExtent
{
	Size left_size; /* bytes; 0 at the start of a run */
	Size word;		/* size in bytes, header included, and AA_EXTENT_* */
	dlist_node bin; /* if free; otherwise the block starts here */
} AaExtent;

#define AA_EXTENT_HEADER offsetof(AaExtent, bin)

static inline Size
aa_extent_size(const AaExtent *extent)
{
	return extent->word & ~(Size) (AA_EXTENT_GRAIN - 1);
}

static inline AaExtent *
aa_extent_right(AaExtent *extent)
{
	if (extent->word & AA_EXTENT_LAST)
		return NULL;
	return (AaExtent *) ((char *) extent + aa_extent_size(extent));
}

static inline AaExtent *
aa_extent_left(AaExtent *extent)
{
	if (extent->left_size == 0)
		return NULL;
	return (AaExtent *) ((char *) extent - extent->left_size);
}

static inline bool
aa_extent_is_free(const AaExtent *extent)
{
	return extent != NULL && (extent->word & AA_EXTENT_FREE) != 0;
}

/* Returns the offset of the extent's first byte that has this alignment. */
static inline Size
aa_extent_offset(const AaExtent *extent, Size alignment)
{
	if (alignment == AA_EXTENT_GRAIN)
		return 0;
	return TYPEALIGN(alignment, extent) - (uintptr_t) extent;
}

/*
 * These three take memory out of the index, and return it as an extent that is
 * in use.  The first two return NULL if no free extent has room.
 */
extern AaExtent *aa_extent_take_fit(Size size);
extern AaExtent *aa_extent_take_aligned(Size size, Size alignment);
extern AaExtent *aa_extent_take(AaExtent *extent);

extern AaExtent *aa_extent_largest(void);
extern AaExtent *aa_extent_next_free(AaExtent *extent);

/* These take an extent that is in use. */
extern void aa_extent_free(AaExtent *extent);
extern AaExtent *aa_extent_cut(AaExtent *extent, Size offset, Size size);
extern void aa_extent_absorb_right(AaExtent *extent);
extern AaExtent *aa_extent_absorb_left(AaExtent *extent);

#endif /* AA_EXTENT_H */
