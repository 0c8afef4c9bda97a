/*
 * container.c
 *	  How much of a container or machine is left for the server's processes.
 *
 * The limit is the size, less all that the kernel cannot reclaim and we have
 * not counted, less a reserve.  That reserve, which is not the one of policy.h,
 * is a sixteenth of the size for the page cache, and the 5% by which the total
 * may pass the limit.  The uncounted parts of the pools come off like another
 * program's memory, because a few hundred sessions can keep more in those than
 * the reserve.  Fixed shared memory counts in full, since any scan can touch
 * the rest of it.  Where use cannot be measured, fractions of the size stand in
 * for it.
 *
 * A second mark, "full_at", is the total at which the container is nearly full:
 * less than a 32nd of it is free, swap included.  It goes by what is in use
 * now, and normally lies above the limit.  What must not fail for a mere limit,
 * such as replication, is stopped there.
 *
 * Like decide.c, this reads nothing but its arguments and changes nothing, and
 * test/decision/cases.c has examples.  automatic.c gathers the figures.
 */
#include "postgres.h"

#include "limit/container.h"
#include "limit/decide.h"

/*
 * A sixteenth of the size is left for the page cache, which also holds the code
 * of the running programs.
 */
#define PAGE_CACHE_DIVISOR 16

/*
 * A limit below a sixteenth of the size would let hardly anything run.  So
 * shared memory that is not in use never takes the limit below that.
 */
#define LEAST_LIMIT_DIVISOR 16

/*
 * Where use cannot be measured, more is left free.  A tenth of the size is for
 * the page cache and the kernel.  A ninth of what then remains is for the
 * uncounted pools and the excess over the limit.
 */
#define ESTIMATED_CACHE_DIVISOR 10
#define ESTIMATED_EXCESS_DIVISOR 9

/*
 * An estimate also sets aside PER_PROCESS for each process's kernel stack and
 * its copies of the postmaster's pages, and adds page tables for all of shared
 * memory.  On few servers does every connection touch all of that, so the sum
 * is capped at an eighth of the size.
 */
#define PER_PROCESS AA_MB
#define PROCESSES_DIVISOR 8

/*
 * Returns the server's total at which only a 32nd of the size would be free,
 * given that "in_use" bytes of the bound are in use now.
 */
static int64
full_at(const AaBound *bound, const AaServerMemory *server, int64 in_use)
{
	return server->held + bound->size + bound->free_swap - in_use -
		   bound->size / PAGE_CACHE_DIVISOR / 2;
}

/*
 * Fills in *result for a bound whose use could not be read, except for the
 * shared part and the reserve.  It knows nothing of other programs, and takes
 * all shared memory to be in use.
 */
static void
estimate(const AaBound *bound, const AaServerMemory *server,
		 AaAutomaticLimit *result)
{
	int64 page_table =
		server->shared / server->shared_page_size * (int64) sizeof(void *);
	int64 processes = Min(server->processes * (PER_PROCESS + page_table),
						  bound->size / PROCESSES_DIVISOR);
	int64 least = bound->size / LEAST_LIMIT_DIVISOR;
	int64 limit = bound->size - result->shared - processes -
				  bound->size / ESTIMATED_CACHE_DIVISOR;

	limit -= limit / ESTIMATED_EXCESS_DIVISOR;
	result->is_too_small = limit < least;
	result->tmpfs = server->files;
	result->limit = Max(limit, least) - server->files;

	/* If shared memory does not fit, it cannot all be in use. */
	result->full_at = full_at(bound, server,
							  result->shared + processes + server->files +
								  server->resident + server->pooled);
	result->full_at =
		Max(result->full_at, result->limit + result->limit / AA_EXCESS_DIVISOR);
}

/*
 * Returns the limit that leaves room for the page cache and the excess, if
 * other things take "taken" bytes of the size.
 */
static int64
limit_beside(const AaBound *bound, int64 taken)
{
	int64 room = bound->size - bound->size / PAGE_CACHE_DIVISOR - taken;

	return room - room / (AA_EXCESS_DIVISOR + 1);
}

/*
 * Fills in *result from a bound's measured use, except for the shared part and
 * the reserve.
 */
static void
measure(const AaBound *bound, const AaServerMemory *server,
		AaAutomaticLimit *result)
{
	int64 least = bound->size / LEAST_LIMIT_DIVISOR;
	int64 in_use = bound->anonymous + bound->kernel + bound->huge;
	int64 touched = server->has_huge_pages ? 0 : server->shared_touched;
	int64 our_shared;
	int64 our_private;
	int64 uncounted;

	if (bound->kind == AA_BOUND_COMMIT)
	{
		/* Memory is committed when it is mapped, whether touched or not. */
		our_shared = result->shared;
		our_private = Max(server->held, server->resident);
	}
	else
	{
		in_use += bound->shmem;
		our_shared = server->has_huge_pages ? Min(bound->huge, result->shared) :
											  Min(bound->shmem, touched);
		our_private = server->resident;
	}

	uncounted = Max(
		in_use - bound->kernel - our_shared - our_private - server->kept, 0);
	result->kernel = bound->kernel;
	result->tmpfs =
		Min(Max(bound->shmem - touched - server->segments, 0), uncounted);
	result->other = uncounted - result->tmpfs;
	result->full_at = full_at(bound, server, in_use);

	/* Shared memory that could never fit counts only as far as it is used. */
	result->is_too_small = limit_beside(bound, result->shared) < least;
	result->limit =
		Max(limit_beside(bound, result->shared + bound->kernel + uncounted),
			Min(limit_beside(bound, our_shared + bound->kernel + uncounted),
				least));
}

/* Works out what cluster_limit = -1 stands for, in whole megabytes. */
AaAutomaticLimit
aa_automatic_limit(const AaBound *bound, const AaServerMemory *server)
{
	/* Huge pages are not part of the size, unless the group is charged. */
	bool is_apart = server->has_huge_pages && !bound->charges_huge_pages;
	AaAutomaticLimit result = {.shared = is_apart ? 0 : server->shared};

	Assert(bound->size > 0 && server->shared_page_size > 0);
	if (bound->is_measured)
		measure(bound, server, &result);
	else
		estimate(bound, server, &result);

	result.limit = Max(result.limit, AA_MB) / AA_MB * AA_MB;
	result.reserve = Max(bound->size - result.limit - result.shared -
							 result.kernel - result.tmpfs - result.other,
						 0);
	return result;
}
