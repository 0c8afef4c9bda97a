/*
 * dev_shm.c
 *	  Shares the free space of /dev/shm among parallel queries.
 *
 * A shared hash table gets its allowance when it is made, and takes the space
 * later.  So a query claims its part beforehand, in its leader's slot: at most
 * half of what is neither used nor claimed, so that later queries find some
 * too.  Nothing here allocates or throws.
 */
#include "postgres.h"

#include <sys/statvfs.h>

#include "storage/dsm_impl.h"

#include "account/account.h"
#include "account/slots.h"
#include "limit/dev_shm.h"

/*
 * A query needs this much for its tuple queues, its plan and its first
 * segments.
 */
#define QUERY_OVERHEAD (2 * AA_MB)

/*
 * A table takes up to this many bytes of /dev/shm for each byte of allowance.
 * It passes its allowance while it is split into batches, and each new segment
 * can add half to the space that it has.
 */
#define SPACE_PER_BYTE 2

/* With less than this for each table, a query does better without workers. */
#define LEAST_ALLOWANCE (256 * AA_KB)

static int64
free_space(void)
{
	struct statvfs space;

	if (dynamic_shared_memory_type != DSM_IMPL_POSIX ||
		statvfs("/dev/shm", &space) != 0 || space.f_blocks == 0)
		return AA_UNLIMITED;
	return (int64) (space.f_bavail * space.f_frsize);
}

/* Returns what other queries have claimed, and not yet taken. */
static int64
claimed_by_others(void)
{
	int64 total = 0;

	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);
		AaSlot *leader = aa_slot_leader(slot);

		if (pg_atomic_read_u32(&slot->pid) != 0 && leader != aa_slots.leader &&
			aa_read(&leader->shm_claim) > 0)
			total += aa_read(&slot->shm_claim) - aa_read(&slot->shared);
	}
	return Max(total, 0);
}

/*
 * Claims space for so many tables of "wanted" bytes, counting a shared one once
 * for each process.  Returns the allowance of each: AA_UNLIMITED if there is
 * room for all, or 0 if the query should not run in parallel.
 */
int64
aa_dev_shm_claim(int tables, int64 wanted)
{
	AaCluster *cluster = aa_cluster();
	int64 most = (int64) Min((double) wanted * tables * SPACE_PER_BYTE,
							 (double) AA_UNLIMITED / 4) +
				 QUERY_OVERHEAD;
	uint64 claims = cluster != NULL ? aa_read(&cluster->shm_claims) : 0;
	int64 claim;
	int64 allowance;

	/* If another query has made its claim meanwhile, look again. */
	do
	{
		pg_read_barrier(); /* read shm_claims before the slots' claims */
		claim = Min((free_space() - claimed_by_others()) / 2, most);
		pg_atomic_write_u64(&aa_slots.mine->shm_claim, Max(claim, 0));
	} while (cluster != NULL && !pg_atomic_compare_exchange_u64(
									&cluster->shm_claims, &claims, claims + 1));

	if (claim == most)
		return AA_UNLIMITED;
	allowance = (claim - QUERY_OVERHEAD) / SPACE_PER_BYTE / tables;
	if (allowance >= LEAST_ALLOWANCE)
		return allowance;
	aa_dev_shm_release();
	return 0;
}

void
aa_dev_shm_release(void)
{
	pg_atomic_write_u64(&aa_slots.mine->shm_claim, 0);
}
