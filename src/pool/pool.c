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
 * The pool's size is capped by aset_alt.pool_size, and by aa_account.pool_room.
 * The latter is what the memory limits leave, but at least AA_LEAST_POOL_ROOM.
 *
 * The rest of the server cannot use what the pool keeps.  Normally that costs
 * only memory, but where address space is capped it could make a malloc() fail.
 * address_space.c says how much the pool may keep there.  While that is less
 * than AA_LEAST_POOL_ROOM, the pool is bypassed.  It then keeps only the holes
 * between live blocks, and a block that fits in none of those comes from
 * malloc().
 *
 * The pool has no lock.  It is used by the allocator, at checks for
 * interrupts, in hooks and between messages.  A signal handler uses it only
 * while the process sleeps on its client's socket.
 */
#include "postgres.h"

#include "account/account.h"
#include "account/slots.h"
#include "pool/address_space.h"
#include "pool/extent.h"
#include "pool/pool.h"
#include "pool/run.h"
#include "pool/spare.h"

/* Blocks from this size on occupy whole pages. */
#define BIG_BLOCK ((Size) AA_MB)

/*
 * A small block that has to move in order to grow goes to the largest free
 * extent only if that is at least this many times its new size.
 */
#define GROWTH_ROOM 8

/* Mappings for small blocks grow with the process between these sizes. */
#define MIN_MAPPING ((Size) AA_MB)
#define MAX_MAPPING ((Size) (16 * AA_MB))

/*
 * The most that the pool keeps in a process that does not release it regularly,
 * which is any but a client backend; see aa_pool_expect_releases().
 */
#define UNATTENDED_CAP (8 * AA_MB)

int aa_pool_size_kb;

/* The free extents are in extent.c, and their sum in aa_account.pooled. */
static struct
{
	int64 low_water; /* least pooled since the last release_down_to() */
	bool is_released_regularly;
	AaSpares spares;

	/* As of the last look at the address space. */
	int64 space;		  /* the most to keep, or AA_UNLIMITED */
	int64 bypassed_bytes; /* requested from malloc() since then */

	/* set_own_cap() derives these from the above and aset_alt.pool_size. */
	int64 own_cap;
	bool is_bypassed;
} pool = {.space = AA_UNLIMITED, .is_bypassed = true};

/*
 * enter_pool() and leave_pool() enclose all work on extents.  They suspend
 * Valgrind's reports, because the headers of extents lie in memory that is
 * marked as freed.  leave_pool() also keeps low_water up to date.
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
	return Min(pool.own_cap, aa_account.pool_room);
}

/* Is there too little address space for a pool to be of use? */
bool
aa_pool_lacks_space(void)
{
	return pool.space < AA_LEAST_POOL_ROOM;
}

static void
set_own_cap(void)
{
	pool.is_bypassed = aa_pool_size_kb == 0 || aa_pool_lacks_space();
	pool.own_cap =
		pool.is_bypassed ? 0 : Min(aa_pool_size_kb * AA_KB, pool.space);
	if (!pool.is_released_regularly)
		pool.own_cap = Min(pool.own_cap, UNATTENDED_CAP);
}

/* Unmaps free memory, largest pieces first, until about this much is left. */
static pg_noinline void
shrink_to(int64 keep)
{
	int saved_errno = errno;

	keep = Max(keep, 0);
	if (aa_account.pooled > keep)
		aa_spares_flush(&pool.spares);
	while (aa_account.pooled > keep &&
		   aa_run_unmap_from(aa_extent_largest(), aa_account.pooled - keep))
		;
	errno = saved_errno;
}

/*
 * Shrinks the pool to what the address space leaves beside a request of this
 * size.  A cap can be put on a running process, so call this whenever the pool
 * is about to grow or to keep its memory for longer.
 */
static void
look_at_space(Size request)
{
	pool.space = aa_address_space_for_pool((int64) request);
	pool.bypassed_bytes = 0;
	set_own_cap();
	if (!aa_pool_is_capped() || aa_account.pooled <= pool.own_cap)
		return;
	shrink_to(pool.own_cap);
	if (pool.is_bypassed)
		aa_run_sweep_up();
	aa_account_publish_pooled();
}

/*
 * Like look_at_space(), but also waits for other processes to shrink their
 * pools, if the request needs that.
 */
static void
make_room(Size request)
{
	look_at_space(request);
	if (aa_pool_is_capped())
		aa_address_space_await_pools((int64) request);
}

/*
 * Maps a new run with room for size bytes, when no free extent has that.
 * Returns the whole run as one extent that is in use, or NULL.
 */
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
		make_room(least);
		extent = aa_run_map(least, false);
	}
	if (extent != NULL && size < BIG_BLOCK)
		aa_run_note_untouched(extent);
	return extent;
}

static inline AaExtent *
cut_block(AaExtent *extent, Size size)
{
	Size offset = aa_extent_offset(extent, alignment_for(size));

	return aa_extent_cut(extent, offset, size);
}

