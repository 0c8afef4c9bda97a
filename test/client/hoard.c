/*
 * hoard.c
 *	  A library that takes memory outside contexts, and may take failure badly.
 */
#include "postgres.h"

#include <pthread.h>
#include <signal.h>
#include <sys/mman.h>
#include <unistd.h>

#include "access/xact.h"
#include "fmgr.h"
#include "miscadmin.h"
#include "storage/dsm.h"
#include "utils/builtins.h"
#include "utils/resowner.h"

PG_FUNCTION_INFO_V1(client_hoard);
PG_FUNCTION_INFO_V1(client_start_threads);
PG_FUNCTION_INFO_V1(client_segment);

#define MAX_THREADS 64

/* So long that only an interrupt can end the retries within a test's time. */
#define SLEEP_BEFORE_RETRY_US (100 * 1000000L)

/* Each piece begins with the address of the one before. */
static struct
{
	Size total;
	Size piece;
	char way[NAMEDATALEN];
	char on_failure[NAMEDATALEN];
	bool keep;
	bool at_commit;
	volatile bool succeeded;
} job;

static bool
way_is(const char *name)
{
	return strcmp(job.way, name) == 0;
}

static bool
reaction_is(const char *name)
{
	return strcmp(job.on_failure, name) == 0;
}

static bool
is_mapped(void)
{
	return way_is("mmap") || way_is("shared mmap");
}

static void *
get_piece(void)
{
	void *piece = NULL;

	if (way_is("calloc"))
		return calloc(1, job.piece);
	if (way_is("aligned_alloc"))
		return aligned_alloc(64, TYPEALIGN(64, job.piece));
	if (way_is("posix_memalign"))
		return posix_memalign(&piece, 64, job.piece) == 0 ? piece : NULL;
	if (!is_mapped())
		return malloc(job.piece);
	piece = mmap(NULL, job.piece, PROT_READ | PROT_WRITE,
				 MAP_ANONYMOUS | (way_is("mmap") ? MAP_PRIVATE : MAP_SHARED),
				 -1, 0);
	return piece != MAP_FAILED ? piece : NULL;
}

static void
fill(void **piece)
{
	memset(piece + 1, 1, job.piece - sizeof(void *));
}

/* Returns only if the library is one that survives. */
static void
take_failure(void)
{
	volatile int *volatile nowhere = NULL;

	if (reaction_is("abort"))
		abort();
	if (reaction_is("exit"))
		exit(1);
	if (reaction_is("_exit"))
		_exit(1);
	if (reaction_is("quick_exit"))
		quick_exit(1);
	if (reaction_is("trap"))
		__builtin_trap();
	while (reaction_is("wait"))
		pause();
	if (reaction_is("panic"))
		elog(PANIC, "the library panics");
	if (reaction_is("abort under a lock"))
	{
		HOLD_INTERRUPTS();
		abort();
	}
	if (reaction_is("wild pointer"))
		nowhere = (int *) (UINT64CONST(1) << 40);
	if (reaction_is("failed mapping"))
		*(volatile char *) MAP_FAILED = 1;
	if (reaction_is("null pointer") || reaction_is("wild pointer"))
		nowhere[2] = 1; /* NOLINT(clang-analyzer-core.NullDereference) */
}

static void
grow_one_chunk(void)
{
	char *chunk = NULL;

	for (Size size = 0; size < job.total && job.succeeded; size += job.piece)
	{
		char *larger = realloc(chunk, size + job.piece);

		job.succeeded = larger != NULL;
		if (job.succeeded)
		{
			chunk = larger;
			explicit_bzero(chunk + size, job.piece);
		}
	}
	free(chunk);
}

static void *
hoard(void *arg)
{
	static void **kept;
	void **last = job.keep ? kept : NULL;

	if (way_is("realloc"))
	{
		grow_one_chunk();
		return NULL;
	}

	for (Size size = 0; size < job.total; size += job.piece)
	{
		void **piece = get_piece();

		while (piece == NULL &&
			   (reaction_is("retry") || reaction_is("sleep and retry")))
		{
			if (reaction_is("sleep and retry"))
				pg_usleep(SLEEP_BEFORE_RETRY_US);
			piece = get_piece();
		}
		if (piece == NULL)
		{
			job.succeeded = false;
			take_failure();
			if (reaction_is("persist"))
				continue;
			break;
		}
		*piece = last;
		last = piece;
		if (!way_is("touch later"))
			fill(piece);
	}
	for (void **piece = last; way_is("touch later") && piece; piece = *piece)
		fill(piece);

	if (job.keep)
		kept = last;
	while (last != NULL && !job.keep)
	{
		void **before = *last;

		if (is_mapped())
			munmap(last, job.piece);
		else
			free(last);
		last = before;
	}
	return NULL;
}

/* As is usual, the threads block all signals. */
static void
hoard_in_threads(int count, bool wait)
{
	pthread_t threads[MAX_THREADS];
	sigset_t all;
	sigset_t before;

	sigfillset(&all);
	pthread_sigmask(SIG_BLOCK, &all, &before);
	for (int i = 0; i < count; i++)
	{
		if (pthread_create(&threads[i], NULL, hoard, NULL) != 0)
			elog(FATAL, "could not start a thread");
	}
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	for (int i = 0; i < count && wait; i++)
		pthread_join(threads[i], NULL);
}

