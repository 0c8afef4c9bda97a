/*
 * mcxt_shim.c
 *	  Proves the server's private layout, and writes to its methods tables.
 *
 * PostgreSQL has no hook for context creation, so we get onto the allocation
 * path by replacing entries of its read-only methods tables.  Before that,
 * aa_shim_probe() builds a stock context of each type and checks by its
 * behaviour every field that mcxt_shim.h assumes.  It writes to none of those
 * fields, and follows no pointer in them before comparing it with the expected
 * address.
 */
#include "postgres.h"

#include <dlfcn.h>
#include <link.h>

#include "mcxt_shim.h"
#include "server/patch.h"

const MemoryContextMethods *aa_server_table[AA_NTYPES];
MemoryContextMethods aa_stock_methods[AA_NTYPES];

#if PG_VERSION_NUM >= 160000
/* The server's entry for AA_METHOD_ID, and what it held before we wrote. */
static const MemoryContextMethods *own_entry;
static MemoryContextMethods own_entry_before;
#endif

/* Sizes that keep a probe out of the server's cache of empty contexts. */
#define PROBE_INIT_BLOCK ((Size) 2048)
#define PROBE_MAX_BLOCK ((Size) 16384)

#define EXPECT(condition)                                                      \
	do                                                                         \
	{                                                                          \
		if (!(condition))                                                      \
			return "the server's memory contexts do not behave as expected "   \
				   "(" #condition ")";                                         \
	} while (0)

/* Does this stock context have only its first block, with no chunk in use? */
bool
aa_shim_holds_nothing(MemoryContext context, AaType type)
{
	MemoryContextCounters counters = {0};

	if (!aa_stock_methods[type].is_empty(context))
		return false;
	aa_stock_methods[type].stats(context, NULL, NULL, &counters, false);
	return counters.nblocks == 1;
}

Size
aa_shim_stock_span(const StockBlock *block, AaChunk *chunk, bool *large)
{
	AA_MARK_DEFINED(chunk, sizeof(AaChunk));
#if PG_VERSION_NUM < 160000
	*large = chunk->info > ((StockAllocSet *) block->owner)->sizes.chunk_limit;
	return sizeof(AaChunk) + chunk->info;
#else
	*large = MemoryChunkIsExternal((MemoryChunk *) chunk);
	if (*large)
		return block->end - (char *) chunk;
	return sizeof(AaChunk) +
		   ((Size) 8 << MemoryChunkGetValue((MemoryChunk *) chunk));
#endif
}

static bool
belongs_to_server(const void *address)
{
	Dl_info server;
	Dl_info found;

	return dladdr((const void *) palloc, &server) != 0 &&
		   dladdr(address, &found) != 0 && found.dli_fbase == server.dli_fbase;
}

/*
 * Records a type's methods table.  Fails if another library has replaced the
 * table or one of its entries.
 */
static const char *
probe_table(MemoryContext context, AaType type)
{
	const MemoryContextMethods *table = context->methods;
	const void *const *entries = (const void *const *) table;

	EXPECT(aa_shim_type(context) == type);
	EXPECT(belongs_to_server(table));
	for (Size i = 0; i < sizeof(*table) / sizeof(void *); i++)
	{
		if (!belongs_to_server(entries[i]))
			return "another library has replaced the server's memory-context methods";
	}
	aa_server_table[type] = table;
	aa_stock_methods[type] = *table;
	return NULL;
}

static const char *
probe_sizes(MemoryContext context, AaType type)
{
	const StockSizes *sizes = aa_shim_sizes(context, type);
	char *start = (char *) context;
	char *chunk;

	EXPECT(sizes->init_block == PROBE_INIT_BLOCK);
	EXPECT(sizes->max_block == PROBE_MAX_BLOCK);
	EXPECT(sizes->next_block == PROBE_INIT_BLOCK);
	EXPECT(context->mem_allocated <= PROBE_INIT_BLOCK);
	EXPECT(context->mem_allocated >= PROBE_INIT_BLOCK - AA_PARKING_OFFSET);
	EXPECT(aa_shim_can_adopt(context, type));

	/* The first block is part of the context's own allocation. */
	chunk = MemoryContextAlloc(context, 8);
	EXPECT(chunk > start && chunk <= start + AA_PARKING_OFFSET + 64);
	EXPECT(type == AA_TYPE_ASET || chunk <= start + AA_PARKING_OFFSET);
	EXPECT(!aa_shim_can_adopt(context, type));

	while (context->mem_allocated <= PROBE_INIT_BLOCK)
		(void) MemoryContextAlloc(context, 64);
	EXPECT(sizes->next_block == 2 * PROBE_INIT_BLOCK);

	MemoryContextReset(context);
	EXPECT(aa_shim_can_adopt(context, type));
	return NULL;
}

