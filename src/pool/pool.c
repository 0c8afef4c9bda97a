/*
 * pool.c
 *	  The process's store of blocks.
 *
 * Most of what a large query pays for memory is the kernel's work of handing
 * out fresh pages.  So freed blocks of every size go into one store, where
 * they merge and are cut up again (extent.c), and only what stays unused is
 * unmapped.
 *
 * The pool does not raise a process's peak: before mapping more it unmaps as
 * much of what it keeps.  Big blocks occupy whole pages, so that one which
 * cannot grow in place is moved by mremap() rather than copied.
 *
 * The rest of the server cannot use what the pool keeps.  Normally that costs
 * only memory, but where address space is capped it can make a malloc() fail.
 * There the pool is bypassed: it keeps nothing, and blocks come from malloc().
 *
 * The pool has no lock.  It is used by the allocator, at checks for
 * interrupts, in hooks and between messages.  A signal handler uses it only
 * while the process sleeps on its client's socket.
 */
#include "postgres.h"

#include "account/account.h"
#include "pool/address_space.h"
#include "pool/extent.h"
#include "pool/pool.h"
#include "pool/run.h"

/* Blocks from this size on occupy whole pages. */
#define BIG_BLOCK ((Size) AA_MB)

/* A growing small block splits only a free extent this many times its size. */
#define GROWTH_ROOM 8

/* Mappings for small blocks grow with the process between these sizes. */
#define MIN_MAPPING ((Size) AA_MB)
#define MAX_MAPPING ((Size) (16 * AA_MB))

/* The cap where no one releases the pool. */
#define UNATTENDED_CAP (8 * AA_MB)

int aa_pool_size_kb;

/* The free extents are in extent.c, and their sum in aa_account.pooled. */
static struct
{
	int64 low_water; /* least pooled since the last aa_pool_release_unused() */
	bool is_released_regularly;
	bool is_bypassed;
} pool;

/*
 * Valgrind is not to object to the headers of extents, which lie in free
 * memory.
 */
static inline void
enter_pool(void)
{
	AA_IGNORE_MARKS();
}

static inline void
leave_pool(void)
{
	Assert(aa_account.pooled >= 0 && aa_account.pooled <= aa_runs.mapped);
	pool.low_water = Min(pool.low_water, aa_account.pooled);
	AA_HEED_MARKS();
}

static inline AaExtent *
extent_of(void *block)
{
	return (AaExtent *) ((char *) block - AA_EXTENT_HEADER);
}

static inline Size
extent_size_for(Size block_size)
{
	Size size = TYPEALIGN(AA_EXTENT_GRAIN, block_size + AA_EXTENT_HEADER);

	return size < BIG_BLOCK ? size : aa_whole_pages(size);
}

static inline Size
alignment_for(Size size)
{
	return size < BIG_BLOCK ? AA_EXTENT_GRAIN : aa_runs.page_size;
}

static inline int64
pool_cap(void)
{
	int64 cap = Min(aa_pool_size_kb * AA_KB, aa_account.pool_room);

	if (unlikely(pool.is_bypassed))
		return 0;
	return pool.is_released_regularly ? cap : Min(cap, UNATTENDED_CAP);
}

/* Unmaps free memory, largest pieces first, until about this much is left. */
static pg_noinline void
shrink_to(int64 keep)
{
	int saved_errno = errno;

	keep = Max(keep, 0);
	while (aa_account.pooled > keep &&
		   aa_run_unmap_from(aa_extent_largest(), aa_account.pooled - keep))
		;
	errno = saved_errno;
}

/* No free extent has room for size bytes. */
static pg_noinline AaExtent *
map_extent(Size size)
{
	Size least = aa_whole_pages(size);
	Size length = least;
	AaExtent *extent;

	shrink_to(aa_account.pooled - (int64) size);
	if (size < BIG_BLOCK)
	{
		length =
			aa_runs.mapped < AA_HUGE_AFTER ?
				MIN_MAPPING :
				Min(TYPEALIGN(AA_HUGE_PAGE, aa_runs.mapped / 4), MAX_MAPPING);
		if (length > (Size) pool_cap())
			length = Max(least, pool_cap() >= (int64) AA_HUGE_PAGE ?
									TYPEALIGN_DOWN(AA_HUGE_PAGE, pool_cap()) :
									aa_whole_pages(pool_cap()));
	}

	extent = aa_run_map(length, true);
	if (extent == NULL)
	{
		shrink_to(0);
		extent = aa_run_map(least, false);
	}
	if (extent != NULL && size < BIG_BLOCK)
		aa_run_note_untouched(extent);
	return extent;
}

static inline AaExtent *
cut_block(AaExtent *extent, Size size)
{
	Size offset = TYPEALIGN(alignment_for(size), extent) - (uintptr_t) extent;

	return aa_extent_cut(extent, offset, size);
}

