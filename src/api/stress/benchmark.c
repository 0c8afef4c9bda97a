/*
 * benchmark.c
 *	  benchmark(): times one pattern of allocation in one kind of context.
 *
 * A pattern runs in rounds over a table of sizes that is the same for every
 * kind, and writes to each chunk once.  An operation is one allocation with its
 * share of the freeing.  A first round, which is not timed, warms the
 * allocator.  It also measures the bytes held for each byte asked for, at the
 * point where the round holds the most.
 */
#include "postgres.h"

#include <malloc.h>

#include "api/args.h"

#include "common/pg_prng.h"
#include "portability/instr_time.h"

#include "alloc/adopt.h"
#include "alloc/table.h"

#define NCHUNKS 1024
#define NLARGE 16
#define NGROWING 8

#define KIND_MALLOC AA_FIRST_EXTRA_KIND
#define KIND_UNCOUNTED (AA_FIRST_EXTRA_KIND + 1)

typedef struct Bench
{
	int kind;
	bool use_malloc;
	bool measuring;
	double bytes_per_byte;
	void *chunks[NCHUNKS];
	uint32 sizes[NCHUNKS];
	uint16 shuffled[NCHUNKS];
} Bench;

/* Runs a round, and returns the number of its operations. */
typedef int (*Pattern)(Bench *bench);

static pg_noinline __attribute__((noreturn)) void
malloc_failed(Bench *bench)
{
	for (int i = 0; i < NCHUNKS; i++)
		free(bench->chunks[i]);
	ereport(ERROR, (errcode(ERRCODE_OUT_OF_MEMORY), errmsg("out of memory")));
}

/* Allocate chunk i, or resize it if "resize". */
static inline void
take(Bench *bench, int i, Size size, bool resize)
{
	char *data;

	if (!bench->use_malloc)
		data = resize ? repalloc(bench->chunks[i], size) : palloc(size);
	else if ((data = resize ? realloc(bench->chunks[i], size) : malloc(size)) ==
			 NULL)
		malloc_failed(bench);
	data[size - 1] = (char) i;
	bench->chunks[i] = data;
}

static inline void
give(Bench *bench, int i)
{
	if (bench->use_malloc)
	{
		free(bench->chunks[i]);
		bench->chunks[i] = NULL;
	}
	else
		pfree(bench->chunks[i]);
}

/* What a reset does for a context, a user of malloc() must do by hand. */
static inline void
give_all(Bench *bench, int count)
{
	if (!bench->use_malloc)
		MemoryContextReset(CurrentMemoryContext);
	for (int i = 0; bench->use_malloc && i < count; i++)
		give(bench, i);
}

static inline void
note_fullest(Bench *bench, int count, Size asked)
{
	Size held = 0;

	if (likely(!bench->measuring))
		return;
	if (!bench->use_malloc)
		held = CurrentMemoryContext->mem_allocated;
	for (int i = 0; bench->use_malloc && i < count; i++)
		held += malloc_usable_size(bench->chunks[i]) + sizeof(Size);
	bench->bytes_per_byte = (double) held / (double) asked;
}

static inline void
take_many(Bench *bench, int count, Size scale)
{
	Size asked = 0;

	for (int i = 0; i < count; i++)
	{
		take(bench, i, bench->sizes[i] * scale, false);
		asked += bench->sizes[i] * scale;
	}
	note_fullest(bench, count, asked);
}

static int
small_reset(Bench *bench)
{
	take_many(bench, NCHUNKS, 1);
	give_all(bench, NCHUNKS);
	return NCHUNKS;
}

static int
lifo(Bench *bench)
{
	take_many(bench, NCHUNKS, 1);
	for (int i = NCHUNKS - 1; i >= 0; i--)
		give(bench, i);
	return NCHUNKS;
}

static int
fifo(Bench *bench)
{
	take_many(bench, NCHUNKS, 1);
	for (int i = 0; i < NCHUNKS; i++)
		give(bench, i);
	return NCHUNKS;
}

static int
random_free(Bench *bench)
{
	take_many(bench, NCHUNKS, 1);
	for (int i = 0; i < NCHUNKS; i++)
		give(bench, bench->shuffled[i]);
	return NCHUNKS;
}

/* Several buffers double in turn, from 32 bytes to 256 kB. */
static int
grow(Bench *bench)
{
	int count = 0;

	for (Size size = 32; size <= (Size) 256 * 1024; size *= 2)
	{
		for (int i = 0; i < NGROWING; i++, count++)
			take(bench, i, size, size > 32);
	}
	note_fullest(bench, NGROWING, (Size) NGROWING * 256 * 1024);
	give_all(bench, NGROWING);
	return count;
}

