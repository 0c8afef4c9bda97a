/*
 * pool.c
 *	  The process's store of blocks.
 *
 * Most of what a large query pays for memory is the kernel's work of handing
 * out fresh pages.  So freed blocks of every size go into one store, where
 * they merge and are cut up again (extent.c), and only what stays unused is
 * unmapped.  Nothing is reserved ahead or left mapped but empty, so the pool
 * behaves under address-space limits and strict overcommit.
 *
 * The pool does not raise a process's peak: before mapping more it unmaps as
 * much of what it keeps.  Big blocks occupy whole pages, so that one which
 * cannot grow in place is moved by mremap() rather than copied.
 *
 * aa_pool_decay() runs in a signal handler, as nothing else runs in an idle
 * backend.  It makes only system calls, and backs off while "busy" is set.
 */
#include "postgres.h"

#include <signal.h>
#include <sys/mman.h>
#include <unistd.h>

#include "ledger/ledger.h"
#include "ledger/shared.h"
#include "pool/extent.h"
#include "pool/pool.h"

/* Blocks from this size on occupy whole pages. */
#define BIG_BLOCK ((Size) AA_MB)

/* A growing small block splits only a free extent this many times its size. */
#define GROWTH_ROOM 8

/* Mappings for small blocks grow with the process between these sizes. */
#define MIN_MAPPING ((Size) AA_MB)
#define MAX_MAPPING ((Size) (16 * AA_MB))

/*
 * The usual size of a huge page.  Where it is another, mappings are merely
 * aligned less usefully.  A process gets none until it has mapped HUGE_AFTER.
 */
#define HUGE_PAGE ((Size) (2 * AA_MB))
#define HUGE_AFTER (4 * AA_MB)

/* Unmapping inside a run costs the kernel a mapping, of which it has 65530. */
#define MIN_HOLE ((Size) (32 * AA_KB))
#define MAX_RUNS 16384

/* What a limit always leaves the pool, and the cap where it cannot decay. */
#define MIN_CAP (2 * AA_MB)
#define UNWATCHED_CAP (8 * AA_MB)

int aa_pool_size_kb;
bool aa_huge_pages;

static volatile sig_atomic_t busy;
static Size page_size;
static int64 mapped; /* bytes, in use or not */
static int nruns;
static int64 low_water; /* least pooled since the last decay */
static bool watched;
static void (*volatile surplus_callback)(void);

static inline void
enter_pool(void)
{
	busy = true;
	pg_compiler_barrier();
	AA_IGNORE_MARKS();
}

static inline void
leave_pool(void)
{
	low_water = Min(low_water, aa_ledger.pooled);
	AA_HEED_MARKS();
	pg_compiler_barrier();
	busy = false;
}

static inline AaExtent *
extent_of(void *block)
{
	return (AaExtent *) ((char *) block - AA_EXTENT_HEADER);
}

static Size
whole_pages(Size size)
{
	if (page_size == 0)
		page_size = (Size) sysconf(_SC_PAGESIZE);
	return TYPEALIGN(page_size, size);
}

static inline Size
extent_size_for(Size block_size)
{
	Size size = TYPEALIGN(AA_EXTENT_GRAIN, block_size + AA_EXTENT_HEADER);

	return size < BIG_BLOCK ? size : whole_pages(size);
}

static inline Size
alignment_for(Size size)
{
	return size < BIG_BLOCK ? AA_EXTENT_GRAIN : page_size;
}

static inline int64
pool_cap(void)
{
	int64 cap = Min(aa_pool_size_kb * AA_KB, Max(aa_ledger.spare, MIN_CAP));

	return watched ? cap : Min(cap, UNWATCHED_CAP);
}

/* Close the runs on both sides of pages that have left. */
static void
close_gap(AaExtent *left, AaExtent *right)
{
	if (left != NULL)
		left->word |= AA_EXTENT_LAST;
	if (right != NULL)
		right->left_size = 0;
	nruns += (left != NULL) + (right != NULL) - 1;
}

static inline bool
is_whole_run(const AaExtent *extent)
{
	return extent->left_size == 0 && (extent->word & AA_EXTENT_LAST) != 0;
}