static const char *
probe_allocset(MemoryContext context)
{
	StockAllocSet *set = (StockAllocSet *) context;
	char *chunk;
	AaChunk *second;
	Size span;
	bool large;

	EXPECT(set->sizes.chunk_limit == PROBE_MAX_BLOCK / 8);
	EXPECT(set->first_block.owner == context);
	EXPECT(set->first_block.end == (char *) context + context->mem_allocated);

	chunk = MemoryContextAlloc(context, 8);
	EXPECT(chunk == (char *) (set + 1) + sizeof(AaChunk));
	EXPECT(set->first_block.unused == chunk + 8);
	EXPECT(GetMemoryChunkSpace(chunk) == sizeof(AaChunk) + 8);
	AA_MARK_DEFINED(chunk - sizeof(AaChunk), sizeof(AaChunk));
#if PG_VERSION_NUM < 160000
	EXPECT(((AaChunk *) chunk - 1)->owner == context);
#else
	EXPECT((((AaChunk *) chunk - 1)->info & MEMORY_CONTEXT_METHODID_MASK) ==
		   MCTX_ASET_ID);
#endif
	EXPECT(aa_shim_is_small_stock_chunk(chunk));
	second = (AaChunk *) MemoryContextAlloc(context, 8) - 1;
	pfree(chunk);
	pfree(second + 1);
	EXPECT(set->free_lists[0] == second);
	EXPECT(*aa_shim_stock_link(second) == (AaChunk *) chunk - 1);

	second = (AaChunk *) MemoryContextAlloc(context, 100) - 1;
	span = aa_shim_stock_span(&set->first_block, second, &large);
	EXPECT(span == sizeof(AaChunk) + 128 && !large);

	second = (AaChunk *) MemoryContextAlloc(context, PROBE_MAX_BLOCK) - 1;
	EXPECT(set->first_block.next == (StockBlock *) second - 1);
	EXPECT(set->first_block.next->prev == &set->first_block);
	span = aa_shim_stock_span(set->first_block.next, second, &large);
	EXPECT(span == GetMemoryChunkSpace(second + 1) && large);
	EXPECT(!aa_shim_is_small_stock_chunk(second + 1));

	MemoryContextReset(context);
	for (int i = 0; i < AA_SCRATCH_WORDS; i++)
		EXPECT(set->free_lists[i] == NULL);
	return NULL;
}

/* From 16 on the tables are one array, in which our chunks need an entry. */
static const char *
probe_own_entry(void)
{
#if PG_VERSION_NUM >= 160000
	const MemoryContextMethods *array =
		aa_server_table[AA_TYPE_ASET] - MCTX_ASET_ID;

	EXPECT(aa_server_table[AA_TYPE_GENERATION] == &array[MCTX_GENERATION_ID]);
	EXPECT(aa_server_table[AA_TYPE_SLAB] == &array[MCTX_SLAB_ID]);

	/* Entry 0 is never given out, so it shows what "unclaimed" looks like. */
	own_entry = &array[AA_METHOD_ID];
	if (own_entry->alloc != NULL ||
		memcmp(own_entry, &array[0], sizeof(*own_entry)) != 0)
		return "memory-context method ID " CppAsString2(
			AA_METHOD_ID) " is already in use";
	own_entry_before = *own_entry;
#endif
	return NULL;
}

static MemoryContext
create_probe(AaType type)
{
	switch (type)
	{
		case AA_TYPE_GENERATION:
			return GenerationContextCreate(CurrentMemoryContext, "probe", 0,
										   PROBE_INIT_BLOCK, PROBE_MAX_BLOCK);
		case AA_TYPE_SLAB:
			return SlabContextCreate(CurrentMemoryContext, "probe",
									 SLAB_DEFAULT_BLOCK_SIZE, 64);
#if PG_VERSION_NUM >= 170000
		case AA_TYPE_BUMP:
			return BumpContextCreate(CurrentMemoryContext, "probe", 0,
									 PROBE_INIT_BLOCK, PROBE_MAX_BLOCK);
#endif
		default:
			return AllocSetContextCreate(CurrentMemoryContext, "probe", 0,
										 PROBE_INIT_BLOCK, PROBE_MAX_BLOCK);
	}
}

const char *
aa_shim_probe(void)
{
	for (AaType type = 0; type < AA_NTYPES; type++)
	{
		MemoryContext context = create_probe(type);
		const char *problem = probe_table(context, type);

		if (problem == NULL && type != AA_TYPE_SLAB)
			problem = probe_sizes(context, type);
		if (problem == NULL && type == AA_TYPE_ASET)
			problem = probe_allocset(context);
		MemoryContextDelete(context);
		if (problem != NULL)
			return problem;
	}
	return probe_own_entry();
}

static const char *
write_table(const MemoryContextMethods *table,
			const MemoryContextMethods *contents)
{
	return aa_write_protected("the methods table", table, contents,
							  sizeof(*table));
}

/*
 * Writes our entries into the server's tables.  The entry that handles our
 * chunks is written before those that lead to adoption, so that a failure
 * midway leaves no chunk that the server cannot free.
 */
const char *
aa_shim_patch(const AaServerPatch *patch)
{
	const char *problem = NULL;

#if PG_VERSION_NUM >= 160000
	MemoryContextMethods own = own_entry_before;

	own.free_p = patch->own->free_p;
	own.realloc = patch->own->realloc;
	own.get_chunk_context = patch->own->get_chunk_context;
	own.get_chunk_space = patch->own->get_chunk_space;
	problem = write_table(own_entry, &own);
#endif

	for (AaType type = 0; type < AA_NTYPES && problem == NULL; type++)
	{
		MemoryContextMethods entry = aa_stock_methods[type];

		entry.alloc = patch->stock->alloc;
		entry.delete_context = patch->stock->delete_context;
#if PG_VERSION_NUM >= 160000
		if (type != AA_TYPE_BUMP)
		{
			entry.free_p = patch->stock->free_p;
			entry.realloc = patch->stock->realloc;
		}
#endif
		problem = write_table(aa_server_table[type], &entry);
	}
	return problem;
}

/*
 * Puts the server's tables back as they were.  This is safe only while no
 * context is adopted or counted.
 */
const char *
aa_shim_unpatch(void)
{
	const char *problem = NULL;

	for (AaType type = 0; type < AA_NTYPES && problem == NULL; type++)
		problem = write_table(aa_server_table[type], &aa_stock_methods[type]);
#if PG_VERSION_NUM >= 160000
	if (problem == NULL)
		problem = write_table(own_entry, &own_entry_before);
#endif
	return problem;
}