/* Like leave_pool(), after memory has been added to the pool. */
static inline void
finish_freeing(void)
{
	bool is_over_cap = aa_account.pooled > pool_cap();

	if (unlikely(is_over_cap))
		shrink_to(pool_cap() - pool_cap() / 16);
	if (unlikely(is_over_cap || aa_account.pooled > aa_account.pooled_ceiling))
		aa_account_publish_pooled();
	leave_pool();
}

/*
 * A cap can be put on a running process, so look whenever the pool is about to
 * grow or to keep its memory for longer.  Once seen, a cap is taken to stay.
 */
static bool
bypass_if_capped(void)
{
	if (!pool.is_bypassed && aa_address_space_is_capped())
	{
		pool.is_bypassed = true;
		shrink_to(0);
		aa_run_sweep_up();
	}
	return pool.is_bypassed;
}

bool
aa_pool_is_bypassed(void)
{
	return pool.is_bypassed;
}

/* Gets a block from malloc(), or resizes one that came from there. */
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
	void *volatile chunk = malloc(AA_HUGE_PAGE);

	free(chunk);
}

/* Returns a block of at least this size, or NULL. */
pg_attribute_hot void *
aa_pool_get(Size size)
{
	Size extent_size = extent_size_for(size);
	AaExtent *extent;

	if (unlikely(aa_pool_size_kb == 0 || pool.is_bypassed))
		return malloc_block(NULL, size);

	enter_pool();
	extent = aa_extent_take_fit(extent_size, alignment_for(extent_size));
	if (unlikely(extent == NULL))
	{
		if (bypass_if_capped())
		{
			leave_pool();
			return malloc_block(NULL, size);
		}
		extent = map_extent(extent_size);
		if (extent != NULL)
			extent = cut_block(extent, extent_size);
		finish_freeing();
		if (extent == NULL)
			return NULL;
	}
	else
		leave_pool();
	AA_MARK_DEFINED(extent, AA_EXTENT_HEADER);
	AA_MARK_UNDEFINED(&extent->bin, size);
	return &extent->bin;
}

/* Call this for a block from aa_pool_get() that is about to be filled. */
pg_attribute_hot void
aa_pool_prepare(void *block, Size size)
{
	char *end = (char *) block + size;

	if (unlikely(end > aa_runs.untouched && end <= aa_runs.untouched_end))
		aa_run_populate(block, end);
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
	Assert(!aa_extent_is_free(extent));
	AA_MARK_NOACCESS(block, aa_extent_size(extent) - AA_EXTENT_HEADER);
	aa_extent_free(extent);
	finish_freeing();
}

/* Grow a big block, which may move, by having the kernel remap its pages. */
static AaExtent *
remap_extent(AaExtent *extent, Size size)
{
	Size own_size = aa_extent_size(extent);
	Size old_size = own_size;
	AaExtent *moved;

	(void) bypass_if_capped();

	/* Take the free pages behind it along. */
	if (aa_extent_is_free(aa_extent_right(extent)))
	{
		aa_extent_absorb_right(extent);
		old_size = TYPEALIGN_DOWN(aa_runs.page_size, aa_extent_size(extent));
		(void) aa_extent_cut(extent, 0, old_size);
	}
	shrink_to(aa_account.pooled - (int64) (size - old_size));

	moved = aa_run_remap(extent, size);
	if (moved == NULL)
		(void) aa_extent_cut(extent, 0, own_size);
	return moved;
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
		return room >= size + aa_runs.page_size ?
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
	aa_run_sweep_up();
	leave_pool();
	aa_account_publish_pooled();
}

/* The caller promises to call the next two, so the pool may keep much. */
void
aa_pool_expect_releases(void)
{
	pool.is_released_regularly = true;
}

static void
release_down_to(int64 keep)
{
	enter_pool();
	(void) bypass_if_capped();
	shrink_to(keep);
	if (aa_account.pooled > keep)
		aa_run_sweep_up();
	pool.low_water = aa_account.pooled;
	leave_pool();
	aa_account_publish_pooled();
}

/* Unmaps all but AA_POOL_IDLE_KEEP, as far as live blocks allow. */
void
aa_pool_release_surplus(void)
{
	release_down_to(AA_POOL_IDLE_KEEP);
}

/* Unmaps as much as has not been needed since the last release. */
void
aa_pool_release_unused(void)
{
	release_down_to(AA_POOL_IDLE_KEEP + aa_account.pooled - pool.low_water);
}

/* Returns NULL, or what is wrong with the free extents. */
const char *
aa_pool_verify(void)
{
	const char *problem = NULL;
	int64 total = 0;

	enter_pool();
	for (AaExtent *extent = aa_extent_next_free(NULL);
		 extent != NULL && problem == NULL && total <= aa_runs.mapped;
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
	if (problem == NULL && total != aa_account.pooled)
		problem = "free blocks do not add up to the pooled bytes";
	leave_pool();
	return problem;
}