/* Unmap about this much from the end of a free extent.  Returns success. */
static bool
unmap_from(AaExtent *extent, Size wanted)
{
	uintptr_t start = whole_pages((uintptr_t) extent);
	uintptr_t end =
		TYPEALIGN_DOWN(page_size, (char *) extent + aa_extent_size(extent));
	AaExtent *left;
	AaExtent *right;

	if (end <= start)
		return false;
	wanted = whole_pages(Max(wanted, MIN_HOLE));
	if (end - start > wanted)
		start = end - wanted;
	if (!is_whole_run(extent) && (end - start < MIN_HOLE || nruns >= MAX_RUNS))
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
	close_gap(left, right);
	mapped -= (int64) (end - start);
	return true;
}

/* Unmap free memory, the largest pieces first, until about this much is left.
 */
static pg_noinline void
shrink_to(int64 keep)
{
	int saved_errno = errno;

	keep = Max(keep, 0);
	while (aa_ledger.pooled > keep &&
		   unmap_from(aa_extent_largest(), aa_ledger.pooled - keep))
		;
	errno = saved_errno;
}

/*
 * Go through the pieces that shrink_to() does not get to.  Small ones pile up
 * around long-lived blocks, and as runs of their own once those are freed.
 */
static void
sweep_up(void)
{
	int saved_errno = errno;
	AaExtent *next;

	for (AaExtent *extent = aa_extent_next_free(NULL); extent != NULL;
		 extent = next)
	{
		uintptr_t start = whole_pages((uintptr_t) (extent + 1));
		uintptr_t end =
			TYPEALIGN_DOWN(page_size, (char *) extent + aa_extent_size(extent));

		next = aa_extent_next_free(extent);
		if (is_whole_run(extent))
			(void) unmap_from(extent, aa_extent_size(extent));
		else if (start < end)
			(void) madvise((void *) start, end - start, MADV_DONTNEED);
	}
	errno = saved_errno;
}

static bool
wants_huge_pages(Size size)
{
	return aa_huge_pages && size >= HUGE_PAGE &&
		   mapped + (int64) size > HUGE_AFTER;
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
	mapped += (int64) size;
	nruns++;
	return extent;
}

