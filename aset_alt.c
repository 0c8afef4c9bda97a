/*
 * aset_alt.c
 *	  The alternative AllocSet: size classes and free lists, as kinds alt and
 *	  classic.
 *
 * A small request is rounded up to a size class and served from that class's
 * last-in-first-out free list, or else cut from the active block.  Larger ones
 * get a dedicated block (block.c).  src/alloc/set.h has the layout.
 *
 * The kinds differ in policy only.  classic rounds to powers of two, which
 * are a subset of alt's classes, and doubles its blocks.  alt uses every
 * class, grows by a fraction of what it holds, and extends a chunk in place
 * when it is the last one cut.
 *
 * Most contexts never see a pfree(), so a small alt context has no free-list
 * heads until its first pfree(), which cuts them from the active block.  If
 * that block has no room for them, the freed chunk waits on the "loose" list,
 * since pfree() must not fail.  classic must fill its blocks exactly as the
 * server does, so its heads come from calloc().
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "alloc/admit.h"
#include "alloc/alt.h"
#include "alloc/block.h"
#include "alloc/reset.h"
#include "alloc/sequential.h"
#include "alloc/stores.h"
#include "alloc/verify.h"
#include "alloc/walk.h"

/* How far down the loose list to look before taking a new block. */
#define LOOSE_SEARCH 32

/*
 * A set that holds this many bytes makes its free-list heads as soon as it gets
 * a new block, without waiting for a pfree().
 */
#define EAGER_LISTS_FROM ((Size) 16 * 1024)

/*
 * When classic cannot get a block larger than this, it tries again with half
 * the size, as the server does.
 */
#define CLASSIC_RETRY_ABOVE ((Size) 1024 * 1024)

static inline bool
is_classic(const AaSet *set)
{
	return set->table == AA_TABLE_CLASSIC;
}

static inline void
push_free(AaChunk **head, AaChunk *chunk)
{
	Assert(!aa_chunk_is_free(chunk) && aa_chunk_tag(chunk) < AA_NCLASSES);
	chunk->info |= AA_FREE_BIT;
	*aa_chunk_link(chunk) = *head;
	AA_MARK_NOACCESS(chunk + 1, sizeof(AaChunk *));
	*head = chunk;
}

static inline AaChunk *
pop_free(AaChunk **head)
{
	AaChunk *chunk = *head;

	*head = *aa_chunk_link(chunk);
	chunk->info &= ~AA_FREE_BIT;
	aa_last_odd_chunk = chunk;
	return chunk;
}

/* Cuts span bytes from the active block, which must have room for them. */
static inline AaChunk *
cut_span(AaSet *set, Size span)
{
	AaChunk *chunk = (AaChunk *) set->unused;

	Assert(span <= (Size) (set->end - set->unused));
	set->unused += span;
	return chunk;
}

static inline AaChunk *
cut_chunk(AaSet *set, Size cls)
{
	AaChunk *chunk = cut_span(set, aa_classes.span[cls]);

	aa_chunk_stamp_with(chunk, &set->header, aa_classes.stamp[cls]);
	return chunk;
}

static inline void *
issue_small(AaChunk *chunk, unsigned cls, Size size)
{
	AA_MARK_UNDEFINED(chunk + 1, size);
	return aa_chunk_issue(chunk, size, aa_class_size(cls));
}

/*
 * Cuts the free-list heads from the active block, and moves the loose chunks
 * onto the lists.  Returns false if the block has no room.
 */
static inline bool
make_lists(AaSet *set)
{
	Size span = sizeof(AaChunk) + AA_LISTS_SIZE;
	AaChunk **lists;
	AaChunk *chunk;

	Assert(set->lists == aa_classes.no_lists);
	if ((Size) (set->end - set->unused) < span)
		return false;
	chunk = cut_span(set, span);
	aa_chunk_stamp(chunk, &set->header, AA_TAG_LISTS);
	lists = (AaChunk **) (chunk + 1);
	AA_MARK_UNDEFINED(lists, AA_LISTS_SIZE);

	/* Compilers make a slow string instruction of the equivalent memset(). */
#pragma GCC unroll 44
	for (int cls = 0; cls < AA_NCLASSES; cls++)
		lists[cls] = NULL;
	set->lists = lists;
	set->frees_quickly = set->quick_below != 0;

	while (set->loose != NULL)
	{
		chunk = pop_free(&set->loose);
		push_free(&lists[aa_chunk_tag(chunk)], chunk);
	}
	return true;
}

