/*
 * shared.c
 *	  The ledger's part of shared memory.
 *
 * A process uses the slot numbered like its PGPROC.  It takes the slot at its
 * first allocation after getting a PGPROC, because no hook runs in every kind
 * of process, and leaves it before the PGPROC can be reused.  The totals are
 * only ever changed by the same amount as a slot, so they return to where they
 * were however a process ends; a crash makes the server rebuild them.
 */
#include "postgres.h"

#include "compat.h"

#include "miscadmin.h"
#include "postmaster/bgworker.h"
#include "storage/ipc.h"
#include "storage/shmem.h"

#include "ledger/shared.h"

typedef union PaddedSlot
{
	AaSlot slot;
	char padding[PG_CACHE_LINE_SIZE];
} PaddedSlot;

typedef struct SharedLedger
{
	pg_atomic_uint64 held;
	pg_atomic_uint64 pooled;
	char padding[PG_CACHE_LINE_SIZE - 2 * sizeof(pg_atomic_uint64)];
	PaddedSlot slots[FLEXIBLE_ARRAY_MEMBER];
} SharedLedger;

static SharedLedger *shared;
static AaSlot private_slot;
static int64 growth_given_to_leader;

AaSlot *aa_my_slot = &private_slot;
AaSlot *aa_statement_slot = &private_slot;
bool aa_shared_is_settled_in;

static void
init_slot(AaSlot *slot)
{
	pg_atomic_init_u32(&slot->pid, 0);
	pg_atomic_init_u32(&slot->refusable, 0);
	pg_atomic_init_u32(&slot->bell, AA_BELL_QUIET);
	pg_atomic_init_u64(&slot->held, 0);
	pg_atomic_init_u64(&slot->peak, 0);
	pg_atomic_init_u64(&slot->pooled, 0);
	pg_atomic_init_u64(&slot->growth, 0);
	pg_atomic_init_u64(&slot->statement_limit, 0);
	pg_atomic_init_u64(&slot->evicted_at, 0);
	pg_atomic_init_u64(&slot->worker_growth, 0);
	pg_atomic_init_u64(&slot->group_peak, 0);
	pg_atomic_init_u64(&slot->refusals, 0);
}

void
aa_shared_init(void)
{
	init_slot(&private_slot);
	aa_shared_is_settled_in = !process_shared_preload_libraries_in_progress;
}

static int
slots_needed(void)
{
	return MaxBackends + NUM_AUXILIARY_PROCS;
}

Size
aa_shared_size(void)
{
	return add_size(offsetof(SharedLedger, slots),
					mul_size(slots_needed(), sizeof(PaddedSlot)));
}

/* The caller holds AddinShmemInitLock. */
void
aa_shared_attach(void)
{
	bool found;

	shared = ShmemInitStruct("aset_alt ledger", aa_shared_size(), &found);
	if (found)
		return;
	pg_atomic_init_u64(&shared->held, 0);
	pg_atomic_init_u64(&shared->pooled, 0);
	for (int i = 0; i < slots_needed(); i++)
		init_slot(&shared->slots[i].slot);
}

static void
leave_slot(int code, Datum arg)
{
	AaSlot *slot = aa_my_slot;

	aa_shared_publish(0, 0, 0);

	/* From here on the pool's timer, too, publishes to private memory. */
	aa_my_slot = aa_statement_slot = &private_slot;
	pg_compiler_barrier();
	pg_atomic_fetch_sub_u64(&shared->pooled, aa_read(&slot->pooled));
	pg_atomic_write_u32(&slot->pid, 0);
	aa_shared_is_settled_in = true;
}

/* Take our slots as far as is possible yet.  Returns true when done. */
bool
aa_shared_settle_in(void)
{
	if (shared == NULL || MyProc == NULL || proc_exit_inprogress)
		return false;

	if (aa_my_slot == &private_slot)
	{
		on_shmem_exit(leave_slot, 0);
		aa_my_slot = aa_statement_slot = aa_shared_slot(aa_proc_number(MyProc));
		init_slot(aa_my_slot);
		pg_write_barrier();
		pg_atomic_write_u32(&aa_my_slot->pid, MyProcPid);
	}

	/* A parallel worker learns a little later who its leader is. */
	if (MyBgworkerEntry != NULL &&
		(MyBgworkerEntry->bgw_flags & BGWORKER_CLASS_PARALLEL) != 0)
	{
		if (MyProc->lockGroupLeader == NULL)
			return false;
		aa_statement_slot =
			aa_shared_slot(aa_proc_number(MyProc->lockGroupLeader));
	}
	aa_shared_is_settled_in = true;
	return true;
}