static char *
map_pages(Size size)
{
	void *address = mmap(NULL, size, PROT_READ | PROT_WRITE,
						 MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	return address == MAP_FAILED ? NULL : address;
}

static AaExtent *
map_run(Size size)
{
	Size slack = wants_huge_pages(size) ? HUGE_PAGE : 0;
	char *address = map_pages(size + slack);

	if (address == NULL)
		return NULL;
	if (slack > 0)
	{
		Size front = TYPEALIGN(HUGE_PAGE, address) - (uintptr_t) address;

		if (front > 0)
			(void) munmap(address, front);
		address += front;
		(void) munmap(address + size, slack - front);
	}
	return start_run(address, size);
}

/* No free extent has room for size bytes. */
static pg_noinline AaExtent *
map_extent(Size size)
{
	Size least = whole_pages(size);
	Size length = least;
	AaExtent *extent;

	shrink_to(aa_ledger.pooled - (int64) size);
	if (size < BIG_BLOCK)
	{
		length = mapped < HUGE_AFTER ?
					 MIN_MAPPING :
					 Min(TYPEALIGN(HUGE_PAGE, mapped / 4), MAX_MAPPING);
		if (length > (Size) pool_cap())
			length = Max(least, pool_cap() >= (int64) HUGE_PAGE ?
									TYPEALIGN_DOWN(HUGE_PAGE, pool_cap()) :
									whole_pages(pool_cap()));
	}

	extent = map_run(length);
	if (extent == NULL)
	{
		char *address;

		shrink_to(0);
		address = map_pages(least);
		if (address != NULL)
			extent = start_run(address, least);
	}
	return extent;
}

static inline AaExtent *
cut_block(AaExtent *extent, Size size)
{
	Size offset = TYPEALIGN(alignment_for(size), extent) - (uintptr_t) extent;

	return aa_extent_cut(extent, offset, size);
}

/* After memory has been added to the pool; not for the signal handler. */
static inline void
finish_freeing(void)
{
	if (unlikely(aa_ledger.pooled > pool_cap()))
		shrink_to(pool_cap() - pool_cap() / 16);
	leave_pool();

	if (unlikely(surplus_callback != NULL &&
				 aa_ledger.pooled > AA_POOL_IDLE_KEEP))
	{
		void (*callback)(void) = surplus_callback;

		surplus_callback = NULL;
		callback();
	}
}

/* With pool_size = 0, blocks come from malloc() and go back to it. */
static pg_noinline void *
malloc_block(AaExtent *old, Size size)
{
	AaExtent *extent = realloc(old, size + AA_EXTENT_HEADER);

	if (extent == NULL)
		return NULL;
	extent->word = AA_EXTENT_MALLOC;
	return &extent->bin;
}

/*
 * The server takes each context's first block from malloc().  glibc returns its
 * heap's free end to the kernel as soon as that is twice the largest mapped
 * chunk it has seen freed, so a stock backend soon stops doing that after each
 * statement.  Our large blocks bypass malloc(), so show it one.
 */
void
aa_pool_init(void)
{
	void *volatile chunk = malloc(HUGE_PAGE);

	free(chunk);
}

pg_attribute_hot void *
aa_pool_get(Size size)
{
	Size extent_size = extent_size_for(size);
	AaExtent *extent;

	if (unlikely(aa_pool_size_kb == 0))
		return malloc_block(NULL, size);

	enter_pool();
	extent = aa_extent_take_fit(extent_size, alignment_for(extent_size));
	if (unlikely(extent == NULL))
	{
		extent = map_extent(extent_size);
		if (extent != NULL)
			extent = cut_block(extent, extent_size);
		finish_freeing();
		if (extent == NULL)
			return NULL;
	}
	else
	{
		extent = cut_block(extent, extent_size);
		leave_pool();
	}
	AA_MARK_DEFINED(extent, AA_EXTENT_HEADER);
	AA_MARK_UNDEFINED(&extent->bin, size);
	return &extent->bin;
}

pg_attribute_hot void
aa_pool_put(void *block)
{
	AaExtent *extent = extent_of(block);

	if (unlikely(extent->word & AA_EXTENT_MALLOC))
	{
		free(extent);
		return;
	}
	enter_pool();
	AA_MARK_NOACCESS(block, aa_extent_size(extent) - AA_EXTENT_HEADER);
	aa_extent_free(extent);
	finish_freeing();
}

/* Grow a big block, which may move, by having the kernel remap its pages. */
static AaExtent *
remap_extent(AaExtent *extent, Size size)
{
	AaExtent *left;
	AaExtent *right = aa_extent_right(extent);
	Size own_size = aa_extent_size(extent);
	Size old_size = own_size;
	void *address;

	/* Take the free pages behind it along. */
	if (aa_extent_is_free(right))
	{
		aa_extent_absorb_right(extent);
		old_size = TYPEALIGN_DOWN(page_size, aa_extent_size(extent));
		(void) aa_extent_cut(extent, 0, old_size);
	}
	shrink_to(aa_ledger.pooled - (int64) (size - old_size));

	/* The kernel aligns a mapping for huge pages if its length suits them. */
	if (wants_huge_pages(size))
		size = TYPEALIGN(HUGE_PAGE, size);

	left = aa_extent_left(extent);
	right = aa_extent_right(extent);
	address = mremap(extent, old_size, size, MREMAP_MAYMOVE);
	if (address == MAP_FAILED)
	{
		(void) aa_extent_cut(extent, 0, own_size);
		return NULL;
	}
	close_gap(left, right);
	mapped -= (int64) old_size;
	return start_run(address, size);
}

/*
 * A block that has to move in order to grow will likely go on growing, so its
 * next home is in the largest free extent, if that is large enough.  A big one
 * goes to its start.  A small one keeps a distance from the block before it,
 * which may be growing too; the gap stays free for any use.
 */
static AaExtent *
take_room_to_grow(Size size)
{
	AaExtent *extent = aa_extent_largest();
	Size room = extent != NULL ? aa_extent_size(extent) : 0;
	Size gap = TYPEALIGN_DOWN(AA_EXTENT_GRAIN, Min(room, BIG_BLOCK) / 2);

	if (size >= BIG_BLOCK)
		return room >= size + page_size ?
				   cut_block(aa_extent_take(extent), size) :
				   NULL;
	return room >= GROWTH_ROOM * size ?
			   aa_extent_cut(aa_extent_take(extent), gap, size) :
			   NULL;
}

/* Give an extent a new size without copying, or return NULL. */
static AaExtent *
resize_extent(AaExtent *extent, Size size)
{
	AaExtent *right = aa_extent_right(extent);
	Size old_size = aa_extent_size(extent);

	if (TYPEALIGN(alignment_for(size), extent) != (uintptr_t) extent)
		return NULL;
	if (size > old_size)
	{
		if (aa_extent_is_free(right) &&
			old_size + aa_extent_size(right) >= size)
			aa_extent_absorb_right(extent);
		else if (old_size < BIG_BLOCK)
			return NULL;
		else
			extent = remap_extent(extent, size);
	}
	return extent != NULL ? aa_extent_cut(extent, 0, size) : NULL;
}

static void *
get_room_to_grow(Size size)
{
	AaExtent *extent;

	enter_pool();
	extent = take_room_to_grow(extent_size_for(size));
	leave_pool();
	if (extent == NULL)
		return aa_pool_get(size);
	AA_MARK_DEFINED(extent, AA_EXTENT_HEADER);
	AA_MARK_UNDEFINED(&extent->bin, size);
	return &extent->bin;
}

/*
 * Resize a block, keeping its first "used" bytes.  On failure the block is
 * as it was.
 */
void *
aa_pool_resize(void *block, Size used, Size size)
{
	AaExtent *extent = extent_of(block);
	void *moved;

	if (extent->word & AA_EXTENT_MALLOC)
		return malloc_block(extent, size);

	used = Min(used, size);
	enter_pool();
	extent = resize_extent(extent, extent_size_for(size));
	finish_freeing();
	if (extent != NULL)
	{
		AA_MARK_UNDEFINED((char *) &extent->bin + used, size - used);
		return &extent->bin;
	}

	moved = get_room_to_grow(size);
	if (moved != NULL)
	{
		memcpy(moved, block, used);
		aa_pool_put(block);
	}
	return moved;
}

/* Call when pool_size or the room under the limits has become smaller. */
void
aa_pool_enforce_cap(void)
{
	enter_pool();
	finish_freeing();
}

/* Give the system every free page. */
void
aa_pool_empty(void)
{
	enter_pool();
	shrink_to(0);
	sweep_up();
	leave_pool();
}

void
aa_pool_on_surplus(void (*callback)(void))
{
	watched = true;
	surplus_callback = callback;
}

/*
 * Unmap what no one has needed since the last call, or when idle all the
 * surplus.  Returns false if the interrupted code was using the pool.
 */
bool
aa_pool_decay(bool idle)
{
	int64 keep;

	if (busy)
		return false;
	enter_pool();
	keep = AA_POOL_IDLE_KEEP + (idle ? 0 : aa_ledger.pooled - low_water);
	shrink_to(keep);
	if (aa_ledger.pooled > keep)
		sweep_up();
	low_water = aa_ledger.pooled;
	leave_pool();
	aa_shared_publish_pooled(aa_ledger.pooled);
	return true;
}

/* Returns NULL, or what is wrong with the free extents. */
const char *
aa_pool_verify(void)
{
	const char *problem = NULL;
	int64 total = 0;

	enter_pool();
	for (AaExtent *extent = aa_extent_next_free(NULL);
		 extent != NULL && problem == NULL && total <= mapped;
		 extent = aa_extent_next_free(extent))
	{
		AaExtent *left = aa_extent_left(extent);
		AaExtent *right = aa_extent_right(extent);

		total += (int64) aa_extent_size(extent);
		if (!aa_extent_is_free(extent))
			problem = "a block in use is listed as free";
		else if (aa_extent_is_free(left) || aa_extent_is_free(right))
			problem = "free neighbours were not joined";
		else if ((left != NULL && aa_extent_right(left) != extent) ||
				 (right != NULL && aa_extent_left(right) != extent))
			problem = "neighbours disagree about their sizes";
	}
	if (problem == NULL && total != aa_ledger.pooled)
		problem = "free blocks do not add up to the pooled bytes";
	leave_pool();
	return problem;
}
