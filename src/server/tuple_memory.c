/*
 * tuple_memory.c
 *	  Reads and changes the private state of sorts and tuple stores.
 *
 * Both keep an allowance and the part of it that is left, and go to disk when
 * that part is negative.  We subtract the same amount from the two, so that
 * their difference, which the server takes for the bytes in use, stays right.
 * Only book_unbooked_tuples() changes that difference, or writes any other
 * field.
 */
#include "postgres.h"

#include "server/compat.h"

#include "utils/resowner.h"
#include "utils/tuplesort.h"
#include "utils/tuplestore.h"

#include "server/contexts.h"
#include "server/tuple_memory.h"

/* The beginning of the server's Tuplesortstate. */
typedef struct SortHead
{
#if PG_VERSION_NUM >= 160000
	TuplesortPublic base;
	int phase;
	int unread[2];
#if PG_VERSION_NUM >= 170000
	int64 tuple_bytes;
#endif
#else
	int phase;
	int unread[5];
#endif
	int64 left;
	int64 allowed;
	int max_tapes;
} SortHead;

#define SORT_IN_MEMORY 0
#define SORT_WRITING_RUNS 2
#define SORT_DONE_IN_MEMORY 3

/* The server's Tuplestorestate. */
typedef struct StoreState
{
	int phase;
	int unread[2];
#if PG_VERSION_NUM >= 180000
	int64 peak;
#endif
	int64 left;
	int64 allowed;
	int64 tuples;
	void *file;
	MemoryContext context;
	ResourceOwner owner;
	void *methods[3];
	void *array;
	int array_used[2];
	int array_length;
	int64 rest[4];
} StoreState;

#define STORE_IN_MEMORY 0

/* A sort or store is always allowed this much for tuples, besides its array. */
#define LEAST_FOR_TUPLES (64 * AA_KB)

/* What aa_tuple_memory_prove() has learned; all zero if it failed. */
static struct
{
	const char *sort_context_name; /* the server's own string */
	void *store_method;
	Size store_size;
} known;

static bool
is_taking_tuples(const SortHead *sort)
{
	return sort->phase == SORT_IN_MEMORY || sort->phase == SORT_WRITING_RUNS;
}

static AaConsumerPhase
phase_of_sort(const SortHead *sort)
{
	if (sort->phase == SORT_WRITING_RUNS)
		return AA_CONSUMER_WRITES_RUNS;
	return is_taking_tuples(sort) ? AA_CONSUMER_SPILLS : AA_CONSUMER_FINISHED;
}

static void
lower(int64 *allowed, int64 *left, int64 bytes)
{
	if (bytes < *allowed)
	{
		*left -= *allowed - bytes;
		*allowed = bytes;
	}
}

/*
 * From 17 on, a sort of single values of variable length books none of them,
 * and so would not go to disk until its array is full.  Book them as the
 * server does other tuples; it gives that sum back when it writes a run.
 */
static void
book_tuples(const AaConsumer *consumer)
{
#if PG_VERSION_NUM >= 170000
	SortHead *sort = consumer->object;
	int64 missing = consumer->used - (sort->allowed - sort->left);

	if (missing > LEAST_FOR_TUPLES)
	{
		sort->tuple_bytes += missing;
		sort->left -= missing;
	}
#endif
}

/* Such a sort cannot be told from other sorts on one key. */
static bool
may_have_unbooked_tuples(const SortHead *sort)
{
#if PG_VERSION_NUM >= 170000
	return sort->base.tuples && sort->base.nKeys == 1 && is_taking_tuples(sort);
#else
	return false;
#endif
}

/*
 * Lowers a sort's allowance.  A sort keeps its array of tuples between runs,
 * and books a block for each of its tapes, which take a 34th of the allowance
 * that it first spills with.  If those two left it nothing, every tuple would
 * become a run.  So it keeps room for tuples of at least a quarter of its
 * array.
 */
static void
confine_sort(const AaConsumer *consumer)
{
	SortHead *sort = consumer->object;
	MemoryContext context = GetMemoryChunkContext(sort);
	int64 array = (int64) context->mem_allocated;
	int64 least = array + Max(array / 4, LEAST_FOR_TUPLES) +
				  sort->max_tapes * (int64) BLCKSZ;
	int64 bytes = consumer->allowance;

	/* Runs are as long as the room beside the array, which does not shrink. */
	if (consumer->phase == AA_CONSUMER_WRITES_RUNS)
		bytes += array;
	lower(&sort->allowed, &sort->left, Max(bytes, least));
}

bool
aa_is_sort_context(MemoryContext context)
{
	return context->name == known.sort_context_name;
}

/*
 * Describes the sort whose state is the first chunk of this context.  "size" is
 * how many bytes may be read at "chunk".  Returns false if the chunk is no
 * sort's state.
 */
