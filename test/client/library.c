/*
 * library.c
 *	  What third-party libraries do inside a backend: sleep, run threads,
 *	  call malloc() and unwind the stack.
 */
#include "postgres.h"

#include <execinfo.h>
#include <link.h>
#include <pthread.h>
#include <signal.h>
#include <time.h>

#include "common/pg_prng.h"
#include "fmgr.h"
#include "miscadmin.h"
#include "utils/memutils.h"

PG_FUNCTION_INFO_V1(client_nap);
PG_FUNCTION_INFO_V1(client_churn_in_thread);
PG_FUNCTION_INFO_V1(client_malloc);
PG_FUNCTION_INFO_V1(client_unwind_like_jit);

/* These are libgcc's, and have no header. */
extern void
__register_frame(void *table); /* NOLINT(bugprone-reserved-identifier) */
extern void
__deregister_frame(void *table); /* NOLINT(bugprone-reserved-identifier) */

#define NAP_NANOSECONDS 1500000000L
#define SECOND 1000000000L

#define CHUNKS 4000
#define MIN_CHUNK (40 * 1024)
#define MAX_CHUNK (80 * 1024)

typedef struct Churn
{
	MemoryContext context;
	int seconds;
	bool intact;
	char *chunks[CHUNKS];
} Churn;

/*
 * Sleeps once, and tells in a notice whether a signal cut that short.  It
 * ignores its arguments and returns zero, so that it can also serve as a
 * trigger and as a type's input function.
 */
Datum
client_nap(PG_FUNCTION_ARGS)
{
	struct timespec nap = {NAP_NANOSECONDS / SECOND, NAP_NANOSECONDS % SECOND};
	bool slept = nanosleep(&nap, NULL) == 0;

	ereport(NOTICE, (errmsg("%s", slept ? "slept" : "interrupted")));
	return (Datum) 0;
}

/* Allocates the chunk if it is free, and else checks and frees it. */
static void
toggle_chunk(Churn *churn, int i, pg_prng_state *random)
{
	char *chunk = churn->chunks[i];

	if (chunk == NULL)
	{
		/* An error must not be raised in a thread. */
		chunk = MemoryContextAllocExtended(
			churn->context, pg_prng_uint64_range(random, MIN_CHUNK, MAX_CHUNK),
			MCXT_ALLOC_NO_OOM);
		if (chunk == NULL)
			churn->intact = false;
		else
			chunk[MIN_CHUNK / 2] = 'x';
		churn->chunks[i] = chunk;
		return;
	}
	if (chunk[MIN_CHUNK / 2] != 'x')
		churn->intact = false;
	pfree(chunk);
	churn->chunks[i] = NULL;
}

/*
 * Thousands of holes give anything that tidies free memory a long job.  The
 * short sleeps make the kernel switch to this thread in the middle of that job,
 * even where the two threads share a CPU.
 */
static void *
churn_chunks(void *arg)
{
	Churn *churn = arg;
	struct timespec pause = {0, 20000};
	struct timespec start;
	struct timespec now;
	pg_prng_state random;

	pg_prng_seed(&random, 1);
	for (int i = 0; i < CHUNKS; i++)
		toggle_chunk(churn, i, &random);
	for (int i = 0; i < CHUNKS; i += 2)
		toggle_chunk(churn, i, &random);

	clock_gettime(CLOCK_MONOTONIC, &start);
	do
	{
		for (int i = 0; i < 20; i++)
			toggle_chunk(churn,
						 (int) pg_prng_uint64_range(&random, 0, CHUNKS - 1),
						 &random);
		nanosleep(&pause, NULL);
		clock_gettime(CLOCK_MONOTONIC, &now);
	} while ((now.tv_sec - start.tv_sec) * SECOND + now.tv_nsec -
				 start.tv_nsec <
			 churn->seconds * SECOND);
	return NULL;
}

/*
 * Waits for a thread that allocates and frees large chunks for this many
 * seconds.  Returns whether it got every chunk, and found each as it left it.
 */
Datum
client_churn_in_thread(PG_FUNCTION_ARGS)
{
	Churn *churn = palloc0(sizeof(Churn));
	sigset_t all;
	sigset_t before;
	pthread_t thread;
	int failure;

	churn->context = AllocSetContextCreate(CurrentMemoryContext, "thread",
										   ALLOCSET_DEFAULT_SIZES);
	churn->seconds = PG_GETARG_INT32(0);
	churn->intact = true;

	/* The server's signal handlers must stay on the main thread. */
	sigfillset(&all);
	pthread_sigmask(SIG_BLOCK, &all, &before);
	failure = pthread_create(&thread, NULL, churn_chunks, churn);
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	if (failure != 0)
		elog(ERROR, "could not start a thread: %s", strerror(failure));

	pthread_join(thread, NULL);
	MemoryContextDelete(churn->context);
	PG_RETURN_BOOL(churn->intact);
}

/* Can malloc() provide this many bytes? */
Datum
client_malloc(PG_FUNCTION_ARGS)
{
	void *volatile memory = malloc(PG_GETARG_INT64(0));
	bool provided = memory != NULL;

	free(memory);
	PG_RETURN_BOOL(provided);
}

/* The first object is the server.  Its index begins with an offset to its
 * table. */
static int
find_unwind_table(struct dl_phdr_info *object, size_t size, void *table)
{
	for (int i = 0; i < object->dlpi_phnum; i++)
	{
		if (object->dlpi_phdr[i].p_type == PT_GNU_EH_FRAME)
		{
			int32 *offset =
				(int32 *) (object->dlpi_addr + object->dlpi_phdr[i].p_vaddr) +
				1;

			*(void **) table = (char *) offset + *offset;
		}
	}
	return 1;
}

/*
 * Registers a large table of frames, as JIT does for its code, and unwinds.
 * libgcc then sorts the table, in memory that it gets while holding its lock.
 * Returns how many of the rounds found the stack.
 */
Datum
client_unwind_like_jit(PG_FUNCTION_ARGS)
{
	void *table = NULL;
	void *frames[8];
	int good = 0;

	dl_iterate_phdr(find_unwind_table, &table);
	HOLD_INTERRUPTS();
	for (int i = 0; i < PG_GETARG_INT32(0); i++)
	{
		__register_frame(table);
		good += backtrace(frames, lengthof(frames)) == lengthof(frames);
		__deregister_frame(table);
	}
	RESUME_INTERRUPTS();
	PG_RETURN_INT32(good);
}
