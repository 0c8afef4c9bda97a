/*
 * slots.c
 *	  The account's part of shared memory.
 *
 * A process uses the slot numbered like its PGPROC.  It claims the slot at its
 * first allocation after getting a PGPROC, because no hook runs in every kind
 * of process, and leaves it before the PGPROC can be reused.  The totals are
 * only ever changed by the same amount as a slot, so they return to where they
 * were however a process ends; a crash makes the server rebuild them.
 */
#include "postgres.h"

#include "server/compat.h"

#include "miscadmin.h"
#include "postmaster/bgworker.h"
#include "storage/ipc.h"
#include "storage/latch.h"

#include "account/account.h"
#include "account/kernel.h"
#include "account/slots.h"

typedef union PaddedSlot
{
	AaSlot slot;
	char padding[TYPEALIGN(PG_CACHE_LINE_SIZE, sizeof(AaSlot))];
} PaddedSlot;

typedef struct AaSharedSlots
{
	union
	{
		AaCluster cluster;
		char padding[TYPEALIGN(PG_CACHE_LINE_SIZE, sizeof(AaCluster))];
	};
	PaddedSlot slots[FLEXIBLE_ARRAY_MEMBER];
} AaSharedSlots;

AaSlots aa_slots = {.mine = &aa_slots.private_slot,
					.leader = &aa_slots.private_slot};

static inline bool
has_shared_slot(void)
{
	return aa_slots.mine != &aa_slots.private_slot;
}

/* Resets the fields that belong to one owner. */
static void
init_slot(AaSlot *slot, uint32 statement_number)
{
	pg_atomic_init_u32(&slot->pid, 0);
	pg_atomic_init_u32(&slot->is_client, 0);
	pg_atomic_init_u32(&slot->is_service, 0);
	pg_atomic_init_u32(&slot->is_exempt, 0);
	pg_atomic_init_u32(&slot->is_idle, 0);
	pg_atomic_init_u32(&slot->statement_number, statement_number);
	pg_atomic_init_u64(&slot->held, 0);
	pg_atomic_init_u64(&slot->peak, 0);
	pg_atomic_init_u64(&slot->pooled, 0);
	pg_atomic_init_u64(&slot->kept, 0);
	pg_atomic_init_u64(&slot->growth, 0);
	pg_atomic_init_u64(&slot->statement_limit, 0);
	pg_atomic_init_u64(&slot->outside, 0);
	pg_atomic_init_u64(&slot->inherited, 0);
	pg_atomic_init_u64(&slot->shared, 0);
	pg_atomic_init_u64(&slot->spared, 0);
	pg_atomic_init_u64(&slot->held_before, 0);
	pg_atomic_init_u64(&slot->files_before, 0);
	pg_atomic_init_u64(&slot->files, 0);
	pg_atomic_init_u64(&slot->last_fall, 0);
	pg_atomic_init_u64(&slot->library_mapped, 0);
	pg_atomic_init_u64(&slot->other_shmem, 0);
	pg_atomic_init_u32(&slot->memfds_end, 0);
	pg_atomic_init_u64(&slot->library_shmem, 0);
	pg_atomic_init_u64(&slot->most, 0);
	pg_atomic_init_u32(&slot->has_reserved, 0);
	pg_atomic_init_u32(&slot->is_watched, 0);
	pg_atomic_init_u32(&slot->doomed_pid, 0);
	pg_atomic_init_u64(&slot->sheddable, 0);
	pg_atomic_init_u64(&slot->end_request, 0);
	pg_atomic_init_u64(&slot->shed_request, 0);
	pg_atomic_init_u32(&slot->release_request, false);
	pg_atomic_init_u64(&slot->shm_claim, 0);
	pg_atomic_init_u64(&slot->shm_allowance, 0);
	pg_atomic_init_u64(&slot->least_shared, 0);
	pg_atomic_init_u64(&slot->worker_growth, 0);
	pg_atomic_init_u64(&slot->query_peak, 0);
	pg_atomic_init_u64(&slot->vacuum_bytes, 0);
	pg_atomic_init_u64(&slot->refusals, 0);
	pg_atomic_init_u64(&slot->wait_us, 0);
	pg_atomic_init_u32(&slot->participants, 0);
	pg_atomic_init_u32(&slot->leader_number, 0);
	pg_atomic_init_u32(&slot->is_waiting, false);
	pg_atomic_init_u64(&slot->promised, 0);
	pg_atomic_init_u64(&slot->wanted, 0);
	pg_atomic_init_u64(&slot->ticket, 0);
	pg_atomic_init_u32(&slot->needs_check, false);
	pg_atomic_init_u64(&slot->grew_at, 0);
}

