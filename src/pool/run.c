/*
 * run.c
 *	  Gets the pool's memory from the kernel, and gives it back.
 *
 * A run is a stretch of one anonymous mapping; see extent.h.  pool.c decides
 * when to map and unmap runs.  Our requests for huge pages and for populating
 * pages are only advice: where the kernel does not follow it, pages are faulted
 * in one by one.
 */
#include "postgres.h"

#include <sys/mman.h>

#include "pool/run.h"

/* MADV_POPULATE_WRITE came with Linux 5.14; an older kernel answers EINVAL. */
#ifndef MADV_POPULATE_WRITE
#define MADV_POPULATE_WRITE 23
#endif

/* Pages are populated up to a multiple of this. */
#define POPULATE_STEP ((Size) (32 * AA_KB))

/*
 * Unmapping pages inside a run splits the kernel's mapping, and by default a
 * process may have only 65530 mappings.  So a part of a run is unmapped only if
 * it has at least MIN_HOLE bytes, and there are fewer than MAX_RUNS runs.
 */
#define MIN_HOLE ((Size) (32 * AA_KB))
#define MAX_RUNS 16384

AaRuns aa_runs;
bool aa_huge_pages;

static bool cannot_populate;

/*
 * Does the bookkeeping for pages that were unmapped or moved out of a run.
 * Their left neighbour now ends a run, and their right one starts a run.
 */
static void
close_gap(AaExtent *left, char *start, Size size, AaExtent *right)
{
	if (start < aa_runs.untouched_end && start + size > aa_runs.untouched)
		aa_runs.untouched_end = start;
	aa_runs.mapped -= (int64) size;
	if (left != NULL)
		left->word |= AA_EXTENT_LAST;
	if (right != NULL)
		right->left_size = 0;
	aa_runs.count += (left != NULL) + (right != NULL) - 1;
}

static inline bool
is_whole_run(const AaExtent *extent)
{
	return extent->left_size == 0 && (extent->word & AA_EXTENT_LAST) != 0;
}

/* Unmap about this much from the end of a free extent.  Returns success. */
bool
aa_run_unmap_from(AaExtent *extent, Size wanted)
{
	uintptr_t start = aa_whole_pages((uintptr_t) extent);
	uintptr_t end = TYPEALIGN_DOWN(aa_runs.page_size,
								   (char *) extent + aa_extent_size(extent));
	AaExtent *left;
	AaExtent *right;

	if (end <= start)
		return false;
	wanted = aa_whole_pages(Max(wanted, MIN_HOLE));
	if (end - start > wanted)
		start = end - wanted;
	if (!is_whole_run(extent) &&
		(end - start < MIN_HOLE || aa_runs.count >= MAX_RUNS))
		return false;

	extent = aa_extent_cut(aa_extent_take(extent), start - (uintptr_t) extent,
						   end - start);
	left = aa_extent_left(extent);
	right = aa_extent_right(extent);
	if (munmap(extent, end - start) != 0)
	{
		aa_extent_free(extent);
		return false;
	}
	close_gap(left, (char *) extent, end - start, right);
	return true;
}

/*
 * Gives the kernel the whole pages of all free extents, however small those
 * are.  Small ones pile up around long-lived blocks, and become runs of their
 * own when those blocks are freed.  A whole run is unmapped.  Any other extent
 * stays mapped and in the pool, and only loses its pages.
 */
void
aa_run_sweep_up(void)
{
	int saved_errno = errno;
	AaExtent *next;

	for (AaExtent *extent = aa_extent_next_free(NULL); extent != NULL;
		 extent = next)
	{
		uintptr_t start = aa_whole_pages((uintptr_t) (extent + 1));
		uintptr_t end = TYPEALIGN_DOWN(
			aa_runs.page_size, (char *) extent + aa_extent_size(extent));

		next = aa_extent_next_free(extent);
		if (is_whole_run(extent))
			(void) aa_run_unmap_from(extent, aa_extent_size(extent));
		else if (start < end)
			(void) madvise((void *) start, end - start, MADV_DONTNEED);
	}
	errno = saved_errno;
}

static bool
wants_huge_pages(Size size)
{
	return aa_huge_pages && size >= AA_HUGE_PAGE &&
		   aa_runs.mapped + (int64) size > AA_HUGE_AFTER;
}

/* Make a mapping a run of one extent. */
static AaExtent *
start_run(void *address, Size size)
{
	AaExtent *extent = address;

	/* Fails harmlessly on a kernel without transparent huge pages. */
	if (aa_huge_pages)
		(void) madvise(address, size,
					   wants_huge_pages(size) ? MADV_HUGEPAGE :
												MADV_NOHUGEPAGE);
	extent->left_size = 0;
	extent->word = size | AA_EXTENT_LAST;
	aa_runs.mapped += (int64) size;
	aa_runs.count++;
	return extent;
}

/*
 * Returns a new run, as one extent that is in use, or NULL.  Aligning it for
 * huge pages takes more address space for a moment.
 */
AaExtent *
aa_run_map(Size size, bool may_align)
{
	Size slack = may_align && wants_huge_pages(size) ? AA_HUGE_PAGE : 0;
	char *address = mmap(NULL, size + slack, PROT_READ | PROT_WRITE,
						 MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (address == MAP_FAILED)
		return NULL;
	if (slack > 0)
	{
		Size front = TYPEALIGN(AA_HUGE_PAGE, address) - (uintptr_t) address;

		if (front > 0)
			(void) munmap(address, front);
		address += front;
		(void) munmap(address + size, slack - front);
	}
	return start_run(address, size);
}

/*
 * Makes an extent of whole pages a run of at least this size, which may lie
 * elsewhere.  Returns NULL if the extent is as it was.
 */
AaExtent *
aa_run_remap(AaExtent *extent, Size size)
{
	AaExtent *left = aa_extent_left(extent);
	AaExtent *right = aa_extent_right(extent);
	Size old_size = aa_extent_size(extent);
	void *address;

	/* The kernel aligns a mapping for huge pages if its length suits them. */
	if (wants_huge_pages(size))
		size = TYPEALIGN(AA_HUGE_PAGE, size);

	address = mremap(extent, old_size, size, MREMAP_MAYMOVE);
	if (address == MAP_FAILED)
		return NULL;
	close_gap(left, (char *) extent, old_size, right);
	return start_run(address, size);
}

/*
 * Notes that a new run from aa_run_map() is for small blocks, so that its pages
 * are populated as those are handed out.
 */
void
aa_run_note_untouched(AaExtent *extent)
{
	if (cannot_populate)
		return;
	aa_runs.untouched = (char *) extent;
	aa_runs.untouched_end = (char *) extent + aa_extent_size(extent);
}

/*
 * Asks the kernel to provide the untouched pages of a block, and a few more.
 * That is much cheaper than a page fault for each.  The block must end between
 * aa_runs.untouched and aa_runs.untouched_end.
 */
void
aa_run_populate(char *start, char *end)
{
	int saved_errno = errno;

	start = Max((char *) TYPEALIGN_DOWN(aa_runs.page_size, start),
				aa_runs.untouched);
	end = Min((char *) aa_whole_pages(TYPEALIGN(POPULATE_STEP, end)),
			  aa_runs.untouched_end);
	aa_runs.untouched = end;
	if (madvise(start, end - start, MADV_POPULATE_WRITE) != 0 &&
		errno == EINVAL)
	{
		cannot_populate = true;
		aa_runs.untouched_end = NULL;
	}
	errno = saved_errno;
}