/* The main thread is busy in the heap when the other one is refused. */
static void
hoard_beside_churn(void)
{
	hoard_in_threads(1, false);
	for (;;)
	{
		void *volatile chunks[100];

		for (Size i = 0; i < lengthof(chunks); i++)
			chunks[i] = malloc(2000);
		for (Size i = 0; i < lengthof(chunks); i++)
			free(chunks[i]);
	}
}

/* As a language does for an exception of its own, it rolls back without an
 * error. */
static void
hoard_in_subtransaction(void)
{
	MemoryContext context = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;

	BeginInternalSubTransaction(NULL);
	hoard(NULL);
	RollbackAndReleaseCurrentSubTransaction();
	MemoryContextSwitchTo(context);
	CurrentResourceOwner = owner;
}

static void
hoard_at_end(XactEvent event, void *arg)
{
	if (!job.at_commit ||
		(event != XACT_EVENT_COMMIT && event != XACT_EVENT_ABORT))
		return;
	job.at_commit = false;
	hoard(NULL);
	ereport(NOTICE, (errmsg("%s", job.succeeded ? "got it" : "failed")));
}

/* Takes the memory in pieces, and frees it.  Returns whether it got all. */
Datum
client_hoard(PG_FUNCTION_ARGS)
{
	static bool is_registered;
	char *place = text_to_cstring(PG_GETARG_TEXT_PP(4));

	job.total = (Size) PG_GETARG_INT32(0) * 1024 * 1024;
	text_to_cstring_buffer(PG_GETARG_TEXT_PP(1), job.way, NAMEDATALEN);
	job.piece = PG_GETARG_INT32(2);
	text_to_cstring_buffer(PG_GETARG_TEXT_PP(3), job.on_failure, NAMEDATALEN);
	job.keep = PG_GETARG_BOOL(5);
	job.succeeded = true;

	if (strcmp(place, "end of transaction") == 0)
	{
		if (!is_registered)
			RegisterXactCallback(hoard_at_end, NULL);
		is_registered = job.at_commit = true;
	}
	else if (strcmp(place, "critical section") == 0)
	{
		START_CRIT_SECTION();
		hoard(NULL);
		END_CRIT_SECTION();
	}
	else if (strcmp(place, "cancelled critical section") == 0)
	{
		START_CRIT_SECTION();
		(void) raise(SIGINT);
		hoard(NULL);
		END_CRIT_SECTION();
		CHECK_FOR_INTERRUPTS();
	}
	else if (strcmp(place, "lock") == 0)
	{
		HOLD_INTERRUPTS();
		hoard(NULL);
		RESUME_INTERRUPTS();
	}
	else if (strcmp(place, "try block") == 0)
	{
		PG_TRY();
		{
			hoard(NULL);
		}
		PG_FINALLY();
		{
		}
		PG_END_TRY();
	}
	else if (strcmp(place, "subtransaction") == 0)
		hoard_in_subtransaction();
	else if (strcmp(place, "thread") == 0)
		hoard_in_threads(1, true);
	else if (strcmp(place, "background") == 0)
		hoard_in_threads(1, false);
	else if (strcmp(place, "beside churn") == 0)
		hoard_beside_churn();
	else if (strcmp(place, "threads") == 0)
		hoard_in_threads(4, true);
	else
		hoard(NULL);

	if (!job.succeeded && reaction_is("report"))
		ereport(ERROR, (errcode(ERRCODE_SYNTAX_ERROR),
						errmsg("the library blames its input")));
	PG_RETURN_BOOL(job.succeeded);
}

/* Churns through more than any limit, while all the threads exist. */
static void *
work_a_little(void *barrier)
{
	bool got_all = true;

	pthread_barrier_wait(barrier);
	for (int i = 0; i < 200; i++)
	{
		void *volatile chunk = malloc(100000);

		got_all &= chunk != NULL;
		free(chunk);
	}
	pthread_barrier_wait(barrier);
	return got_all ? barrier : NULL;
}

/* Runs threads with stacks of the usual size.  Returns how many did well. */
Datum
client_start_threads(PG_FUNCTION_ARGS)
{
	int count = Min(PG_GETARG_INT32(0), MAX_THREADS);
	pthread_t threads[MAX_THREADS];
	pthread_barrier_t barrier;
	int good = 0;

	pthread_barrier_init(&barrier, NULL, count + 1);
	for (int i = 0; i < count; i++)
	{
		if (pthread_create(&threads[i], NULL, work_a_little, &barrier) != 0)
			elog(FATAL, "could not start a thread");
	}
	(void) work_a_little(&barrier);
	for (int i = 0; i < count; i++)
	{
		void *result;

		pthread_join(threads[i], &result);
		good += result != NULL;
	}
	PG_RETURN_INT32(good);
}

/* Replaces the session's segment of dynamic shared memory; 0 drops it. */
Datum
client_segment(PG_FUNCTION_ARGS)
{
	static dsm_segment *segment;

	if (segment != NULL)
		dsm_detach(segment);
	segment = NULL;
	if (PG_GETARG_INT32(0) > 0)
	{
		segment = dsm_create((Size) PG_GETARG_INT32(0) * 1024 * 1024, 0);
		dsm_pin_mapping(segment);
	}
	PG_RETURN_VOID();
}