/* The other fields outlast an owner, since other processes write them too. */
static void
make_slot(AaSlot *slot)
{
	init_slot(slot, 0);
	pg_atomic_init_u64(&slot->unseen, 0);
	pg_atomic_init_u64(&slot->leaver_bytes, 0);
	pg_atomic_init_u32(&slot->leaver, 0);
}

void
aa_slots_init(void)
{
	make_slot(&aa_slots.private_slot);
	aa_slots.are_final = !process_shared_preload_libraries_in_progress;
}

static int
slots_needed(void)
{
	return MaxBackends + NUM_AUXILIARY_PROCS;
}

static Size
shared_size(void)
{
	return add_size(offsetof(AaSharedSlots, slots),
					mul_size(slots_needed(), sizeof(PaddedSlot)));
}

void
aa_slots_request(void)
{
	RequestAddinShmemSpace(shared_size());
}

/* The caller holds AddinShmemInitLock. */
void
aa_slots_attach(void)
{
	AaCluster *cluster;
	bool found;

	aa_slots.shared = ShmemInitStruct("aset_alt slots", shared_size(), &found);
	if (found)
		return;
	cluster = &aa_slots.shared->cluster;
	pg_atomic_init_u64(&cluster->held, 0);
	pg_atomic_init_u64(&cluster->pooled, 0);
	pg_atomic_init_u64(&cluster->growth, 0);
	pg_atomic_init_u64(&cluster->spared, 0);
	pg_atomic_init_u64(&cluster->kept, 0);
	pg_atomic_init_u64(&cluster->promised, 0);
	pg_atomic_init_u64(&cluster->awaited, 0);
	pg_atomic_init_u32(&cluster->waiters, 0);
	pg_atomic_init_u32(&cluster->clients, 0);
	pg_atomic_init_u64(&cluster->limit, aa_slots.cluster_limit);
	pg_atomic_init_u64(&cluster->path_hash, 0);
	pg_atomic_init_u64(&cluster->automatic_limit, 0);
	pg_atomic_init_u64(&cluster->full_at, AA_UNLIMITED);
	pg_atomic_init_u64(&cluster->least_culprit, 0);
	pg_atomic_init_u64(&cluster->stale_at, 0);
	pg_atomic_init_u64(&cluster->shared_touched, 0);
	pg_atomic_init_u64(&cluster->shmem_when_sampled, 0);
	pg_atomic_init_u64(&cluster->logged_hash, 0);
	pg_atomic_init_u32(&cluster->monitor, AA_NO_MONITOR);
	pg_atomic_init_u64(&cluster->shm_claims, 0);
	pg_atomic_init_u64(&cluster->last_ticket, 0);
	for (int i = 0; i < AA_NCOUNTERS; i++)
		pg_atomic_init_u64(&cluster->counters[i], 0);
	for (int i = 0; i < slots_needed(); i++)
		make_slot(aa_slot(i));
}

