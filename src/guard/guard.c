/*
 * guard.c
 *	  Kind guard: alt with red zones, poison and a quarantine.
 *
 * zones.h has the layout of a chunk.  A freed small chunk is poisoned, and
 * waits in a ring of its context's before its carrier is freed.  A freed large
 * chunk, and at reset or delete every block, goes to the process's quarantine
 * (quarantine.c).  Poison is checked on the way out of either.
 *
 * Damage to a chunk that the caller has passed to pfree() or repalloc(), and a
 * double free, are an ERROR where an ERROR is safe.  Damage that is found
 * anywhere else is a WARNING.  A request that cannot be served, such as a
 * repalloc() of a freed chunk, is always an ERROR.
 */
#include "postgres.h"

#include "alloc/admit.h"
#include "alloc/alt.h"
#include "alloc/reset.h"
#include "guard/guard.h"
#include "guard/quarantine.h"
#include "guard/segv.h"
#include "guard/zones.h"
#include "server/contexts.h"
#include "server/state.h"

/* New chunks are filled with this. */
#define JUNK_BYTE 0xCB

/* Bytes of freed small chunks that one context keeps in its ring. */
#define MAX_RING_BYTES (256 * 1024)

/*
 * An AaProblemFn that raises an ERROR if that is safe, or else gives a WARNING.
 */
static void
raise_if_safe(const char *context_name, const char *text, void *arg)
{
	if (aa_error_is_safe())
		aa_report_problem(ERROR, context_name, text);
	aa_warn_of_problem(context_name, text, arg);
}

static const char *
context_name_of(AaGuard *guard)
{
	const char *name = aa_quarantine_context_name(guard);

	if (name != NULL)
		return name;
	return guard->state == AA_GUARD_DETACHED || !aa_guard_is_readable(guard) ?
			   "(unknown)" :
			   aa_context_name(aa_chunk_owner(aa_guard_carrier(guard)));
}

static pg_noinline void
report_misuse(AaGuard *guard, const char *what, AaProblemFn report)
{
	char text[AA_PROBLEM_SIZE];

	aa_guard_describe(text, what, guard, 0);
	report(context_name_of(guard), text, NULL);
}

/*
 * Checks a chunk that was passed to pfree() or repalloc(), and returns whether
 * it is live.  If it has been freed, report_freed() is called with a text that
 * begins with if_freed.
 */
static inline bool
check_argument(AaGuard *guard, const char *if_freed, AaProblemFn report_freed)
{
	if (unlikely(guard->state != AA_GUARD_LIVE && aa_guard_is_readable(guard)))
		report_misuse(guard, if_freed, report_freed);
	else if (unlikely(!aa_guard_is_intact(guard)))
		aa_guard_report_damage(guard, context_name_of(guard), true,
							   raise_if_safe, NULL);
	return guard->state == AA_GUARD_LIVE;
}

/*
 * The "alloc" method of aa_freed_context, which a caller reaches by allocating
 * in the context of a freed chunk.
 */
static void *
freed_alloc(MemoryContext context, Size size, int flags)
{
	aa_guard_raise(aa_freed_context.name, "use after free of a chunk's context",
				   NULL);
	return NULL;
}

AA_ALLOC_METHOD(freed_alloc);

static pg_noinline void
prepare_process(void)
{
	static MemoryContextMethods freed_methods;

	freed_methods = aa_alt_methods;
	freed_methods.alloc = freed_alloc_method;
	aa_freed_context.methods = &freed_methods;
	aa_guard_catch_segv();
}

/*
 * Allocates a guard chunk.  All but its first "filled" bytes, which the caller
 * will write, are set to JUNK_BYTE.
 */
static inline void *
make_chunk(MemoryContext context, Size size, int flags, Size filled)
{
	AaGuard *guard;

	if (unlikely(aa_freed_context.methods == NULL))
		prepare_process();
	aa_shim_check_size(context, size, flags);
	guard = aa_alt_alloc(
		(AaSet *) context,
		Min(sizeof(AaGuard) + size + AA_REAR_ZONE, MaxAllocHugeSize),
		flags | MCXT_ALLOC_HUGE);
	if (unlikely(guard == NULL))
		return NULL;

	AA_MARK_DEFINED(guard, sizeof(AaGuard));
	guard->caller = aa_find_caller();
	guard->state = AA_GUARD_LIVE;
	guard->size = size;
	aa_guard_write_front(guard, context);
	memset(aa_guard_data(guard) + filled, JUNK_BYTE, size - filled);
	AA_MARK_UNDEFINED(aa_guard_data(guard), size);
	aa_guard_write_rear(guard);
	return aa_guard_data(guard);
}

static inline void *
guard_alloc(MemoryContext context, Size size, int flags)
{
	return make_chunk(context, size, flags, 0);
}

