/*
 * extent.c
 *	  The index of free extents.
 *
 * Free extents are kept in bins, eight for each doubling of size, with a bit
 * for each bin that is not empty.  A bin is last in, first out, so the memory
 * most likely to be in the CPU's cache is reused first.  aa_ledger.pooled is
 * the sum of the sizes in all bins.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "ledger/ledger.h"
#include "pool/extent.h"

#define NBINS 256
#define NWORDS (NBINS / 64)

/* A bin spans several sizes; look at this many extents before moving up. */
#define MAX_TRIES 4

static dlist_head bins[NBINS];
static uint64 occupied[NWORDS];

static inline int
bin_of(Size size)
{
	int doubling = pg_leftmost_one_pos64(size);
	int bin = (doubling - 6) * 8 + (int) ((size >> (doubling - 3)) & 7);

	return Min(bin, NBINS - 1);
}

/* The first occupied bin from this one on, or -1. */
static inline int
next_bin(int bin)
{
	uint64 mask = ~UINT64CONST(0) << (bin % 64);

	for (int word = bin / 64; word < NWORDS; word++)
	{
		if (occupied[word] & mask)
			return word * 64 + pg_rightmost_one_pos64(occupied[word] & mask);
		mask = ~UINT64CONST(0);
	}
	return -1;
}

static inline void
enter(AaExtent *extent)
{
	Size size = aa_extent_size(extent);
	unsigned bin = bin_of(size);

	extent->word |= AA_EXTENT_FREE;
	dlist_push_head(&bins[bin], &extent->bin);
	occupied[bin / 64] |= UINT64CONST(1) << (bin % 64);
	aa_ledger.pooled += (int64) size;
}

static inline void
withdraw(AaExtent *extent)
{
	/* The only member of a list has the list's head on both sides. */
	if (extent->bin.prev == extent->bin.next)
	{
		Size bin = (dlist_head *) extent->bin.prev - bins;

		occupied[bin / 64] &= ~(UINT64CONST(1) << (bin % 64));
	}
	dlist_delete(&extent->bin);
	extent->word &= ~(Size) AA_EXTENT_FREE;
	aa_ledger.pooled -= (int64) aa_extent_size(extent);
}

AaExtent *
aa_extent_take(AaExtent *extent)
{
	withdraw(extent);
	return extent;
}

/* About the smallest extent with room for size bytes at this alignment. */
AaExtent *
aa_extent_take_fit(Size size, Size alignment)
{
	for (int bin = next_bin(bin_of(size)); bin >= 0; bin = next_bin(bin + 1))
	{
		int tries = 0;
		dlist_iter iter;

		dlist_foreach(iter, &bins[bin])
		{
			AaExtent *extent = dlist_container(AaExtent, bin, iter.cur);

			if (TYPEALIGN(alignment, extent) + size <=
				(uintptr_t) extent + aa_extent_size(extent))
				return aa_extent_take(extent);
			if (++tries == MAX_TRIES)
				break;
		}
	}
	return NULL;
}

/* An extent of the highest occupied bin, or NULL. */
AaExtent *
aa_extent_largest(void)
{
	for (int word = NWORDS - 1; word >= 0; word--)
	{
		if (occupied[word] != 0)
			return dlist_head_element(
				AaExtent, bin,
				&bins[word * 64 + pg_leftmost_one_pos64(occupied[word])]);
	}
	return NULL;
}

/* Iterates over the free extents from small to large; start with NULL. */
AaExtent *
aa_extent_next_free(AaExtent *extent)
{
	int bin = -1;

	if (extent != NULL)
	{
		bin = bin_of(aa_extent_size(extent));
		if (dlist_has_next(&bins[bin], &extent->bin))
			return dlist_container(AaExtent, bin, extent->bin.next);
	}
	bin = next_bin(bin + 1);
	return bin < 0 ? NULL : dlist_head_element(AaExtent, bin, &bins[bin]);
}

/* Make one extent of two neighbours that are not in the index. */
static inline void
join(AaExtent *left, AaExtent *right)
{
	AaExtent *beyond = aa_extent_right(right);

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

void
aa_extent_free(AaExtent *extent)
{
	AaExtent *left = aa_extent_left(extent);
	AaExtent *right = aa_extent_right(extent);

	if (aa_extent_is_free(right))
	{
		withdraw(right);
		join(extent, right);
	}
	if (aa_extent_is_free(left))
	{
		withdraw(left);
		join(left, extent);
		extent = left;
	}
	enter(extent);
}

/* Keep size bytes from offset on, and free what is left on either side. */
AaExtent *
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
