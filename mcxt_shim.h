/*
 * mcxt_shim.h
 *	  All that the allocator needs to know of one server version.
 *
 * The allocator is written against the newest shape of the methods table, in
 * which alloc and realloc get flags and the chunk methods get only a
 * pointer.  The AA_*_METHOD macros and aa_call_* functions convert.
 *
 * The Stock* structs describe memory that the server keeps private.  Nothing
 * may rely on them until aa_shim_probe() has succeeded.
 */
#ifndef MCXT_SHIM_H
#define MCXT_SHIM_H

#include "nodes/memnodes.h"
#include "utils/memutils.h"

#if PG_VERSION_NUM < 150000 || PG_VERSION_NUM >= 200000
#error                                                                         \
	"aset_alt supports PostgreSQL 15 to 19; see docs/architecture.md to add a version"
#endif
#if SIZEOF_VOID_P != 8 || !defined(__linux__)
#error "aset_alt supports 64-bit Linux only"
#endif
#ifndef __GLIBC__
#error                                                                         \
	"aset_alt needs glibc: musl (as on Alpine) has no dladdr1(), and its own calls to malloc() and mmap() cannot be redirected"
#endif

#if PG_VERSION_NUM >= 160000
#include "utils/memutils_internal.h"
#include "utils/memutils_memorychunk.h"
#endif

/* Keeps references to our own globals direct instead of through the GOT. */
#define AA_HIDDEN __attribute__((visibility("hidden")))
#define AA_EXPORT __attribute__((visibility("default")))

/*
 * Marks a large zero-initialized variable, which the linker then places apart
 * from the small ones.
 *
 * A short statement pays for each page that it touches after a context switch,
 * so the variables that it uses should lie together.  For the same reason, the
 * functions that it runs are marked pg_attribute_hot.
 */
#define AA_BULKY __attribute__((section(".bss.bulky")))

/* Emits nothing, but the compiler can no longer assume what the variable is. */
#define AA_FORGET_VALUE(variable) __asm__("" : "+r"(variable))

#define AA_KB INT64CONST(1024)
#define AA_MB (1024 * AA_KB)

