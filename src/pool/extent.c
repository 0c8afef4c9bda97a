/*
 * extent.c
 *	  The index of free extents.
 *
 * Free extents are kept in bins, eight for each doubling of size, with a bit
 * for each bin that is not empty.  A bin is last in, first out, so the memory
 * most likely to be in the CPU's cache is reused first.
 *
 * The extent that was last freed, or left over from a split, is the most likely
 * to be split or joined next.  So it waits beside the bins until another takes
 * its place.  aa_account.pooled is the sum of its size and those in all bins.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "account/account.h"
#include "pool/extent.h"

#define NBINS 256
#define NWORDS (NBINS / 64)

/*
 * A bin spans several sizes, so an extent in it may be too small.  A search
 * tries this many of them before it goes on to the next bin.
 */
#define MAX_TRIES 4

static struct
{
	AaExtent *newest; /* or NULL */
	dlist_head bins[NBINS];
	uint64 occupied[NWORDS];
} free_index;

/*
 * Returns the bin for a size; AA_EXTENT_GRAIN has bin 0.  The size's highest
 * bit chooses the doubling, and the next three bits the bin within it.
 */
static inline unsigned
bin_of(Size size)
{
	unsigned shift = pg_leftmost_one_pos64(size) - 3;
	unsigned bin = shift * 8 + (unsigned) (size >> shift) - 32;

	return Min(bin, NBINS - 1);
}

/* The first occupied bin from this one on, or -1. */
static inline int
next_bin(unsigned bin)
{
	uint64 mask = ~UINT64CONST(0) << (bin % 64);

	for (unsigned word = bin / 64; word < NWORDS; word++)
	{
		if (free_index.occupied[word] & mask)
			return (int) word * 64 +
				   pg_rightmost_one_pos64(free_index.occupied[word] & mask);
		mask = ~UINT64CONST(0);
	}
	return -1;
}

static inline void
move_newest_to_bin(void)
{
	AaExtent *extent = free_index.newest;
	unsigned bin;

	if (extent == NULL)
		return;
	bin = bin_of(aa_extent_size(extent));
	dlist_push_head(&free_index.bins[bin], &extent->bin);
	free_index.occupied[bin / 64] |= UINT64CONST(1) << (bin % 64);
	free_index.newest = NULL;
}

/*
 * Removes a free extent from the index.  The caller must update the extent's
 * word and aa_account.pooled.
 */
static inline void
unlink_extent(AaExtent *extent)
{
	Assert(aa_extent_is_free(extent));
	if (extent == free_index.newest)
	{
		free_index.newest = NULL;
		return;
	}

	/* The only member of a list has the list's head on both sides. */
	if (extent->bin.prev == extent->bin.next)
	{
		Size bin = (dlist_head *) extent->bin.prev - free_index.bins;

		free_index.occupied[bin / 64] &= ~(UINT64CONST(1) << (bin % 64));
	}
	dlist_delete(&extent->bin);
}

/* Writes and indexes a free extent, whose neighbours must be in use. */
static inline void
make_free(AaExtent *extent, Size size, Size last_flag)
{
	Assert(size >= AA_EXTENT_GRAIN);
	move_newest_to_bin();
	extent->word = size | last_flag | AA_EXTENT_FREE;
	if (last_flag == 0)
		((AaExtent *) ((char *) extent + size))->left_size = size;
	free_index.newest = extent;
}

pg_attribute_hot AaExtent *
aa_extent_take(AaExtent *extent)
{
	unlink_extent(extent);
	extent->word &= ~(Size) AA_EXTENT_FREE;
	aa_account.pooled -= (int64) aa_extent_size(extent);
	return extent;
}

static inline bool
has_room(const AaExtent *extent, Size size, Size alignment)
{
	return aa_extent_offset(extent, alignment) + size <= aa_extent_size(extent);
}

static pg_attribute_always_inline AaExtent *
find_fit_in_bins(Size size, Size alignment)
{
	for (int bin = next_bin(bin_of(size)); bin >= 0; bin = next_bin(bin + 1))
	{
		int tries = 0;
		dlist_iter iter;

		dlist_foreach(iter, &free_index.bins[bin])
		{
			AaExtent *extent = dlist_container(AaExtent, bin, iter.cur);

			if (has_room(extent, size, alignment))
				return extent;
			if (++tries == MAX_TRIES)
				break;
		}
	}
	return NULL;
}

/*
 * Returns a free extent with room for size bytes at this alignment, or NULL.
 * It is the smallest such extent, or nearly so.
 */
static pg_attribute_always_inline AaExtent *
find_fit(Size size, Size alignment)
{
	AaExtent *binned = find_fit_in_bins(size, alignment);
	AaExtent *newest = free_index.newest;

	if (newest != NULL && has_room(newest, size, alignment) &&
		(binned == NULL || aa_extent_size(newest) <= aa_extent_size(binned)))
		return newest;
	return binned;
}