static void
leave_slot(int code, Datum arg)
{
	AaSlot *slot = aa_slots.mine;

	pg_atomic_write_u32(&slot->leaver, MyProcPid);
	pg_write_barrier();
	pg_atomic_write_u64(&slot->leaver_bytes, aa_read(&slot->held) +
												 aa_read(&slot->pooled) +
												 aa_read(&slot->unseen));
	aa_slot_publish(0, 0, 0);
	aa_slot_publish_pooled(0, 0);
	aa_slot_publish_unseen(slot, 0);
	aa_slot_publish_promised(0);
	aa_slot_publish_waiting(false);
	aa_slot_publish_vacuum_bytes(0);
	aa_slot_publish_client(false);
	aa_interrupt_attach(NULL);
	pg_atomic_write_u32(&slot->pid, 0);
	aa_slots.mine = aa_slots.leader = &aa_slots.private_slot;
	aa_slots.are_final = true;
}

/* Finds our slots as far as is possible yet.  Returns true when done. */
bool
aa_slots_claim(void)
{
	Assert(!aa_slots.are_final);
	if (aa_slots.shared == NULL || MyProc == NULL || proc_exit_inprogress)
		return false;

	if (!has_shared_slot())
	{
		AaSlot *slot = aa_slot(aa_proc_number(MyProc));

		Assert(pg_atomic_read_u32(&slot->pid) == 0);
		on_shmem_exit(leave_slot, 0);
		init_slot(slot, pg_atomic_read_u32(&slot->statement_number) + 1);
		pg_atomic_write_u32(&slot->leader_number, aa_proc_number(MyProc));
		aa_interrupt_attach(&slot->interrupt);
		pg_write_barrier();
		pg_atomic_write_u32(&slot->pid, MyProcPid);
		aa_slots.mine = aa_slots.leader = slot;
	}

	/* A parallel worker learns a little later who its leader is. */
	if (MyBgworkerEntry != NULL &&
		(MyBgworkerEntry->bgw_flags & BGWORKER_CLASS_PARALLEL) != 0)
	{
		if (MyProc->lockGroupLeader == NULL)
			return false;
		aa_slots.leader = aa_slot(aa_proc_number(MyProc->lockGroupLeader));
		pg_atomic_write_u32(&aa_slots.mine->leader_number,
							aa_proc_number(MyProc->lockGroupLeader));
	}
	aa_slots.are_final = true;
	return true;
}

/* Sets a field of our slot, and keeps the cluster's sum of it right. */
static inline void
publish_summed(pg_atomic_uint64 *field, pg_atomic_uint64 *sum, int64 value)
{
	int64 change = value - aa_read(field);

	if (change != 0)
	{
		pg_atomic_write_u64(field, value);
		pg_atomic_fetch_add_u64(sum, change);
	}
}

/* Divides the process's growth between the cluster's two sums of it. */
static inline void
publish_growth(int64 held, int64 growth)
{
	AaCluster *cluster = &aa_slots.shared->cluster;
	AaSlot *mine = aa_slots.mine;
	bool is_client = pg_atomic_read_u32(&aa_slots.leader->is_client) != 0;
	int64 spared = is_client ?
					   Min(aa_slots.vacuum_bytes_given_to_leader, growth) :
					   Max(held - aa_slots.held_at_claim, 0);

	growth = is_client ? growth - spared : 0;
	if (growth != aa_slots.growth_given_to_cluster)
	{
		pg_atomic_fetch_add_u64(&cluster->growth,
								growth - aa_slots.growth_given_to_cluster);
		aa_slots.growth_given_to_cluster = growth;
	}
	publish_summed(&mine->spared, &cluster->spared, spared);
}