/* Frees the carrier of the chunk that has been longest in the set's ring. */
static void
release_oldest(AaSet *set)
{
	AaGuard *newest = aa_guard_of(aa_guard_data(set->last_freed));
	AaGuard *oldest = aa_guard_of(aa_guard_data(newest->next));

	/*
	 * If the oldest chunk's bookkeeping is destroyed, its link cannot be
	 * trusted.  Then abandon the ring; the next reset releases its chunks.
	 */
	if (unlikely(!aa_guard_is_readable(oldest)))
	{
		set->last_freed = NULL;
		set->quarantined = 0;
		return;
	}
	newest->next = oldest->next;
	set->quarantined -= aa_chunk_span(aa_guard_carrier(oldest));
	if (unlikely(!aa_guard_is_intact(oldest)))
		aa_guard_report_damage(oldest, aa_context_name(&set->header), true,
							   aa_warn_of_problem, NULL);
	oldest->state = AA_GUARD_RELEASED;
	aa_chunk_free(oldest);
}

/* Puts a live chunk that is intact into the ring, or the quarantine. */
static void
retire(AaGuard *guard)
{
	AaChunk *carrier = aa_guard_carrier(guard);
	AaSet *set = (AaSet *) aa_chunk_owner(carrier);
	AaGuard *newest = set->last_freed;

	if (aa_chunk_tag(carrier) == AA_TAG_LARGE)
	{
		aa_guard_detach(guard);
		aa_block_unlink(set, aa_large_block(carrier));
		aa_quarantine_add(aa_large_block(carrier),
						  aa_context_name(&set->header));
		return;
	}

	aa_guard_poison(guard);
	guard->state = AA_GUARD_IN_RING;
	if (newest != NULL)
	{
		newest = aa_guard_of(aa_guard_data(newest));
		guard->next = newest->next;
		newest->next = guard;
	}
	else
		guard->next = guard;
	set->last_freed = guard;
	set->quarantined += aa_classes.span[aa_chunk_tag(carrier)];
	while (set->quarantined > MAX_RING_BYTES)
		release_oldest(set);
}

static void
guard_free(void *pointer)
{
	AaGuard *guard = aa_guard_of(pointer);

	if (check_argument(guard, "double free", raise_if_safe))
		retire(guard);
}

/* Always moves the chunk, so that a stale pointer to it is found. */
static void *
guard_realloc(void *pointer, Size size, int flags)
{
	AaGuard *guard = aa_guard_of(pointer);
	Size kept;
	void *moved;

	if (!check_argument(guard, "use after free", aa_guard_raise))
		aa_guard_raise("(unknown)", "repalloc of a destroyed chunk", NULL);
	kept = Min(size, guard->size);
	moved = make_chunk(aa_chunk_owner(aa_guard_carrier(guard)), size,
					   flags | AA_ALLOC_RESIZE, kept);
	if (moved != NULL)
	{
		memcpy(moved, pointer, kept);
		retire(guard);
	}
	return moved;
}

static MemoryContext
guard_owner(void *pointer)
{
	return aa_guard_owner(aa_guard_of(pointer));
}

static Size
guard_size(void *pointer)
{
	return aa_guard_of(pointer)->size;
}

/* The data of the chunk in a carrier, or NULL if it has been freed. */
void *
aa_guard_live_data(AaChunk *carrier)
{
	return !aa_chunk_is_free(carrier) &&
				   aa_guard_in(carrier)->state == AA_GUARD_LIVE ?
			   aa_guard_data(aa_guard_in(carrier)) :
			   NULL;
}

void
aa_guard_verify(AaSet *set, AaProblemFn report, void *arg)
{
	AaBlockWalk walk = {0};

	while (aa_next_block(set, &walk))
		aa_guard_check_chunks(&walk.info, aa_context_name(&set->header), false,
							  false, report, arg);
}

static void
guard_reset(MemoryContext context)
{
	AaSet *set = (AaSet *) context;
	const char *name = aa_context_name(context);
	AaBlock *block = aa_active_block(set);

	if (block != NULL)
		block->used = set->unused - (char *) block;
	set->unused = set->end = (char *) set + set->keeper_start;
	aa_set_drop_lists(set);
	aa_set_choose_paths(set, false);
	set->last_freed = NULL;
	set->quarantined = 0;

	while ((block = set->blocks) != NULL)
	{
		AaBlockInfo info = aa_guard_block_info(block);

		aa_block_unlink(set, block);
		aa_guard_check_chunks(&info, name, true, true, aa_warn_of_problem,
							  NULL);
		aa_quarantine_add(block, name);
	}
}

AA_ALLOC_METHOD(guard_alloc);

const MemoryContextMethods aa_guard_methods = {
	.alloc = guard_alloc_method,
	.reset = guard_reset,
	.delete_context = aa_set_delete,
};

const AaChunkMethods aa_guard_chunk_methods = {
	.free = guard_free,
	.realloc = guard_realloc,
	.owner = guard_owner,
	.size = guard_size,
};
