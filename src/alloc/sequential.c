/*
 * sequential.c
 *	  The server's Generation and Bump contexts, on pooled blocks.
 *
 * The tuples of sorts and tuple stores live in these contexts, so they gain as
 * much from the pool's reused pages as any AllocSet.  Both types cut chunks of
 * the exact size, one after another, and keep no free lists.  A Bump chunk
 * cannot be freed, and has a header only on checking builds.  A Generation
 * block counts its live chunks, and is released when the last one is freed,
 * unless it is the keeper or the active block.
 *
 * The payload of a Generation chunk's header is its room in words, whether it
 * is in the keeper, and its offset from its block (or from the context).
 */
#include "postgres.h"

#include "alloc/admit.h"
#include "alloc/block.h"
#include "alloc/problem.h"
#include "alloc/reset.h"
#include "alloc/sequential.h"

#define IN_KEEPER (UINT64CONST(1) << AA_GENERATION_WORDS_BITS)
#define OFFSET_SHIFT (AA_GENERATION_WORDS_BITS + 1)

static inline uint64
payload_of(const AaChunk *chunk)
{
	return chunk->info >> AA_PAYLOAD_SHIFT;
}

/* The chunk's block, or for one in the keeper its context. */
static inline void *
home_of(AaChunk *chunk)
{
	return (char *) chunk - (payload_of(chunk) >> OFFSET_SHIFT);
}

MemoryContext
aa_generation_owner(AaChunk *chunk)
{
	return payload_of(chunk) & IN_KEEPER ? home_of(chunk) :
										   ((AaBlock *) home_of(chunk))->owner;
}

static inline bool
has_room(const AaSet *set, Size span)
{
	return (uintptr_t) set->unused + span <= (uintptr_t) set->end;
}

static bool
add_block(AaSet *set, Size span)
{
	Size least = sizeof(AaBlock) + span;

	return aa_block_add(set, aa_next_block_size(set, least), least, 0);
}

static inline void *
cut_generation_chunk(AaSet *set, Size size)
{
	AaBlock *block = aa_active_block(set);
	AaChunk *chunk = (AaChunk *) set->unused;
	Size room = MAXALIGN(size);
	uint64 payload = room / 8;

	Assert(payload < IN_KEEPER && has_room(set, sizeof(AaChunk) + room));
	if (likely(block != NULL))
	{
		block->live++;
		payload |= (uint64) (set->unused - (char *) block) << OFFSET_SHIFT;
	}
	else
	{
		set->keeper_live++;
		payload |=
			(uint64) (set->unused - (char *) set) << OFFSET_SHIFT | IN_KEEPER;
	}
	set->unused += sizeof(AaChunk) + room;
	aa_prefetch_for_cut(set, chunk);
	aa_chunk_stamp_payload(chunk, &set->header, AA_TAG_GENERATION, payload);
	AA_MARK_UNDEFINED(chunk + 1, size);
	return aa_chunk_issue(chunk, size, room);
}

static pg_noinline void *
generation_alloc_when_full(AaSet *set, Size size, int flags)
{
	AaBlock *old = aa_active_block(set);

	if (!add_block(set, sizeof(AaChunk) + MAXALIGN(size)))
		return aa_fail(&set->header, size, flags);

	/* Only a pfree() releases a block, and an empty one will see no more. */
	if (old != NULL && old->live == 0)
	{
		aa_block_unlink(set, old);
		aa_block_dispose(old);
	}
	return cut_generation_chunk(set, size);
}

static inline void *
generation_alloc(MemoryContext context, Size size, int flags)
{
	AaSet *set = (AaSet *) context;

	if (unlikely(size > set->chunk_limit))
		return aa_large_alloc(set, size, flags);
	if (unlikely(!has_room(set, sizeof(AaChunk) + MAXALIGN(size))))
		return generation_alloc_when_full(set, size, flags);
	return cut_generation_chunk(set, size);
}

void
aa_generation_free(AaChunk *chunk)
{
	AaSet *set = (AaSet *) aa_generation_owner(chunk);
	AaBlock *block = payload_of(chunk) & IN_KEEPER ? NULL : home_of(chunk);

	if (unlikely(aa_chunk_is_free(chunk)))
		elog(ERROR, "pfree called with freed pointer %p", chunk + 1);
	aa_check_chunk_end(chunk, &set->header, aa_generation_room(chunk));
	aa_wipe(chunk + 1, aa_generation_room(chunk));
	chunk->info |= AA_FREE_BIT;

	/* An active block that has become empty is used again from its start. */
	Assert((block != NULL ? block->live : set->keeper_live) > 0);
	if (block == NULL)
	{
		if (--set->keeper_live == 0 && aa_active_block(set) == NULL)
			set->unused = (char *) set + set->keeper_start;
	}
	else if (--block->live == 0)
	{
		if (block == aa_active_block(set))
			set->unused = (char *) (block + 1);
		else
		{
			aa_block_unlink(set, block);
			aa_block_dispose(block);
		}
	}
}

static void
generation_reset(MemoryContext context)
{
	aa_set_reset(context);
	((AaSet *) context)->keeper_live = 0;
}

static bool
generation_is_empty(MemoryContext context)
{
	AaSet *set = (AaSet *) context;

	for (AaBlock *block = set->blocks; block != NULL; block = block->next)
	{
		if (block->live != 0)
			return false;
	}
	return set->keeper_live == 0;
}

static inline void *
cut_bump_chunk(AaSet *set, Size size)
{
	char *start = set->unused;

	set->unused += AA_BUMP_HEADER + MAXALIGN(size);
	aa_prefetch_for_cut(set, start);
	aa_shim_stamp_bump(start);
	AA_MARK_UNDEFINED(start + AA_BUMP_HEADER, size);
	return start + AA_BUMP_HEADER;
}

static pg_noinline void *
bump_alloc_when_full(AaSet *set, Size size, int flags)
{
	if (!add_block(set, AA_BUMP_HEADER + MAXALIGN(size)))
		return aa_fail(&set->header, size, flags);
	return cut_bump_chunk(set, size);
}

static inline void *
bump_alloc(MemoryContext context, Size size, int flags)
{
	AaSet *set = (AaSet *) context;

	if (unlikely(size > set->chunk_limit))
		return aa_large_alloc(set, size, flags);
	if (unlikely(!has_room(set, AA_BUMP_HEADER + MAXALIGN(size))))
		return bump_alloc_when_full(set, size, flags);
	return cut_bump_chunk(set, size);
}

static bool
bump_is_empty(MemoryContext context)
{
	AaSet *set = (AaSet *) context;

	return set->blocks == NULL &&
		   set->unused == (char *) set + set->keeper_start;
}

AA_ALLOC_METHOD(generation_alloc);
AA_ALLOC_METHOD(bump_alloc);

const MemoryContextMethods aa_generation_methods = {
	.alloc = generation_alloc_method,
	.reset = generation_reset,
	.delete_context = aa_set_delete,
	.is_empty = generation_is_empty,
};

const MemoryContextMethods aa_bump_methods = {
	.alloc = bump_alloc_method,
	.delete_context = aa_set_delete,
	.is_empty = bump_is_empty,
};