pg_attribute_hot void
aa_slot_publish(int64 held, int64 growth, int64 peak)
{
	AaSlot *mine = aa_slots.mine;
	AaSlot *leader = aa_slots.leader;
	int64 change = held - aa_read(&mine->held);
	int64 workers;

	Assert(held >= 0 && growth >= 0);
	pg_atomic_write_u64(&mine->held, held);
	pg_atomic_write_u64(&mine->growth, growth);
	pg_atomic_write_u64(&mine->peak, peak);
	if (!has_shared_slot())
		return;
	if (change != 0)
	{
		pg_atomic_write_u64(&mine->last_fall, Max(-change, 0));
		pg_atomic_fetch_add_u64(&aa_slots.shared->cluster.held, change);
	}
	publish_growth(held, growth);

	if (leader != mine)
	{
		pg_atomic_fetch_add_u64(&leader->worker_growth,
								growth - aa_slots.growth_given_to_leader);
		aa_slots.growth_given_to_leader = growth;
	}

	workers = aa_read(&leader->worker_growth);
	if (workers > 0)
	{
		uint64 total = aa_read(&leader->held) + workers;
		uint64 seen = pg_atomic_read_u64(&leader->query_peak);

		while (seen < total && !pg_atomic_compare_exchange_u64(
								   &leader->query_peak, &seen, total))
			;
	}
}

/* Returns the size of the segments that our leader and its workers made. */
int64
aa_query_shared_bytes(void)
{
	int64 total = aa_read(&aa_slots.mine->shared);

	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);

		if (slot != aa_slots.mine && aa_slot_leader(slot) == aa_slots.leader &&
			pg_atomic_read_u32(&slot->pid) != 0)
			total += aa_read(&slot->shared);
	}
	return total;
}

void
aa_slot_publish_pooled(int64 pooled, int64 kept)
{
	Assert(kept >= 0 && kept <= pooled);
	if (!has_shared_slot())
		return;
	publish_summed(&aa_slots.mine->pooled, &aa_cluster()->pooled, pooled);
	publish_summed(&aa_slots.mine->kept, &aa_cluster()->kept, kept);
}

/* Any thread of any process may call this. */
void
aa_slot_publish_unseen(AaSlot *slot, int64 bytes)
{
	if (has_shared_slot() && bytes != aa_read(&slot->unseen))
		pg_atomic_fetch_add_u64(
			&aa_slots.shared->cluster.held,
			bytes - (int64) pg_atomic_exchange_u64(&slot->unseen, bytes));
}

/*
 * A new process has the postmaster's pages, which take no memory of their own.
 * The arguments are the parts of them that are in contexts and in the pool.
 */
void
aa_slot_note_inherited(int64 held, int64 pooled)
{
	AaProcessMemory memory;

	aa_slots.held_at_claim = held;
	pg_atomic_write_u64(&aa_slots.mine->held_before, held);
	if (aa_read_process_memory(MyProcPid, &memory))
		pg_atomic_write_u64(&aa_slots.mine->inherited,
							Max(memory.resident - held - pooled, 0));
}

void
aa_slot_publish_promised(int64 bytes)
{
	if (has_shared_slot())
		publish_summed(&aa_slots.mine->promised, &aa_cluster()->promised,
					   bytes);
}

void
aa_slot_publish_client(bool is_client)
{
	if (pg_atomic_exchange_u32(&aa_slots.mine->is_client, is_client) !=
			is_client &&
		has_shared_slot())
		pg_atomic_fetch_add_u32(&aa_cluster()->clients, is_client ? 1 : -1);
}

/* While the process waits, the cluster knows of the bytes that it wants. */
void
aa_slot_publish_waiting(bool is_waiting)
{
	int64 awaited = is_waiting ? aa_read(&aa_slots.mine->wanted) : 0;

	if (pg_atomic_exchange_u32(&aa_slots.mine->is_waiting, is_waiting) ==
			is_waiting ||
		!has_shared_slot())
		return;
	pg_atomic_fetch_add_u32(&aa_cluster()->waiters, is_waiting ? 1 : -1);
	pg_atomic_fetch_add_u64(&aa_cluster()->awaited,
							awaited - aa_slots.awaited_given_to_cluster);
	aa_slots.awaited_given_to_cluster = awaited;
}

/* Sets this process's share of its leader's vacuum_bytes. */
void
aa_slot_publish_vacuum_bytes(int64 bytes)
{
	int64 change = bytes - aa_slots.vacuum_bytes_given_to_leader;

	if (change != 0)
		pg_atomic_fetch_add_u64(&aa_slots.leader->vacuum_bytes, change);
	aa_slots.vacuum_bytes_given_to_leader = bytes;
}

