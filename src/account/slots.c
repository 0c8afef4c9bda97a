/*
 * slots.c
 *	  The account's part of shared memory: how it is laid out, and read.
 *
 * A process uses the slot numbered like its PGPROC.  publish.c claims the slot
 * and keeps it up to date.
 */
#include "postgres.h"

#include "server/compat.h"

#include "miscadmin.h"
#include "storage/latch.h"

#include "account/account.h"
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
					.leader = &aa_slots.private_slot,
					.server_enforces = true};

/* Resets the fields that belong to one owner. */
void
aa_slot_reset(AaSlot *slot, uint32 statement_number)
{
	pg_atomic_init_u32(&slot->pid, 0);
	pg_atomic_init_u32(&slot->is_client, 0);
	pg_atomic_init_u32(&slot->is_service, 0);
	pg_atomic_init_u32(&slot->is_exempt, 0);
	pg_atomic_init_u32(&slot->is_idle, 0);
	pg_atomic_init_u32(&slot->group, AA_NO_GROUP);
	pg_atomic_init_u32(&slot->priority, AA_PRIORITY_NORMAL);
	pg_atomic_init_u32(&slot->enforcing, AA_ENFORCE_AS_SERVER);
	pg_atomic_init_u32(&slot->statement_number, statement_number);
	pg_atomic_init_u64(&slot->held, 0);
	pg_atomic_init_u64(&slot->peak, 0);
	pg_atomic_init_u64(&slot->pooled, 0);
	pg_atomic_init_u64(&slot->held_ahead, 0);
	pg_atomic_init_u64(&slot->pooled_ahead, 0);
	pg_atomic_init_u64(&slot->kept, 0);
	pg_atomic_init_u64(&slot->pinned, 0);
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
	pg_atomic_init_u64(&slot->refused, 0);
	pg_atomic_init_u64(&slot->survived_at, 0);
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
	pg_atomic_init_u32(&slot->waiting, AA_NOT_WAITING);
	pg_atomic_init_u64(&slot->promised, 0);
	pg_atomic_init_u64(&slot->wanted, 0);
	pg_atomic_init_u64(&slot->ticket, 0);
	pg_atomic_init_u32(&slot->needs_check, false);
	pg_atomic_init_u64(&slot->grew_at, 0);
	pg_atomic_init_u64(&slot->first_grew_at, 0);
	pg_atomic_init_u64(&slot->needed, 0);
	pg_atomic_init_u64(&slot->dispensable, 0);
	pg_atomic_init_u64(&slot->would_refuse, 0);
	pg_atomic_init_u64(&slot->passed_limit, 0);
	pg_atomic_init_u32(&slot->viewer, InvalidOid);
	pg_atomic_init_u32(&slot->viewer_sees_all, false);
	pg_atomic_init_u64(&slot->library_bytes, 0);
	memset(slot->library, 0, sizeof(slot->library));
	memset(slot->kind, 0, sizeof(slot->kind));
}

/*
 * Initializes a slot for the first time.  The fields that aa_slot_reset()
 * leaves alone outlast an owner, because other processes write them too.
 */
static void
make_slot(AaSlot *slot)
{
	aa_slot_reset(slot, 0);
	pg_atomic_init_u64(&slot->unseen, 0);
	pg_atomic_init_u64(&slot->unseen_in_group, 0);
	pg_atomic_init_u64(&slot->leaver_bytes, 0);
	pg_atomic_init_u32(&slot->leaver, 0);
}

void
aa_slots_init(void)
{
	make_slot(&aa_slots.private_slot);
	aa_slots.are_final = !process_shared_preload_libraries_in_progress;
}

int
aa_slots_needed(void)
{
	return MaxBackends + NUM_AUXILIARY_PROCS;
}

static Size
shared_size(void)
{
	return add_size(offsetof(AaSharedSlots, slots),
					mul_size(aa_slots_needed(), sizeof(PaddedSlot)));
}

void
aa_slots_request(void)
{
	RequestAddinShmemSpace(shared_size());
	aa_groups_request(aa_slots_needed());
}

/*
 * Creates the slots in shared memory, or attaches to them.  The caller holds
 * AddinShmemInitLock.
 */