/*
 * The slow part of finish_freeing().  A pool that is over its cap shrinks to a
 * sixteenth below it, so that the next few frees need not unmap again.
 */
static pg_noinline void
shrink_and_publish(void)
{
	if (aa_account.pooled > pool_cap())
		shrink_to(pool_cap() - pool_cap() / 16);
	aa_account_publish_pooled();
	leave_pool();
}

/*
 * Call this instead of leave_pool() after memory may have been added to the
 * pool.  It enforces the cap, and publishes the pool's size if that is due.
 */
static inline void
finish_freeing(void)
{
	if (unlikely(aa_account.pooled > pool_cap() ||
				 aa_account.pooled > aa_account.pooled_ceiling))
		shrink_and_publish();
	else
		leave_pool();
}

/* Gets a block from malloc(), or resizes one that came from there. */
static pg_noinline void *
malloc_block(AaExtent *old, Size size)
{
	AaExtent *extent = realloc(old, size + AA_EXTENT_HEADER);

	/*
	 * Look at the address space again now and then, since it may have room for
	 * a pool by now.  After a failure, ask for other processes' pools and try
	 * once more.
	 */
	pool.bypassed_bytes += (int64) size;
	if (aa_pool_is_capped() &&
		(extent == NULL || pool.bypassed_bytes > (int64) MAX_MAPPING))
	{
		aa_pool_make_room(extent == NULL ? size : 0);
		if (extent == NULL)
			extent = realloc(old, size + AA_EXTENT_HEADER);
	}
	if (extent == NULL)
		return NULL;
	extent->word = AA_EXTENT_MALLOC;
	return &extent->bin;
}

/*
 * Sets the pool up, when the library is loaded.
 *
 * The server takes each context's first block from malloc().  glibc returns the
 * free end of its heap to the kernel once that is twice as large as the largest
 * mapped chunk that it has seen freed.  A stock backend soon frees a large
 * chunk, and then no longer shrinks its heap after each statement.  Our large
 * blocks bypass malloc(), so we allocate and free one such chunk here.
 */
void
aa_pool_init(void)
{
	void *volatile chunk = malloc(AA_HUGE_PAGE);

	free(chunk);
	enter_pool();
	look_at_space(0);
	leave_pool();
}

static inline void *
issue_block(AaExtent *extent, Size size)
{
	AA_MARK_DEFINED(extent, AA_EXTENT_HEADER);
	AA_MARK_UNDEFINED(&extent->bin, size);
	return &extent->bin;
}

static inline AaExtent *
take_from_index(Size size)
{
	return size < BIG_BLOCK ? aa_extent_take_fit(size) :
							  aa_extent_take_aligned(size, aa_runs.page_size);
}

/*
 * Gets a block when the index has no extent for it: from the spares once they
 * are joined, or else from a new mapping, or from malloc() while the pool is
 * bypassed.
 */
static pg_noinline void *
get_after_miss(Size size)
{
	Size extent_size = extent_size_for(size);
	AaExtent *extent = NULL;

	if (!pool.is_bypassed)
	{
		aa_spares_flush(&pool.spares);
		if ((extent = take_from_index(extent_size)) == NULL)
			make_room(extent_size);
	}
	if (pool.is_bypassed)
	{
		leave_pool();
		return malloc_block(NULL, size);
	}
	if (extent == NULL && (extent = map_extent(extent_size)) != NULL)
		extent = cut_block(extent, extent_size);
	finish_freeing();
	return extent != NULL ? issue_block(extent, size) : NULL;
}

static inline void *
get_from_index(Size size)
{
	Size extent_size = extent_size_for(size);
	AaExtent *extent;

	extent = aa_pool_size_kb > 0 ? take_from_index(extent_size) : NULL;
	if (unlikely(extent == NULL))
		return get_after_miss(size);
	leave_pool();
	return issue_block(extent, size);
}

/* Returns a block of at least this size, or NULL. */
pg_attribute_hot void *
aa_pool_get(Size size)
{
	Size extent_size = TYPEALIGN(AA_EXTENT_GRAIN, size + AA_EXTENT_HEADER);
	AaExtent *extent;

	enter_pool();
	if (!aa_can_be_spare(extent_size) ||
		(extent = aa_spare_take(&pool.spares, extent_size)) == NULL)
		return get_from_index(size);
	leave_pool();
	return issue_block(extent, size);
}

/*
 * Call this for a block from aa_pool_get() that is about to be filled.  If its
 * pages are fresh, the kernel is asked for all of them at once.
 */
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
	if (!aa_can_be_spare(aa_extent_size(extent)))
		aa_extent_free(extent);
	else if ((extent = aa_spare_put(&pool.spares, extent)) != NULL)
		aa_spare_to_index(extent);
	finish_freeing();
}

