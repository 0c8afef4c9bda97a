/*
 * spare.h
 *	  Keeps the last small block of each size at hand.  Private to the pool.
 *
 * Short statements take and free the same few blocks again and again.  Joining
 * such a block with its neighbours, only to cut it out once more, costs several
 * times as much as keeping it.  So for each doubling of size, the extent that
 * was freed last stays out of the index.  It counts in aa_account.pooled.
 *
 * A spare keeps its neighbours from joining.  Call aa_spares_flush() before
 * concluding that no free extent is large enough, and before unmapping.
 */
#ifndef AA_SPARE_H
#define AA_SPARE_H

#include "port/pg_bitutils.h"

#include "account/account.h"
#include "pool/extent.h"

/* Extents of less than two to this power can be spares. */
#define AA_SPARE_BITS 15

/*
 * The spare extent, or NULL, for each doubling of size.  pool.c has the only
 * variable of this type.
 */
typedef struct AaSpares
{
	AaExtent *by_doubling[AA_SPARE_BITS];
} AaSpares;

static inline bool
aa_can_be_spare(Size size)
{
	return size < (Size) 1 << AA_SPARE_BITS;
}

/* Returns an extent of just this size, or NULL. */
static inline AaExtent *
aa_spare_take(AaSpares *spares, Size size)
{
	AaExtent **place = &spares->by_doubling[pg_leftmost_one_pos64(size)];
	AaExtent *extent = *place;

	if (extent == NULL || aa_extent_size(extent) != size)
		return NULL;
	*place = NULL;
	aa_account.pooled -= (int64) size;
	return extent;
}

static inline void
aa_spare_to_index(AaExtent *extent)
{
	aa_account.pooled -= (int64) aa_extent_size(extent);
	aa_extent_free(extent);
}

/*
 * Makes this extent a spare.  Returns the spare that it replaces, which the
 * caller must pass to aa_spare_to_index(), or NULL if there was none.
 */
static inline AaExtent *
aa_spare_put(AaSpares *spares, AaExtent *extent)
{
	Size size = aa_extent_size(extent);
	AaExtent **place = &spares->by_doubling[pg_leftmost_one_pos64(size)];
	AaExtent *earlier = *place;

	Assert(aa_can_be_spare(size) && earlier != extent);
	*place = extent;
	aa_account.pooled += (int64) size;
	return earlier;
}

static inline void
aa_spares_flush(AaSpares *spares)
{
	for (int i = 0; i < AA_SPARE_BITS; i++)
	{
		if (spares->by_doubling[i] != NULL)
			aa_spare_to_index(spares->by_doubling[i]);
		spares->by_doubling[i] = NULL;
	}
}

#endif /* AA_SPARE_H */