void
aa_slots_attach(void)
{
	AaCluster *cluster;
	bool found;

	aa_groups_attach(aa_slots_needed());
	aa_slots.shared = ShmemInitStruct("aset_alt slots", shared_size(), &found);
	if (found)
		return;
	cluster = &aa_slots.shared->cluster;
	aa_init_totals(&cluster->totals);
	pg_atomic_init_u32(&cluster->waiters, 0);
	pg_atomic_init_u32(&cluster->enforces, aa_slots.server_enforces);
	pg_atomic_init_u64(&cluster->limit, aa_slots.cluster_limit);
	pg_atomic_init_u64(&cluster->path_hash, 0);
	pg_atomic_init_u64(&cluster->automatic_limit, 0);
	pg_atomic_init_u64(&cluster->foreign_bytes, 0);
	pg_atomic_init_u64(&cluster->full_at, AA_UNLIMITED);
	pg_atomic_init_u64(&cluster->least_culprit, 0);
	pg_atomic_init_u64(&cluster->stale_at, 0);
	pg_atomic_init_u64(&cluster->shared_touched, 0);
	pg_atomic_init_u64(&cluster->shmem_when_sampled, 0);
	pg_atomic_init_u64(&cluster->logged_hash, 0);
	pg_atomic_init_u32(&cluster->monitor, AA_NO_MONITOR);
	pg_atomic_init_u32(&cluster->watches_commit, false);
	pg_atomic_init_u32(&cluster->files_written, false);
	pg_atomic_init_u64(&cluster->shm_claims, 0);
	pg_atomic_init_u64(&cluster->last_ticket, 0);
	for (int i = 0; i < aa_slots_needed(); i++)
		make_slot(aa_slot(i));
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

/*
 * Returns the statement's growth in the other processes of our parallel query.
 */
int64
aa_slot_rest_of_query(void)
{
	if (aa_slots.leader == aa_slots.mine)
		return aa_read(&aa_slots.mine->worker_growth);
	return aa_slot_statement_bytes(aa_slots.leader) -
		   aa_slots.growth_given_to_leader;
}

/*
 * Returns the most that this process and its parallel workers have held
 * together since the last call, or 0 if no worker has grown.
 */
int64
aa_slot_take_query_peak(void)
{
	if (aa_read(&aa_slots.mine->query_peak) == 0)
		return 0;
	return (int64) pg_atomic_exchange_u64(&aa_slots.mine->query_peak, 0);
}

/*
 * Returns the number of slots.  That is 0 in a process that has no slot itself,
 * since it may have no shared memory at all.
 */
int
aa_slot_count(void)
{
	return aa_has_shared_slot() ? aa_slots_needed() : 0;
}

AaSlot *
aa_slot(int number)
{
	Assert(number >= 0 && number < aa_slots_needed());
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

/* Returns the leader's slot for a parallel worker, and otherwise "slot". */
AaSlot *
aa_slot_leader(AaSlot *slot)
{
	return aa_slot((int) pg_atomic_read_u32(&slot->leader_number));
}

/* Is that process in a dry run?  Any thread of any process may call this. */
bool
aa_slot_is_dry(AaSlot *slot)
{
	AaEnforcing enforcing = pg_atomic_read_u32(&slot->enforcing);

	if (likely(enforcing == AA_ENFORCE_AS_SERVER))
		return aa_has_shared_slot() ?
				   pg_atomic_read_u32(&aa_cluster()->enforces) == 0 :
				   !aa_slots.server_enforces;
	return enforcing == AA_ENFORCE_OFF;
}

/* Interrupts another process, as aa_interrupt() describes. */
void
aa_slot_interrupt(AaSlot *slot, bool resend)
{
	Assert(slot != aa_slots.mine);
	aa_interrupt(&slot->interrupt, (pid_t) pg_atomic_read_u32(&slot->pid),
				 resend);
}

/* Has a monitor ever run on this server?  It may be restarting just now. */
bool
aa_has_monitor(void)
{
	return aa_has_shared_slot() &&
		   pg_atomic_read_u32(&aa_cluster()->monitor) != AA_NO_MONITOR;
}

/*
 * Marks this process as watched, and wakes the monitor.  Any thread may call
 * this.
 */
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

/* Returns the cluster's shared state, or NULL in a process without a slot. */
AaCluster *
aa_cluster(void)
{
	return aa_has_shared_slot() ? &aa_slots.shared->cluster : NULL;
}

/*
 * Returns the cluster's shared state in the postmaster, which has no slot.
 * Returns NULL in other processes, and until shared memory has been made.
 */
AaCluster *
aa_cluster_in_postmaster(void)
{
	return !IsUnderPostmaster && aa_slots.shared != NULL ?
			   &aa_slots.shared->cluster :
			   NULL;
}

/*
 * Returns the totals of a group, or with AA_NO_GROUP those of the cluster.
 * Shared memory must exist.
 */
AaTotals *
aa_totals(int group)
{
	return group == AA_NO_GROUP ? &aa_slots.shared->cluster.totals :
								  aa_group_totals(group);
}

/*
 * Computes what a group, or with AA_NO_GROUP the cluster, holds and has in
 * pools.  Unlike the totals, the results include what processes have published
 * only to their slots.  This reads every slot.
 */
void
aa_exact_totals(int group, int64 *held, int64 *pooled)
{
	*held = aa_read(&aa_totals(group)->all[AA_SUM_HELD]);
	*pooled = aa_read(&aa_totals(group)->all[AA_SUM_POOLED]);
	for (int i = 0; i < aa_slot_count(); i++)
	{
		if (!aa_slot_is_in(aa_slot(i), group))
			continue;
		*held += aa_read(&aa_slot(i)->held_ahead);
		*pooled += aa_read(&aa_slot(i)->pooled_ahead);
	}
}

/*
 * Adds to a counter of the cluster and of our group.  Any thread may call this.
 */
void
aa_count_event(AaCounter counter, int64 amount)
{
	int group = aa_slot_group(aa_slots.mine);

	if (aa_has_shared_slot())
		pg_atomic_fetch_add_u64(&aa_totals(AA_NO_GROUP)->counters[counter],
								amount);
	if (group != AA_NO_GROUP)
		pg_atomic_fetch_add_u64(&aa_totals(group)->counters[counter], amount);
}

/*
 * Publishes the postmaster's cluster_limit, and does nothing in other
 * processes.  A backend takes up a reload only between statements, so this is
 * how a running or waiting statement sees a new limit at once.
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

/*
 * Notes the value of aset_alt.enforce in the server's configuration.  Any
 * process may call this, but only the postmaster's value is published.
 */
void
aa_cluster_publish_enforce(bool on)
{
	aa_slots.server_enforces = on;
	if (aa_cluster_in_postmaster() != NULL)
		pg_atomic_write_u32(&aa_cluster_in_postmaster()->enforces, on);
}

int64
aa_cluster_held(void)
{
	return aa_has_shared_slot() ?
			   aa_read(&aa_totals(AA_NO_GROUP)->all[AA_SUM_HELD]) :
			   0;
}