/* -DAA_ASSERTIONS turns our own assertions on for a server that has none. */
#if defined(AA_ASSERTIONS) && !defined(USE_ASSERT_CHECKING)
#undef Assert
#define Assert(condition)                                                      \
	do                                                                         \
	{                                                                          \
		if (!(condition))                                                      \
			aa_shim_assertion_failed(#condition, __FILE__, __LINE__);          \
	} while (0)

static inline __attribute__((noreturn)) void
aa_shim_assertion_failed(const char *condition, const char *file, int line)
{
#if PG_VERSION_NUM >= 160000
	ExceptionalCondition(condition, file, line);
#else
	ExceptionalCondition(condition, "FailedAssertion", file, line);
#endif
}
#endif

/*
 * Valgrind marks.  They are on for a server built with USE_VALGRIND, and
 * -DAA_VALGRIND turns them on for any other.
 */
#if defined(USE_VALGRIND) || defined(AA_VALGRIND)
#include <valgrind/memcheck.h>
#define AA_MARK_DEFINED(p, n) ((void) VALGRIND_MAKE_MEM_DEFINED(p, n))
#define AA_MARK_UNDEFINED(p, n) ((void) VALGRIND_MAKE_MEM_UNDEFINED(p, n))
#define AA_MARK_NOACCESS(p, n) ((void) VALGRIND_MAKE_MEM_NOACCESS(p, n))
#define AA_IGNORE_MARKS() VALGRIND_DISABLE_ERROR_REPORTING
#define AA_HEED_MARKS() VALGRIND_ENABLE_ERROR_REPORTING
#else
#define AA_MARK_DEFINED(p, n) ((void) 0)
#define AA_MARK_UNDEFINED(p, n) ((void) 0)
#define AA_MARK_NOACCESS(p, n) ((void) 0)
#define AA_IGNORE_MARKS() ((void) 0)
#define AA_HEED_MARKS() ((void) 0)
#endif

/* ---------- The server's context types ---------- */

typedef enum AaType
{
	AA_TYPE_ASET,
	AA_TYPE_GENERATION,
	AA_TYPE_SLAB,
	AA_TYPE_BUMP
} AaType;

#if PG_VERSION_NUM >= 170000
#define AA_NTYPES 4
#else
#define AA_NTYPES 3
#endif

/* Where the server's tables are, and what they held before we wrote. */
extern AA_HIDDEN const MemoryContextMethods *aa_server_table[AA_NTYPES];
extern AA_HIDDEN MemoryContextMethods aa_stock_methods[AA_NTYPES];

static inline AaType
aa_shim_type(MemoryContext context)
{
	if (likely(IsA(context, AllocSetContext)))
		return AA_TYPE_ASET;
	if (IsA(context, GenerationContext))
		return AA_TYPE_GENERATION;
#if PG_VERSION_NUM >= 170000
	if (IsA(context, BumpContext))
		return AA_TYPE_BUMP;
#endif
	return AA_TYPE_SLAB;
}

/* ---------- Chunk headers ---------- */

/*
 * The header of our chunks, which is as large as that of a stock AllocSet
 * chunk.  The server reads its last word: on 15 as the owning context, and from
 * 16 on for the method ID in its low bits.
 *
 * info holds the method ID (bits 0 to 3), a tag that alloc/set.h defines (4 to
 * 9), the free bit (10), and a payload.  From 16 on, the payload is normally
 * the owning context's address.
 */
typedef struct AaChunk
{
#if PG_VERSION_NUM < 160000
	uint64 info;
#endif
#ifdef MEMORY_CONTEXT_CHECKING
	Size requested; /* bytes */
#endif
#if PG_VERSION_NUM < 160000
	MemoryContext owner;
#else
	uint64 info;
#endif
} AaChunk;

#define AA_TAG_SHIFT 4
#define AA_TAG_MASK 0x3F
#define AA_FREE_BIT (UINT64CONST(1) << 10)
#define AA_PAYLOAD_SHIFT 11

#if PG_VERSION_NUM >= 170000
#define AA_METHOD_ID 13
#elif PG_VERSION_NUM >= 160000
/*
 * 16 has no spare ID.  The server reserves this one only to detect a pfree() of
 * a large chunk that came from malloc().
 */
#define AA_METHOD_ID 2
#else
/*
 * 15 has no method IDs.  The first word of its own chunk headers is always
 * even, so an odd one marks a chunk as ours.
 */
#define AA_METHOD_ID 1
#endif

/* Does pfree() follow a pointer in the header before it calls any method? */
#define AA_SERVER_FOLLOWS_OWNER (PG_VERSION_NUM < 160000)

static inline bool
aa_shim_is_our_chunk(void *pointer)
{
	AaChunk *chunk = (AaChunk *) pointer - 1;

	AA_MARK_DEFINED(chunk, sizeof(AaChunk));
	return (chunk->info & ((1 << AA_TAG_SHIFT) - 1)) == AA_METHOD_ID;
}

/*
 * Writes a header with a payload of the caller's choice.  From 16 on,
 * aa_chunk_owner() does not work on such a chunk.
 */
static inline void
aa_chunk_stamp_payload(AaChunk *chunk, MemoryContext owner, uint64 tag,
					   uint64 payload)
{
	AA_MARK_UNDEFINED(chunk, sizeof(AaChunk));
	chunk->info =
		payload << AA_PAYLOAD_SHIFT | tag << AA_TAG_SHIFT | AA_METHOD_ID;
#if PG_VERSION_NUM < 160000
	chunk->owner = owner;
#endif
}

/* The part of a header that does not depend on the context. */
static inline uint64
aa_stamp_for_tag(uint64 tag)
{
	return tag << AA_TAG_SHIFT | AA_METHOD_ID;
}

/* Write a header from which aa_chunk_owner() can tell the context. */
static inline void
aa_chunk_stamp_with(AaChunk *chunk, MemoryContext owner, uint64 stamp)
{
	AA_MARK_UNDEFINED(chunk, sizeof(AaChunk));
#if PG_VERSION_NUM < 160000
	chunk->info = stamp;
	chunk->owner = owner;
#else
	/* The address's three low bits are zero, so the fields do not overlap. */
	chunk->info = ((uint64) owner << (AA_PAYLOAD_SHIFT - 3)) + stamp;
#endif
}

static inline void
aa_chunk_stamp(AaChunk *chunk, MemoryContext owner, uint64 tag)
{
	aa_chunk_stamp_with(chunk, owner, aa_stamp_for_tag(tag));
}

static inline MemoryContext
aa_chunk_owner(const AaChunk *chunk)
{
#if PG_VERSION_NUM < 160000
	return chunk->owner;
#else
	return (MemoryContext) (chunk->info >> AA_PAYLOAD_SHIFT << 3);
#endif
}

/* Bytes that a stock AllocSet sets aside for a chunk above its limit. */
static inline Size
aa_shim_large_size(Size size, Size chunk_limit)
{
#if PG_VERSION_NUM < 160000
	return MAXALIGN(Max(size, chunk_limit + 1));
#elif defined(MEMORY_CONTEXT_CHECKING)
	return MAXALIGN(size + 1);
#else
	return MAXALIGN(size);
#endif
}

/*
 * Bump chunks have a header only on checking builds, where it makes the
 * server reject pfree() of one.
 */
#if PG_VERSION_NUM >= 170000 && defined(MEMORY_CONTEXT_CHECKING)
#define AA_BUMP_HEADER sizeof(MemoryChunk)
#define aa_shim_stamp_bump(start)                                              \
	(AA_MARK_UNDEFINED(start, AA_BUMP_HEADER),                                 \
	 MemoryChunkSetHdrMaskExternal((MemoryChunk *) (start), MCTX_BUMP_ID))
#else
#define AA_BUMP_HEADER 0
#define aa_shim_stamp_bump(start) ((void) 0)
#endif

/* ---------- Defining and calling methods ---------- */

/*
 * Before 17 a method gets no flags.  The server checks the size before it calls
 * the method, and reports a NULL result itself, so the method behaves as if it
 * had been given these flags.
 */
#define AA_IMPLIED_FLAGS (MCXT_ALLOC_HUGE | MCXT_ALLOC_NO_OOM)

/* clang-format off */
#if PG_VERSION_NUM >= 170000
#define AA_FLAGS_PARAM , int flags
#define AA_FLAGS_ARG , flags
#define AA_FLAGS flags
#else
#define AA_FLAGS_PARAM
#define AA_FLAGS_ARG
#define AA_FLAGS AA_IMPLIED_FLAGS
#endif

#if PG_VERSION_NUM >= 160000
#define AA_OWNER_PARAM
#define AA_OWNER_ARG
#define AA_CONTEXT_ENTRY(function) .get_chunk_context = (function),
#else
#define AA_OWNER_PARAM MemoryContext context,
#define AA_OWNER_ARG GetMemoryChunkContext(pointer),
#define AA_CONTEXT_ENTRY(function)
#endif

#ifdef MEMORY_CONTEXT_CHECKING
#define AA_CHECK_ENTRY(function) .check = (function),
#else
#define AA_CHECK_ENTRY(function)
#endif

typedef void *(*AaAllocMethod)(MemoryContext context, Size size AA_FLAGS_PARAM);

/*
 * Each of these defines <function>_method(), a wrapper with the signature that
 * this server's methods table expects.
 */
#define AA_ALLOC_METHOD(function) \
	static pg_attribute_hot void *function##_method(MemoryContext context, Size size AA_FLAGS_PARAM) \
	{ return function(context, size, AA_FLAGS); } \
	extern int aa_no_such_variable
#define AA_FREE_METHOD(function) \
	static pg_attribute_hot void function##_method(AA_OWNER_PARAM void *pointer) \
	{ function(pointer); } \
	extern int aa_no_such_variable
#define AA_REALLOC_METHOD(function) \
	static pg_attribute_hot void *function##_method(AA_OWNER_PARAM void *pointer, Size size AA_FLAGS_PARAM) \
	{ return function(pointer, size, AA_FLAGS); } \
	extern int aa_no_such_variable
#define AA_SPACE_METHOD(function) \
	static Size function##_method(AA_OWNER_PARAM void *pointer) \
	{ return function(pointer); } \
	extern int aa_no_such_variable

static inline void *
aa_call_alloc(const MemoryContextMethods *methods, MemoryContext context,
			  Size size, int flags)
{
	return methods->alloc(context, size AA_FLAGS_ARG);
}

static inline void
aa_call_free(const MemoryContextMethods *methods, void *pointer)
{
	methods->free_p(AA_OWNER_ARG pointer);
}

static inline void *
aa_call_realloc(const MemoryContextMethods *methods, void *pointer, Size size,
				int flags)
{
	return methods->realloc(AA_OWNER_ARG pointer, size AA_FLAGS_ARG);
}
/* clang-format on */

/* Raise the server's error for a size that the flags do not allow. */
static inline void
aa_shim_check_size(MemoryContext context, Size size, int flags)
{
#if PG_VERSION_NUM >= 170000
	MemoryContextCheckSize(context, size, flags);
#endif
}

/* Raise the server's out-of-memory error, or return NULL if flags say so. */
static inline void *
aa_shim_out_of_memory(MemoryContext context, Size size, int flags)
{
#if PG_VERSION_NUM >= 170000
	return MemoryContextAllocationFailure(context, size, flags);
#else
	return NULL;
#endif
}

/* ---------- Adoption and hand-back ---------- */

#if PG_VERSION_NUM >= 170000
typedef uint32 StockSize;
#else
typedef Size StockSize;
#endif

/*
 * A stock context's block and chunk sizes, in bytes.  Generation and Bump
 * contexts have these right after the common header.
 */
typedef struct StockSizes
{
	StockSize init_block;
	StockSize max_block;
	StockSize next_block;
	StockSize chunk_limit;
} StockSizes;

typedef struct StockBlock
{
	MemoryContext owner;
	struct StockBlock *prev;
	struct StockBlock *next;
	char *unused;
	char *end;
} StockBlock;

#define AA_SCRATCH_WORDS 11

typedef struct StockAllocSet
{
	MemoryContextData header;
	StockBlock *active;
	void *free_lists[AA_SCRATCH_WORDS];
	StockSizes sizes;
#if PG_VERSION_NUM < 170000
	StockBlock *keeper;
#endif
	int cache_index;
	StockBlock first_block;
} StockAllocSet;

/*
 * The scratch area is the part of an adopted context's struct in which we keep
 * our own state.  In an AllocSet it is the free lists, which are all NULL while
 * the set is empty.  Generation and Bump contexts have other data there.  That
 * is saved at AA_PARKING_OFFSET in the first block, past all that the server
 * has written, until the context is handed back.
 */
#define AA_SCRATCH_OFFSET offsetof(StockAllocSet, free_lists)
#define AA_SCRATCH_SIZE (AA_SCRATCH_WORDS * sizeof(void *))
#define AA_PARKING_OFFSET 256

#define AA_STOCK_BLOCK_HEADER sizeof(StockBlock)

/* No block of ours is larger, unless it holds a single chunk. */
#define AA_MAX_BLOCK_SIZE ((Size) 0x3FFFFFF8)

static inline StockSizes *
aa_shim_sizes(MemoryContext context, AaType type)
{
	Assert(type != AA_TYPE_SLAB);
	if (type == AA_TYPE_ASET)
		return &((StockAllocSet *) context)->sizes;
	return (StockSizes *) (context + 1);
}

/* Offset from the context of the first byte that is ours to hand out. */
static inline Size
aa_shim_keeper_start(AaType type)
{
	return type == AA_TYPE_ASET ? sizeof(StockAllocSet) :
								  AA_PARKING_OFFSET + AA_SCRATCH_SIZE;
}

extern bool aa_shim_holds_nothing(MemoryContext context, AaType type);

/*
 * Can a chunk's header hold this context's address?  From 16 on, it has no room
 * for an address's top byte.
 */
static inline bool
aa_shim_fits_in_header(MemoryContext context)
{
	return AA_SERVER_FOLLOWS_OWNER || (uint64) context >> 56 == 0;
}

/*
 * Can this stock context be adopted?  It must have only its first block, with
 * nothing in it, and be of a type and block size that we support.
 */
static inline bool
aa_shim_can_adopt(MemoryContext context, AaType type)
{
	StockAllocSet *set = (StockAllocSet *) context;

	if (type == AA_TYPE_SLAB || !aa_shim_fits_in_header(context) ||
		aa_shim_sizes(context, type)->max_block > AA_MAX_BLOCK_SIZE)
		return false;
	if (type != AA_TYPE_ASET)
		return aa_shim_holds_nothing(context, type);
	return set->active == &set->first_block && set->first_block.next == NULL &&
		   set->first_block.unused == (char *) (set + 1);
}

/* Saves what the server has in the scratch area, before we overwrite it. */
static inline void
aa_shim_borrow_scratch(MemoryContext context, AaType type)
{
	char *base = (char *) context;

	if (type == AA_TYPE_ASET)
		return;
	AA_MARK_UNDEFINED(base + AA_PARKING_OFFSET, AA_SCRATCH_SIZE);
	memcpy(base + AA_PARKING_OFFSET, base + AA_SCRATCH_OFFSET, AA_SCRATCH_SIZE);
}

/* Restores the scratch area to that of an empty stock context. */
static inline void
aa_shim_return_scratch(MemoryContext context, AaType type)
{
	char *base = (char *) context;

	if (type == AA_TYPE_ASET)
	{
		void **slots = ((StockAllocSet *) context)->free_lists;

		/* Unrolled, since memset() may become a slow string instruction. */
#pragma GCC unroll 11
		for (int i = 0; i < AA_SCRATCH_WORDS; i++)
			slots[i] = NULL;
	}
	else
		memcpy(base + AA_SCRATCH_OFFSET, base + AA_PARKING_OFFSET,
			   AA_SCRATCH_SIZE);
}

/* The block sizes that a context was created with. */
static inline void
aa_shim_block_sizes(MemoryContext context, AaType type, uint32 *init_block,
					uint32 *max_block)
{
	*init_block = aa_shim_sizes(context, type)->init_block;
	*max_block = aa_shim_sizes(context, type)->max_block;
}

/* Lets the server's "delete" method skip the reset of an empty context. */
static inline void
aa_shim_mark_reset(MemoryContext context)
{
	context->isReset = true;
}

/* ---------- Reading a stock AllocSet ---------- */

/* Is a request of this size sure to need no new block? */
static inline bool
aa_shim_stock_has_room(MemoryContext context, Size size)
{
	const StockAllocSet *set = (const StockAllocSet *) context;

	/* Rounding up to a class less than doubles a size of 8 or more. */
	return IsA(context, AllocSetContext) && size <= set->sizes.chunk_limit &&
		   (Size) (set->active->end - set->active->unused) >=
			   2 * size + 8 + sizeof(AaChunk);
}

/* Is this a stock chunk whose pfree() is sure not to release a block? */
static inline bool
aa_shim_is_small_stock_chunk(void *pointer)
{
#if PG_VERSION_NUM < 160000
	AaChunk *chunk = (AaChunk *) pointer - 1;

	AA_MARK_DEFINED(chunk, sizeof(AaChunk));
	return IsA(chunk->owner, AllocSetContext) &&
		   chunk->info <= ((StockAllocSet *) chunk->owner)->sizes.chunk_limit;
#else
	MemoryChunk *chunk = PointerGetMemoryChunk(pointer);

	AA_MARK_DEFINED(chunk, sizeof(MemoryChunk));
	return (chunk->hdrmask & MEMORY_CONTEXT_METHODID_MASK) == MCTX_ASET_ID &&
		   !MemoryChunkIsExternal(chunk);
#endif
}

/* Returns where a free stock chunk keeps the address of the next one. */
static inline AaChunk **
aa_shim_stock_link(AaChunk *chunk)
{
	AA_MARK_DEFINED(chunk, sizeof(AaChunk) + sizeof(void *));
#if PG_VERSION_NUM < 160000
	return (AaChunk **) &chunk->owner;
#else
	return (AaChunk **) (chunk + 1);
#endif
}

/* Bytes that a chunk spans, its header included, and whether it is large. */
extern Size aa_shim_stock_span(const StockBlock *block, AaChunk *chunk,
							   bool *large);

/* ---------- Writing to the server's tables ---------- */

typedef struct AaServerPatch
{
	/* alloc and delete_context; from 16 on, also free_p and realloc */
	const MemoryContextMethods *stock;
	/* From 16 on, the chunk methods for our method ID */
	const MemoryContextMethods *own;
} AaServerPatch;

/* These return NULL on success, or else the reason for the failure. */
extern const char *aa_shim_probe(void);
extern const char *aa_shim_patch(const AaServerPatch *patch);
extern const char *aa_shim_unpatch(void);

#endif /* MCXT_SHIM_H */