/* Takes a chunk of this class off the loose list, or returns NULL. */
static AaChunk *
take_loose(AaSet *set, unsigned cls)
{
	AaChunk **link = &set->loose;

	for (int i = 0; i < LOOSE_SEARCH && *link != NULL; i++)
	{
		AaChunk **next = aa_chunk_link(*link);

		if (aa_chunk_tag(*link) == cls)
			return pop_free(link);
		link = next;
	}
	return NULL;
}

/* Turn what is left of the active block into free chunks, largest first. */
static void
cut_up_rest(AaSet *set)
{
	if (set->lists == aa_classes.no_lists && !make_lists(set))
		return;

	while ((Size) (set->end - set->unused) >= aa_classes.span[0])
	{
		uint32 room = set->end - set->unused - sizeof(AaChunk);
		unsigned cls;

		if (is_classic(set))
			room = pg_prevpower2_32(room);
		cls = aa_classes.for_size[room];
		if (aa_class_size(cls) > room)
			cls--;
		push_free(&set->lists[cls], cut_chunk(set, cls));
	}
}

static bool
add_classic_block(AaSet *set, Size least)
{
	Size size = set->next_block;

	set->next_block = Min(2 * size, set->max_block);
	while (size < least)
		size *= 2;
	return aa_block_add(set, size, least, CLASSIC_RETRY_ABOVE);
}

/*
 * Allocates a small chunk when its class's free list is empty and the active
 * block has no room for it.
 */
static pg_attribute_hot pg_noinline void *
alloc_when_full(AaSet *set, Size size, int flags)
{
	unsigned cls = aa_class_for(set, size);
	Size least = sizeof(AaBlock) + aa_classes.span[cls];
	AaChunk *chunk = take_loose(set, cls);

	if (chunk != NULL)
		return issue_small(chunk, cls, size);

	/* If this makes the lists, it may put a loose chunk on this class's. */
	cut_up_rest(set);
	if (set->lists[cls] != NULL)
		return issue_small(pop_free(&set->lists[cls]), cls, size);

	if (!(is_classic(set) ?
			  add_classic_block(set, least) :
			  aa_block_add(set, aa_next_block_size(set, least), least, 0)))
		return aa_fail(&set->header, size, flags);

	chunk = cut_chunk(set, cls);
	if (set->lists == aa_classes.no_lists &&
		(set->loose != NULL || set->header.mem_allocated >= EAGER_LISTS_FROM))
		(void) make_lists(set);
	aa_last_odd_chunk = chunk;
	return issue_small(chunk, cls, size);
}

/*
 * Allocates a small chunk of this class.  is_quick is a constant, and says that
 * the set is known to be too small for prefetching.
 */
static pg_attribute_always_inline void *
alloc_in_class(AaSet *set, Size size, int flags, Size cls, bool is_quick)
{
	AaChunk **lists = set->lists;

	if (lists[cls] != NULL)
	{
		/*
		 * Without this, the compiler works out &lists[cls] before the test
		 * above, also when the chunk is then cut from the block.
		 */
		AA_FORGET_VALUE(cls);
		return issue_small(pop_free(&lists[cls]), cls, size);
	}
	if (unlikely((uintptr_t) set->unused + aa_classes.span[cls] >
				 (uintptr_t) set->end))
		return alloc_when_full(set, size, flags);
	if (!is_quick)
		aa_prefetch_for_cut(set, set->unused);
	return issue_small(cut_chunk(set, cls), cls, size);
}

/* Serves a large chunk, or any chunk of a large set. */
static pg_attribute_hot pg_noinline void *
alloc_other(AaSet *set, Size size, int flags)
{
	if (size > set->chunk_limit)
		return aa_large_alloc(set, size, flags);
	return alloc_in_class(set, size, flags, aa_classes.for_size[size], false);
}

static pg_attribute_always_inline void *
alt_alloc(MemoryContext context, Size size, int flags)
{
	AaSet *set = (AaSet *) context;

	if (likely(size < set->quick_below))
		return alloc_in_class(set, size, flags, aa_classes.for_size[size],
							  true);
	return alloc_other(set, size, flags);
}

static inline void *
classic_alloc(MemoryContext context, Size size, int flags)
{
	AaSet *set = (AaSet *) context;

	if (unlikely(size > set->chunk_limit))
		return aa_large_alloc(set, size, flags);
	return alloc_in_class(set, size, flags, aa_classic_class(size), false);
}

void *
aa_alt_alloc(AaSet *set, Size size, int flags)
{
	return alt_alloc(&set->header, size, flags);
}

static pg_attribute_hot pg_noinline void
free_without_lists(AaChunk *chunk)
{
	AaSet *set = (AaSet *) aa_chunk_owner(chunk);

	push_free(make_lists(set) ? &set->lists[aa_chunk_tag(chunk)] : &set->loose,
			  chunk);
}