/* The statement's growth in the other processes of our parallel query. */
int64
aa_slot_rest_of_query(void)
{
	if (aa_slots.leader == aa_slots.mine)
		return aa_read(&aa_slots.mine->worker_growth);
	return aa_slot_statement_bytes(aa_slots.leader) -
		   aa_slots.growth_given_to_leader;
}

/* The most that we and our workers have held since the last call, or 0. */
int64
aa_slot_take_query_peak(void)
{
	if (aa_read(&aa_slots.mine->query_peak) == 0)
		return 0;
	return (int64) pg_atomic_exchange_u64(&aa_slots.mine->query_peak, 0);
}

/* Zero in a process without a slot, which may have no shared memory at all. */
int
aa_slot_count(void)
{
	return has_shared_slot() ? slots_needed() : 0;
}

AaSlot *
aa_slot(int number)
{
	Assert(number >= 0 && number < slots_needed());
	return &aa_slots.shared->slots[number].slot;
}

/* Returns NULL if no process with a slot has this PID. */
AaSlot *
aa_find_slot(int pid)
{
	for (int i = 0; pid > 0 && i < aa_slot_count(); i++)
	{
		if (pg_atomic_read_u32(&aa_slot(i)->pid) == (uint32) pid)
			return aa_slot(i);
	}
	return NULL;
}

/* The slot itself, unless its process is a parallel worker. */
AaSlot *
aa_slot_leader(AaSlot *slot)
{
	return aa_slot((int) pg_atomic_read_u32(&slot->leader_number));
}

/* Interrupts another process, as aa_interrupt() describes. */
void
aa_slot_interrupt(AaSlot *slot, bool resend)
{
	Assert(slot != aa_slots.mine);
	aa_interrupt(&slot->interrupt, (pid_t) pg_atomic_read_u32(&slot->pid),
				 resend);
}

/* Has the server got a monitor?  It may be starting again just now. */
bool
aa_has_monitor(void)
{
	return has_shared_slot() &&
		   pg_atomic_read_u32(&aa_cluster()->monitor) != AA_NO_MONITOR;
}

/* Has the monitor watch this process.  Any thread may call this. */
void
aa_wake_monitor(void)
{
	int saved_errno = errno;

	pg_atomic_write_u32(&aa_slots.mine->is_watched, true);
	if (aa_has_monitor())
		SetLatch(&GetPGProcByNumber(pg_atomic_read_u32(&aa_cluster()->monitor))
					  ->procLatch);
	errno = saved_errno;
}

/* NULL in a process without a slot. */
AaCluster *
aa_cluster(void)
{
	return has_shared_slot() ? &aa_slots.shared->cluster : NULL;
}

/* NULL in other processes, and until shared memory has been made. */
AaCluster *
aa_cluster_in_postmaster(void)
{
	return !IsUnderPostmaster && aa_slots.shared != NULL ?
			   &aa_slots.shared->cluster :
			   NULL;
}

void
aa_cluster_count(AaCounter counter, int64 amount)
{
	if (has_shared_slot())
		pg_atomic_fetch_add_u64(&aa_cluster()->counters[counter], amount);
}

/*
 * A backend takes up a reload only between statements.  This lets those that
 * wait see a new limit at once.  It does nothing outside the postmaster.
 */
void
aa_cluster_publish_limit(int64 bytes)
{
	if (IsUnderPostmaster)
		return;
	aa_slots.cluster_limit = bytes;
	if (aa_slots.shared == NULL)
		return;
	pg_write_barrier(); /* after automatic_limit */
	pg_atomic_write_u64(&aa_slots.shared->cluster.limit, bytes);
}

int64
aa_cluster_held(void)
{
	return has_shared_slot() ? aa_read(&aa_slots.shared->cluster.held) : 0;
}

int64
aa_cluster_pooled(void)
{
	return has_shared_slot() ? aa_read(&aa_slots.shared->cluster.pooled) : 0;
}