/* Grow a big block, which may move, by having the kernel remap its pages. */
static AaExtent *
remap_extent(AaExtent *extent, Size size)
{
	Size own_size = aa_extent_size(extent);
	Size old_size = own_size;
	AaExtent *moved;

	make_room(size - old_size);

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
 * goes to its start.  A small one keeps a distance from any block before it,
 * which may be growing too; the gap stays free for any use.
 */
static AaExtent *
take_room_to_grow(Size size)
{
	AaExtent *extent;
	Size room;
	Size gap = 0;

	if (size >= BIG_BLOCK)
		aa_spares_flush(&pool.spares);
	if ((extent = aa_extent_largest()) == NULL)
		return NULL;
	room = aa_extent_size(extent);

	if (size >= BIG_BLOCK)
		return room >= size + aa_runs.page_size ?
				   cut_block(aa_extent_take(extent), size) :
				   NULL;
	if (room < GROWTH_ROOM * size)
		return NULL;
	if (aa_extent_left(extent) != NULL)
		gap = TYPEALIGN_DOWN(AA_EXTENT_GRAIN, Min(room, BIG_BLOCK) / 2);
	return aa_extent_cut(aa_extent_take(extent), gap, size);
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

static inline Size
size_if_free(const AaExtent *extent)
{
	return aa_extent_is_free(extent) ? aa_extent_size(extent) : 0;
}

/*
 * Grows a block by moving its first "used" bytes within the space that it makes
 * up with its free neighbours, or returns NULL.  Any other move needs the old
 * and the new place at once, so the pool might map memory although it has
 * enough.
 */
static AaExtent *
slide_extent(AaExtent *extent, Size used, Size size)
{
	Size before = size_if_free(aa_extent_left(extent));
	Size behind = size_if_free(aa_extent_right(extent));
	Size old_size = aa_extent_size(extent);
	AaExtent *moved =
		(AaExtent *) TYPEALIGN(alignment_for(size), (char *) extent - before);
	AaExtent *joint;

	if ((char *) moved + size > (char *) extent + old_size + behind)
		return NULL;
	if (behind > 0)
		aa_extent_absorb_right(extent);
	joint = before > 0 ? aa_extent_absorb_left(extent) : extent;

	memmove(&moved->bin, &extent->bin, used);
	AA_MARK_NOACCESS(&extent->bin, old_size - AA_EXTENT_HEADER);
	AA_MARK_DEFINED(moved, AA_EXTENT_HEADER + used);
	return cut_block(joint, size);
}

/*
 * Resize a block, keeping its first "used" bytes.  On failure the block is
 * as it was.
 */
void *
aa_pool_resize(void *block, Size used, Size size)
{
	Size extent_size = extent_size_for(size);
	AaExtent *extent = extent_of(block);
	AaExtent *roomy = NULL;
	void *moved;

	if (extent->word & AA_EXTENT_MALLOC)
		return malloc_block(extent, size);

	used = Min(used, size);
	enter_pool();
	if ((extent = resize_extent(extent, extent_size)) == NULL &&
		(roomy = take_room_to_grow(extent_size)) == NULL)
		extent = slide_extent(extent_of(block), used, extent_size);
	finish_freeing();
	if (extent != NULL)
	{
		AA_MARK_UNDEFINED((char *) &extent->bin + used, size - used);
		return &extent->bin;
	}

	moved = roomy != NULL ? issue_block(roomy, size) : aa_pool_get(size);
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
	set_own_cap();
	finish_freeing();
}

/*
 * Call this in the main thread, before something else maps so many bytes.  It
 * does nothing unless address space is capped, but then it can sleep.
 */
void
aa_pool_make_room(Size size)
{
	if (!aa_pool_is_capped())
		return;
	enter_pool();
	make_room(Min(size, (Size) AA_UNLIMITED / 2));
	leave_pool();
}

/* Did the last look_at_space() find a cap?  Any thread may call this. */
bool
aa_pool_is_capped(void)
{
	return pool.space != AA_UNLIMITED;
}

/* Give the system every free page. */
void
aa_pool_empty(void)
{
	enter_pool();
	shrink_to(0);
	aa_run_sweep_up();
	if (aa_pool_is_capped())
		look_at_space(0);
	leave_pool();
	aa_account_publish_pooled();

	/* Tell other processes that it is no use to ask for what is left. */
	pg_atomic_write_u64(&aa_slots.mine->pinned, aa_account.pooled);
}

/*
 * Lifts UNATTENDED_CAP.  The caller promises to call aa_pool_release_surplus()
 * and aa_pool_release_unused() regularly.
 */
void
aa_pool_expect_releases(void)
{
	pool.is_released_regularly = true;
	enter_pool();
	if (aa_pool_is_capped())
		look_at_space(0);
	set_own_cap();
	leave_pool();
}

static void
release_down_to(int64 keep)
{
	enter_pool();
	look_at_space(0);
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

/*
 * Unmaps as much as has not been needed since the last release, less
 * AA_POOL_IDLE_KEEP.
 */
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
	aa_spares_flush(&pool.spares);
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