/* Chunks of 8 kB to 512 kB. */
static int
large(Bench *bench)
{
	take_many(bench, NLARGE, 1025);
	for (int i = 0; i < NLARGE; i++)
		give(bench, i);
	return NLARGE;
}

/*
 * Creates a context as the server does, so that its kind is chosen at its first
 * allocation.  For "uncounted" it gets the server's original methods.
 */
static inline MemoryContext
new_context(const Bench *bench)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "benchmark", ALLOCSET_DEFAULT_SIZES);

	if (bench->kind == KIND_UNCOUNTED)
		context->methods = &aa_stock_methods[AA_TYPE_ASET];
	return context;
}

/* One operation is the whole life of a context with 16 chunks. */
static int
contexts(Bench *bench)
{
	for (int i = 0; i < 64; i++)
	{
		MemoryContext parent = CurrentMemoryContext;

		if (!bench->use_malloc)
			MemoryContextSwitchTo(new_context(bench));
		take_many(bench, 16, 1);
		if (bench->use_malloc)
			give_all(bench, 16);
		else
			MemoryContextDelete(MemoryContextSwitchTo(parent));
	}
	return 64;
}

static const char *const pattern_names[] = {"small_reset", "lifo",	   "fifo",
											"random_free", "repalloc", "large",
											"contexts"};
static const Pattern patterns[lengthof(pattern_names)] = {
	small_reset, lifo, fifo, random_free, grow, large, contexts};

/* Sizes from 8 to 511 bytes, with as many in each doubling. */
static void
prepare_tables(Bench *bench)
{
	pg_prng_state generator;

	pg_prng_seed(&generator, 1);
	for (int i = 0; i < NCHUNKS; i++)
	{
		uint32 least = 8 << pg_prng_uint64_range(&generator, 0, 5);
		uint64 other = pg_prng_uint64_range(&generator, 0, i);

		bench->sizes[i] =
			pg_prng_uint64_range(&generator, least, 2 * least - 1);
		bench->shuffled[i] = bench->shuffled[other];
		bench->shuffled[other] = i;
	}
}

/* Returns the nanoseconds per operation; rounds *operations up. */
static double
time_pattern(Bench *bench, Pattern pattern, int64 *operations)
{
	MemoryContext caller = MemoryContextSwitchTo(new_context(bench));
	int64 done = 0;
	instr_time start;
	instr_time spent;

	bench->measuring = true;
	(void) pattern(bench);
	bench->measuring = false;

	INSTR_TIME_SET_CURRENT(start);
	while (done < *operations)
	{
		CHECK_FOR_INTERRUPTS();
		done += pattern(bench);
	}
	INSTR_TIME_SET_CURRENT(spent);
	INSTR_TIME_SUBTRACT(spent, start);

	MemoryContextDelete(MemoryContextSwitchTo(caller));
	*operations = done;
	return INSTR_TIME_GET_DOUBLE(spent) * 1e9 / (double) done;
}

AA_FUNCTION(aa_sql_benchmark)
{
	static const char *const extra_kinds[] = {"malloc", "uncounted"};
	int pattern =
		aa_choice_arg(fcinfo, 0, "pattern", pattern_names, lengthof(patterns));
	int64 operations =
		aa_bigint_arg(fcinfo, 2, "operations", 1, PG_INT64_MAX / 2);
	Bench *bench = palloc0(sizeof(Bench));
	int setting = aa_allocator;
	volatile double nanoseconds;
	AaRow row = {0};

	bench->kind = aa_kind_arg(fcinfo, 1, extra_kinds, lengthof(extra_kinds));
	bench->use_malloc = bench->kind == KIND_MALLOC;
	prepare_tables(bench);

	aa_allocator =
		bench->kind < AA_FIRST_EXTRA_KIND ? bench->kind : AA_KIND_STOCK;
	PG_TRY();
	{
		nanoseconds = time_pattern(bench, patterns[pattern], &operations);
	}
	PG_FINALLY();
	{
		aa_allocator = setting;
	}
	PG_END_TRY();

	aa_add_bigint(&row, operations);
	aa_add(&row, Float8GetDatum(nanoseconds), false);
	aa_add(&row, Float8GetDatum(bench->bytes_per_byte), false);
	return aa_return_row(fcinfo, &row);
}