void
aa_shared_publish(int64 held, int64 growth, int64 peak)
{
	AaSlot *leader = aa_statement_slot;
	int64 change = held - aa_read(&aa_my_slot->held);
	int64 workers;

	pg_atomic_write_u64(&aa_my_slot->held, held);
	pg_atomic_write_u64(&aa_my_slot->growth, growth);
	pg_atomic_write_u64(&aa_my_slot->peak, peak);
	if (change != 0 && aa_my_slot != &private_slot)
		pg_atomic_fetch_add_u64(&shared->held, change);

	if (leader != aa_my_slot)
	{
		pg_atomic_fetch_add_u64(&leader->worker_growth,
								growth - growth_given_to_leader);
		growth_given_to_leader = growth;
	}

	workers = aa_read(&leader->worker_growth);
	if (workers > 0)
	{
		uint64 total = aa_read(&leader->held) + workers;
		uint64 seen = pg_atomic_read_u64(&leader->group_peak);

		while (seen < total && !pg_atomic_compare_exchange_u64(
								   &leader->group_peak, &seen, total))
			;
	}
}

/* Safe in a signal handler, even one that interrupts this function. */
void
aa_shared_publish_pooled(int64 pooled)
{
	if (aa_my_slot != &private_slot && pooled != aa_read(&aa_my_slot->pooled))
	{
		int64 before =
			(int64) pg_atomic_exchange_u64(&aa_my_slot->pooled, pooled);

		pg_atomic_fetch_add_u64(&shared->pooled, pooled - before);
	}
}

/* The statement's growth in the other processes of our parallel group. */
int64
aa_shared_rest_of_group(void)
{
	if (aa_statement_slot == aa_my_slot)
		return aa_read(&aa_my_slot->worker_growth);
	return aa_shared_statement_bytes(aa_statement_slot) -
		   growth_given_to_leader;
}

int64
aa_shared_take_group_peak(void)
{
	if (aa_read(&aa_my_slot->group_peak) == 0)
		return 0;
	return (int64) pg_atomic_exchange_u64(&aa_my_slot->group_peak, 0);
}

/* Zero in a process without a slot, which may have no shared memory at all. */
int
aa_shared_slot_count(void)
{
	return aa_my_slot != &private_slot ? slots_needed() : 0;
}

AaSlot *
aa_shared_slot(int number)
{
	Assert(number >= 0 && number < slots_needed());
	return &shared->slots[number].slot;
}

AaSlot *
aa_shared_find_slot(int pid)
{
	for (int i = 0; pid > 0 && i < aa_shared_slot_count(); i++)
	{
		if (pg_atomic_read_u32(&aa_shared_slot(i)->pid) == (uint32) pid)
			return aa_shared_slot(i);
	}
	return NULL;
}

int64
aa_shared_statement_bytes(AaSlot *slot)
{
	return aa_read(&slot->growth) + aa_read(&slot->worker_growth);
}

int64
aa_shared_cluster_held(void)
{
	return aa_my_slot != &private_slot ? aa_read(&shared->held) : 0;
}

int64
aa_shared_cluster_pooled(void)
{
	return aa_my_slot != &private_slot ? aa_read(&shared->pooled) : 0;
}

/*
 * Make the slot's owner look at its requests at its next check for interrupts
 * (see hooks/doorbell.c).  Nothing is sent while an earlier ring is being
 * answered, so call this until the request is served.  The server can drop a
 * signal; insist when a long wait suggests that it has.
 */
void
aa_shared_ring(AaSlot *slot, bool insist)
{
	pid_t pid = (pid_t) pg_atomic_read_u32(&slot->pid);
	uint32 expected = insist ? pg_atomic_read_u32(&slot->bell) : AA_BELL_QUIET;
	bool rang =
		pg_atomic_compare_exchange_u32(&slot->bell, &expected, AA_BELL_RUNG);

	if (slot == aa_my_slot && (rang || expected == AA_BELL_RUNG))
		HandleLogMemoryContextInterrupt();
	else if (rang && (pid == 0 ||
					  aa_send_proc_signal(pid, PROCSIG_LOG_MEMORY_CONTEXT) < 0))
		pg_atomic_write_u32(&slot->bell, AA_BELL_QUIET);
}