/* Returns an extent of just this size and alignment, or NULL. */
pg_noinline AaExtent *
aa_extent_take_aligned(Size size, Size alignment)
{
	AaExtent *extent = find_fit(size, alignment);

	if (extent == NULL)
		return NULL;
	return aa_extent_cut(aa_extent_take(extent),
						 aa_extent_offset(extent, alignment), size);
}

/*
 * Returns an extent of just this size, or NULL.  This is faster than
 * aa_extent_take_aligned(), because it cuts from the front of a free extent,
 * and the rest has no free neighbour to join.
 */
pg_attribute_hot AaExtent *
aa_extent_take_fit(Size size)
{
	AaExtent *extent = find_fit(size, AA_EXTENT_GRAIN);
	AaExtent *rest;
	Size word;

	if (extent == NULL)
		return NULL;
	if (aa_extent_size(extent) == size)
		return aa_extent_take(extent);

	word = extent->word;
	unlink_extent(extent);
	rest = (AaExtent *) ((char *) extent + size);
	rest->left_size = size;
	make_free(rest, aa_extent_size(extent) - size, word & AA_EXTENT_LAST);
	extent->word = size;
	aa_account.pooled -= (int64) size;
	return extent;
}

/* An extent of the highest occupied bin, or NULL. */
AaExtent *
aa_extent_largest(void)
{
	move_newest_to_bin();
	for (int word = NWORDS - 1; word >= 0; word--)
	{
		if (free_index.occupied[word] != 0)
			return dlist_head_element(
				AaExtent, bin,
				&free_index.bins[word * 64 + pg_leftmost_one_pos64(
												 free_index.occupied[word])]);
	}
	return NULL;
}

/* Iterates over the free extents from small to large; start with NULL. */
AaExtent *
aa_extent_next_free(AaExtent *extent)
{
	int bin = -1;

	move_newest_to_bin();
	if (extent != NULL)
	{
		bin = (int) bin_of(aa_extent_size(extent));
		if (dlist_has_next(&free_index.bins[bin], &extent->bin))
			return dlist_container(AaExtent, bin, extent->bin.next);
	}
	bin = next_bin(bin + 1);
	return bin < 0 ? NULL :
					 dlist_head_element(AaExtent, bin, &free_index.bins[bin]);
}

/* Make one extent of two neighbours that are not in the index. */
static inline void
join(AaExtent *left, AaExtent *right)
{
	AaExtent *beyond = aa_extent_right(right);

	/* The sum is the joint size, with the right one's AA_EXTENT_LAST. */
	Assert(aa_extent_right(left) == right);
	left->word += right->word;
	if (beyond != NULL)
		beyond->left_size = aa_extent_size(left);
}

/* Make two extents of one that is not in the index.  Returns the right one. */
static inline AaExtent *
split(AaExtent *extent, Size left_size)
{
	AaExtent *beyond = aa_extent_right(extent);
	AaExtent *right = (AaExtent *) ((char *) extent + left_size);

	Assert(left_size % AA_EXTENT_GRAIN == 0);
	Assert(left_size > 0 && left_size < aa_extent_size(extent));
	right->left_size = left_size;
	right->word = extent->word - left_size;
	extent->word = left_size;
	if (beyond != NULL)
		beyond->left_size = aa_extent_size(right);
	return right;
}

/* Grow by the right neighbour, which must be free. */
void
aa_extent_absorb_right(AaExtent *extent)
{
	join(extent, aa_extent_take(aa_extent_right(extent)));
}

/*
 * Grows an extent by its left neighbour, which must be free.  Returns the joint
 * extent; no contents are moved.
 */
AaExtent *
aa_extent_absorb_left(AaExtent *extent)
{
	AaExtent *left = aa_extent_take(aa_extent_left(extent));

	join(left, extent);
	return left;
}

/* Joins the extent with its free neighbours, and enters it in the index. */
pg_attribute_hot void
aa_extent_free(AaExtent *extent)
{
	AaExtent *left = aa_extent_left(extent);
	AaExtent *right = aa_extent_right(extent);
	Size size = aa_extent_size(extent);
	Size last_flag = extent->word & AA_EXTENT_LAST;

	Assert(!aa_extent_is_free(extent));
	aa_account.pooled += (int64) size;
	if (aa_extent_is_free(right))
	{
		unlink_extent(right);
		size += aa_extent_size(right);
		last_flag = right->word & AA_EXTENT_LAST;
	}
	if (aa_extent_is_free(left))
	{
		unlink_extent(left);
		size += aa_extent_size(left);
		extent = left;
	}
	make_free(extent, size, last_flag);
}

/* Keep size bytes from offset on, and free what is left on either side. */
pg_attribute_hot AaExtent *
aa_extent_cut(AaExtent *extent, Size offset, Size size)
{
	if (offset > 0)
	{
		AaExtent *front = extent;

		extent = split(front, offset);
		aa_extent_free(front);
	}
	if (aa_extent_size(extent) > size)
		aa_extent_free(split(extent, size));
	return extent;
}