/*
 * Frees a large, Generation or guard chunk.  Reports a small chunk that is free
 * already, and a header that is none of these.
 */
static pg_attribute_hot pg_noinline void
free_other(AaChunk *chunk)
{
	unsigned tag = aa_chunk_tag(chunk);

	if (tag == AA_TAG_LARGE)
		aa_large_free(chunk);
	else if (tag == AA_TAG_GENERATION)
		aa_generation_free(chunk);
	else if (tag == AA_TAG_GUARD)
		aa_tables.parts->guard_chunks->free(chunk + 1);
	else if (tag < AA_NCLASSES)
		aa_warn_of_problem(aa_chunk_owner(chunk)->name, "double free", NULL);
	else
		elog(ERROR, "pfree called with invalid pointer %p", chunk + 1);
}

/* The size class of a live small chunk; AA_NCLASSES or more for any other. */
static inline unsigned
live_class(const AaChunk *chunk)
{
	return (chunk->info >> AA_TAG_SHIFT) &
		   (AA_TAG_MASK | AA_FREE_BIT >> AA_TAG_SHIFT);
}

static pg_attribute_always_inline void
chunk_free(void *pointer)
{
	AaChunk *chunk = aa_chunk_of(pointer);
	unsigned cls = live_class(chunk);
	AaSet *set;

	if (unlikely(cls >= AA_NCLASSES))
	{
		free_other(chunk);
		return;
	}

	set = (AaSet *) aa_chunk_owner(chunk);
	aa_check_chunk_end(chunk, &set->header, aa_class_size(cls));
	aa_wipe(pointer, aa_class_size(cls));
	if (unlikely(!set->frees_quickly))
	{
		/*
		 * The lists are NULL if the caller, by a bug, frees a chunk of a
		 * deleted context.
		 */
		if (set->lists == NULL)
			return;
		if (set->lists == aa_classes.no_lists)
		{
			free_without_lists(chunk);
			return;
		}
		aa_prefetch_for_free(set, pointer);
	}
	Assert(set->lists != aa_classes.no_lists);
	push_free(&set->lists[cls], chunk);
}

void
aa_chunk_free(void *pointer)
{
	chunk_free(pointer);
}

/*
 * Copies a chunk's data to "moved", a new chunk of size bytes, and frees the
 * old chunk.  If "moved" is NULL, returns NULL and keeps the old chunk.
 */
static void *
move_chunk(void *pointer, Size room, void *moved, Size size)
{
	if (moved == NULL)
		return NULL;
	AA_IGNORE_MARKS();
	memcpy(moved, pointer, Min(room, size));
	AA_HEED_MARKS();
	chunk_free(pointer);
	return moved;
}

/* Hands out a chunk again after a repalloc() that has not moved it. */
static inline void *
reissue(AaChunk *chunk, Size size, Size room)
{
	/* The old size is not known, so tell Valgrind that all is defined. */
	AA_MARK_DEFINED(chunk + 1, size);
	return aa_chunk_issue(chunk, size, room);
}

static pg_noinline void *
realloc_other(AaChunk *chunk, Size size, int flags)
{
	MemoryContext context;
	Size room;

	switch (live_class(chunk))
	{
		case AA_TAG_LARGE:
			return aa_large_realloc(chunk, size, flags);
		case AA_TAG_GUARD:
			return aa_tables.parts->guard_chunks->realloc(chunk + 1, size,
														  flags);
		case AA_TAG_GENERATION:
			context = aa_generation_owner(chunk);
			room = aa_generation_room(chunk);
			if (size <= room)
				return reissue(chunk, size, room);
			return move_chunk(
				chunk + 1, room,
				aa_call_alloc(&aa_generation_methods, context, size, flags),
				size);
	}
	elog(ERROR, "repalloc called with freed or invalid pointer %p", chunk + 1);
	return NULL;
}

static pg_attribute_hot pg_noinline void *
realloc_by_moving(AaSet *set, void *pointer, Size room, Size size, int flags)
{
	Size want = size;
	void *moved;

	/*
	 * A chunk that grows in small steps would visit every class and leave a
	 * free chunk in each.  So it grows by half of its room, or to the next
	 * power of two if that is less.
	 */
	if (size < room + room / 2 && size <= set->chunk_limit)
		want = Min(room + room / 2, pg_nextpower2_32(size));

	moved =
		want > set->chunk_limit ?
			aa_large_alloc(set, want, flags) :
			alloc_in_class(set, want, flags, aa_class_for(set, want), false);
	if (moved != NULL && want != size)
		(void) aa_chunk_issue(aa_chunk_of(moved), size,
							  aa_class_size(aa_chunk_tag(aa_chunk_of(moved))));
	return move_chunk(pointer, room, moved, size);
}

