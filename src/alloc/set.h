/*
 * set.h
 *	  The layout of an adopted context, its blocks and its chunks.
 *
 * A set is a stock context whose methods are ours.  Its state lives in the
 * scratch area of the stock struct; see mcxt_shim.h.  The rest of the server's
 * allocation is the set's first block, the keeper, which has no header and is
 * not in the block list.  Small chunks are cut from the active block.  The list
 * starts with the active block, unless that is the keeper.  A dedicated block,
 * which holds one large chunk, goes right behind the active one.
 *
 * The used part of a block is an unbroken row of chunks, each with a header
 * whose tag gives its size.  (Bump contexts are the exception: no headers.)
 */
#ifndef AA_SET_H
#define AA_SET_H

#include "aset_alt.h"
#include "alloc/classes.h"

/* Tags below AA_NCLASSES are size classes. */
#define AA_TAG_LISTS 60		 /* the set's free-list heads */
#define AA_TAG_LARGE 61		 /* alone in a dedicated block */
#define AA_TAG_GENERATION 62 /* see sequential.c */
#define AA_TAG_GUARD 63		 /* inside another chunk; see guard/zones.h */

#define AA_LISTS_SIZE (AA_NCLASSES * sizeof(AaChunk *))

/* The byte that freed memory is filled with, as in the server. */
#define AA_POISON 0x7F

/* As large as a stock block header, so that classic fills blocks alike. */
typedef struct AaBlock
{
	struct AaBlock *prev;
	struct AaBlock *next;
	MemoryContext owner;
	Size size; /* bytes, this header included */
	uint32
		used; /* offset of the unused rest, stale while active; or AA_TAGGED */
	int32 live; /* AA_DEDICATED, or the live chunks of a Generation block */
} AaBlock;

#define AA_DEDICATED (-1)

typedef struct AaSet
{
	MemoryContextData header;
	void *not_ours; /* the stock struct's word before the scratch area */

	char *unused; /* the rest of the active block */
	char *end;
	AaChunk **lists;  /* a head for each class; see aset_alt.c */
	Size quick_below; /* see aa_set_choose_paths() */
	AaChunk *loose;	  /* chunks freed while there was no room for lists */
	AaBlock *blocks;

	/* Bytes; the keeper's are offsets from the context. */
	uint32 chunk_limit; /* larger chunks get a dedicated block */
	uint32 keeper_start;
	uint32 keeper_end;
	uint32 keeper_used; /* stale while the keeper is active */
	uint32 init_block;
	uint32 max_block;

	union
	{
		uint32 next_block;	/* classic: bytes */
		int32 keeper_live;	/* Generation: chunks */
		uint32 quarantined; /* guard: bytes of the chunks in its ring */
	};
	uint8 table;		/* the AaTableId of its methods */
	bool frees_quickly; /* see aa_set_choose_paths() */
	void *last_freed;	/* guard: the newest in its ring of freed chunks */
} AaSet;

StaticAssertDecl(offsetof(AaSet, unused) == AA_SCRATCH_OFFSET &&
					 sizeof(AaSet) <= AA_SCRATCH_OFFSET + AA_SCRATCH_SIZE,
				 "a set must fit the borrowed words");
StaticAssertDecl(sizeof(AaBlock) == AA_STOCK_BLOCK_HEADER,
				 "block headers must be as large as the server's");

/*
 * The last small chunk that was taken from a free list, or cut as the first of
 * a new block.  stores.c needs it, because such a chunk cannot be found from
 * the end of the active block's used part.  It is set to NULL whenever a block
 * is released or a context is handed back, so it never points to unmapped
 * memory.
 */
extern AA_HIDDEN AaChunk *aa_last_odd_chunk;

static inline AaChunk *
aa_chunk_of(void *pointer)
{
	AaChunk *chunk = (AaChunk *) pointer - 1;

	AA_MARK_DEFINED(chunk, sizeof(AaChunk));
	return chunk;
}

static inline unsigned
aa_chunk_tag(const AaChunk *chunk)
{
	return (chunk->info >> AA_TAG_SHIFT) & AA_TAG_MASK;
}

static inline bool
aa_chunk_is_free(const AaChunk *chunk)
{
	return (chunk->info & AA_FREE_BIT) != 0;
}

/* A free chunk's first word points to the next one. */
static inline AaChunk **
aa_chunk_link(AaChunk *chunk)
{
	AA_MARK_DEFINED(chunk, sizeof(AaChunk) + sizeof(AaChunk *));
	return (AaChunk **) (chunk + 1);
}

static inline AaBlock *
aa_large_block(AaChunk *chunk)
{
	return (AaBlock *) chunk - 1;
}