bool
aa_describe_sort(MemoryContext context, void *chunk, Size size,
				 AaConsumer *consumer)
{
	SortHead *sort = chunk;

	Assert(aa_is_sort_context(context));
	if (size < sizeof(SortHead) || sort->allowed <= 0)
		return false;
	*consumer = (AaConsumer){
		.phase = phase_of_sort(sort),
		.used = aa_subtree_bytes(context),
		.refill = sort->phase == SORT_WRITING_RUNS ? sort->allowed : 0,
		.array = (int64) context->mem_allocated,
		.is_sort = true,
		.confine = confine_sort,
		.object = sort,
		.book = may_have_unbooked_tuples(sort) ? book_tuples : NULL};
	return true;
}

/* Returns the size of a store's state, or 0 if stores are not recognized. */
Size
aa_store_state_size(void)
{
	return known.store_size;
}

/* Is this chunk, of aa_store_state_size() bytes, a store in the making? */
bool
aa_store_awaits_array(const void *chunk)
{
	const StoreState *store = chunk;

	return store->array == NULL && store->methods[0] == NULL &&
		   store->array_length == AA_STORE_FIRST_ARRAY / sizeof(void *) &&
		   store->allowed > 0 && store->left == store->allowed &&
		   store->context != NULL && store->owner == CurrentResourceOwner;
}

/*
 * Has a chunk that aa_store_awaits_array() accepted become a store, and is this
 * its array?
 */
bool
aa_store_has_array(const void *chunk, const void *array)
{
	const StoreState *store = chunk;

	return store->array == array && store->methods[0] == known.store_method;
}

static int64
array_bytes(const StoreState *store)
{
	return store->array_length * (int64) sizeof(void *);
}

/*
 * Lowers a store's allowance.  A store can be emptied and filled again, and
 * keeps its array then, so it is left room for tuples beside that.
 */
static void
confine_store(const AaConsumer *consumer)
{
	StoreState *store = consumer->object;

	lower(&store->allowed, &store->left,
		  Max(consumer->allowance, array_bytes(store) + LEAST_FOR_TUPLES));
}

/*
 * Describes a tuple store, or returns false if stores are not recognized.
 * Nothing tells whether a store will get another tuple, so it cannot be counted
 * on to shrink.
 */
bool
aa_describe_store(void *object, AaConsumer *consumer)
{
	StoreState *store = object;

	if (known.store_size == 0)
		return false;
	*consumer = (AaConsumer){.phase = AA_CONSUMER_GROWS,
							 .used = store->allowed - store->left,
							 .array = array_bytes(store),
							 .confine = confine_store,
							 .object = store};

	/*
	 * Not every version keeps the count of a store on disk right.  Before 18,
	 * its tuples' chunks stay on the free lists of its context.
	 */
	if (store->phase != STORE_IN_MEMORY)
	{
		consumer->phase = AA_CONSUMER_FINISHED;
		consumer->used = array_bytes(store);
		consumer->to_compact = store->context;
	}
	return true;
}

#define PROBE_KB 12345

/*
 * Checks SortHead against a real sort.  The sort of a hash index serves,
 * because it needs no catalog, and no relations while it is empty.
 */
static bool
prove_sort(void)
{
	Tuplesortstate *state = tuplesort_begin_index_hash(
		NULL, NULL, 0, 0, 0, PROBE_KB, NULL, TUPLESORT_NONE);
	MemoryContext context = GetMemoryChunkContext(state);
	SortHead *sort = (SortHead *) state;
	TuplesortInstrumentation report;
	bool holds = context != CurrentMemoryContext &&
				 (char *) state - (char *) context <=
					 (ptrdiff_t) (sizeof(StockAllocSet) + sizeof(AaChunk)) &&
				 sort->phase == SORT_IN_MEMORY && sort->max_tapes == 0 &&
				 sort->allowed == PROBE_KB * AA_KB;

	tuplesort_performsort(state);
	tuplesort_get_stats(state, &report);
	holds =
		holds && sort->phase == SORT_DONE_IN_MEMORY && report.spaceUsed > 0 &&
		report.spaceUsed == (sort->allowed - sort->left + AA_KB - 1) / AA_KB;
	known.sort_context_name = context->name;
	tuplesort_end(state);
	return holds;
}

static bool
prove_store(void)
{
	Tuplestorestate *state = tuplestore_begin_heap(false, false, PROBE_KB);
	StoreState *store = (StoreState *) state;
	bool holds =
		GetMemoryChunkSpace(state) >= sizeof(StoreState) &&
		store->phase == STORE_IN_MEMORY && store->allowed == PROBE_KB * AA_KB &&
		store->owner == CurrentResourceOwner && store->methods[0] != NULL &&
		store->array_length == AA_STORE_FIRST_ARRAY / sizeof(void *) &&
		store->array != NULL &&
		store->allowed - store->left ==
			(int64) GetMemoryChunkSpace(store->array);

	known.store_method = store->methods[0];
	known.store_size = sizeof(StoreState);
	tuplestore_end(state);
	return holds;
}

/* Call this before the server's allocator is replaced.  Returns success. */
bool
aa_tuple_memory_prove(void)
{
	if (prove_sort() && prove_store())
		return true;
	aa_tuple_memory_forget();
	return false;
}

/* From now on, no sort or store is recognized. */
void
aa_tuple_memory_forget(void)
{
	memset(&known, 0, sizeof(known));
}