static pg_attribute_always_inline void *
chunk_realloc(void *pointer, Size size, int flags)
{
	AaChunk *chunk = aa_chunk_of(pointer);
	unsigned cls = live_class(chunk);
	AaSet *set;
	Size room;

	if (unlikely(cls >= AA_NCLASSES))
		return realloc_other(chunk, size, flags);

	set = (AaSet *) aa_chunk_owner(chunk);
	room = aa_class_size(cls);
	aa_check_chunk_end(chunk, &set->header, room);
	if (size <= room)
		return reissue(chunk, size, room);

	/*
	 * The last chunk cut can grow where it is.  But prefer a free chunk, or
	 * a loop that grows and frees chunks would never reuse one.
	 */
	if ((char *) pointer + room == set->unused && size <= set->chunk_limit &&
		!is_classic(set))
	{
		cls = aa_classes.for_size[size];
		if (aa_class_size(cls) <= (Size) (set->end - (char *) pointer) &&
			set->lists[cls] == NULL)
		{
			set->unused = (char *) chunk;
			return reissue(cut_chunk(set, cls), size, aa_class_size(cls));
		}
	}
	return realloc_by_moving(set, pointer, room, size, flags);
}

void *
aa_chunk_realloc(void *pointer, Size size, int flags)
{
	return chunk_realloc(pointer, size, flags);
}

/* The "get_chunk_context" method, which exists from PostgreSQL 16 on. */
pg_attribute_unused() static MemoryContext chunk_context(void *pointer)
{
	AaChunk *chunk = aa_chunk_of(pointer);

	if (unlikely(aa_chunk_tag(chunk) == AA_TAG_GENERATION))
		return aa_generation_owner(chunk);
	if (unlikely(aa_chunk_tag(chunk) == AA_TAG_GUARD))
		return aa_tables.parts->guard_chunks->owner(pointer);
	return aa_chunk_owner(chunk);
}

static Size
chunk_space(void *pointer)
{
	AaChunk *chunk = aa_chunk_of(pointer);
	unsigned tag = aa_chunk_tag(chunk);

	if (likely(tag < AA_NCLASSES))
		return aa_classes.span[tag];
	if (tag == AA_TAG_GENERATION)
		return sizeof(AaChunk) + aa_generation_room(chunk);
	if (tag == AA_TAG_GUARD)
		return sizeof(AaChunk) +
			   MAXALIGN(aa_tables.parts->guard_chunks->size(pointer));
	return sizeof(AaChunk) + aa_large_room(chunk);
}

static void
classic_reset(MemoryContext context)
{
	AaSet *set = (AaSet *) context;

	aa_check_if_checking(context);
	memset(set->lists, 0, AA_LISTS_SIZE);
	set->next_block = set->init_block;
	aa_set_rewind(set);
}

/* As for the server's AllocSet, "empty" means unused since the last reset. */
static bool
set_is_empty(MemoryContext context)
{
	return context->isReset;
}

static pg_attribute_hot void
alt_delete(MemoryContext context)
{
	AaSet *set = (AaSet *) context;

	aa_check_if_checking(context);
	aa_wipe_keeper(set);
	if (unlikely(set->blocks != NULL))
		aa_blocks_release(set);
	aa_restore_stock_form(set, AA_TYPE_ASET);
	aa_delete_stock(context, AA_TYPE_ASET);
}

AA_ALLOC_METHOD(alt_alloc);
AA_ALLOC_METHOD(classic_alloc);
AA_FREE_METHOD(chunk_free);
AA_REALLOC_METHOD(chunk_realloc);
AA_SPACE_METHOD(chunk_space);

/* The other adopted kinds take the entries that they lack from this table. */
/* clang-format off */
const MemoryContextMethods aa_alt_methods = {
	.alloc = alt_alloc_method,
	.free_p = chunk_free_method,
	.realloc = chunk_realloc_method,
	.reset = aa_set_reset,
	.delete_context = alt_delete,
	AA_CONTEXT_ENTRY(chunk_context)
	.get_chunk_space = chunk_space_method,
	.is_empty = set_is_empty,
	.stats = aa_set_stats,
	AA_CHECK_ENTRY(aa_set_check)
};
/* clang-format on */

const MemoryContextMethods aa_classic_methods = {
	.alloc = classic_alloc_method,
	.reset = classic_reset,
	.delete_context = aa_set_delete,
};