/* NULL while the keeper is active. */
static inline AaBlock *
aa_active_block(const AaSet *set)
{
	return set->blocks != NULL && set->blocks->live != AA_DEDICATED ?
			   set->blocks :
			   NULL;
}

/*
 * Returns the data of a chunk that has "room" bytes, of which the caller asked
 * for "size".  On checking builds, marks the byte after those.
 */
static inline void *
aa_chunk_issue(AaChunk *chunk, Size size, Size room)
{
	char *data = (char *) (chunk + 1);

	Assert(size <= room && (uintptr_t) data == MAXALIGN(data));
#ifdef MEMORY_CONTEXT_CHECKING
	chunk->requested = size;
	if (size < room)
	{
		AA_MARK_UNDEFINED(data + size, 1);
		data[size] = AA_POISON - 1;
	}
#endif
	AA_MARK_NOACCESS(data + size, room - size);
	return data;
}

/* Has the byte after a live chunk's data been left alone, as far as we know? */
static inline bool
aa_chunk_end_is_intact(const AaChunk *chunk, Size room)
{
#ifdef MEMORY_CONTEXT_CHECKING
	const char *data = (const char *) (chunk + 1);
	bool intact;

	AA_IGNORE_MARKS();
	intact =
		chunk->requested == room ||
		(chunk->requested < room && data[chunk->requested] == AA_POISON - 1);
	AA_HEED_MARKS();
	return intact;
#else
	return true;
#endif
}

/*
 * Chunks are mostly cut in order, and often freed in that order.  Their uneven
 * sizes hide that from the CPU, so tell it which memory is next.
 *
 * A prefetch from a page that is not present costs a walk of the page table
 * every time, which a loop that stays in one place would pay at each turn.  So
 * there is none in a small set, which is in the cache anyway, nor ahead of a
 * freed chunk into memory that has not been cut yet.
 */
#define AA_PREFETCH_FROM ((Size) 2 * 1024 * 1024)
#define AA_PREFETCH_AHEAD 4096

/*
 * Sets the fields that choose between the quick and the general paths.
 *
 * An allocation tests only quick_below, and a pfree() only frees_quickly.
 * Their quick paths do not prefetch, make no dedicated block, and make no free
 * lists.  The general paths are right for any set.  Call this when the set has
 * got a new active block, and when a reset takes its blocks.
 */
static inline void
aa_set_choose_paths(AaSet *set, bool is_large)
{
	set->quick_below = is_large ? 0 : (Size) set->chunk_limit + 1;
	set->frees_quickly = !is_large && set->lists != aa_classes.no_lists;
}

static inline bool
aa_set_is_large(const AaSet *set)
{
	return set->header.mem_allocated >= AA_PREFETCH_FROM;
}

static inline void
aa_prefetch_for_cut(const AaSet *set, const void *position)
{
	uintptr_t ahead = (uintptr_t) position + AA_PREFETCH_AHEAD;

	/* A typical tuple spans three cache lines. */
	if (aa_set_is_large(set))
	{
		__builtin_prefetch((const void *) ahead, 1);
		__builtin_prefetch((const void *) (ahead + 64), 1);
		__builtin_prefetch((const void *) (ahead + 128), 1);
	}
}

static inline void
aa_prefetch_for_free(const AaSet *set, const void *position)
{
	uintptr_t ahead = (uintptr_t) position + AA_PREFETCH_AHEAD;

	if (aa_set_is_large(set) &&
		ahead - (uintptr_t) set->unused > AA_PREFETCH_AHEAD)
	{
		__builtin_prefetch((const void *) ahead, 1);
		__builtin_prefetch((const void *) (ahead - 64), 1);
	}
}

/* Marks memory as freed, and fills it where the server fills its own. */
static inline void
aa_wipe(void *start, Size size)
{
#ifdef CLOBBER_FREED_MEMORY
	AA_MARK_UNDEFINED(start, size);
	memset(start, AA_POISON, size);
#endif
	AA_MARK_NOACCESS(start, size);
}

/* Bytes that a large chunk can hold. */
static inline Size
aa_large_room(AaChunk *chunk)
{
	return aa_large_block(chunk)->size - sizeof(AaBlock) - sizeof(AaChunk);
}

/*
 * The payload of a Generation chunk's header has its room in words in this many
 * low bits.  sequential.c describes the rest.
 */
#define AA_GENERATION_WORDS_BITS 16

static inline Size
aa_generation_room(const AaChunk *chunk)
{
	uint64 mask = (UINT64CONST(1) << AA_GENERATION_WORDS_BITS) - 1;

	return ((chunk->info >> AA_PAYLOAD_SHIFT) & mask) * 8;
}

#endif /* AA_SET_H */
