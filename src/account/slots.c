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

/* The low bits of "unseen_in_group" hold the bytes, and the rest the group. */
#define UNSEEN_BITS 44
#define MOST_UNSEEN ((INT64CONST(1) << UNSEEN_BITS) - 1)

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
	pg_atomic_init_u32(&slot->group, AA_NO_GROUP);
	pg_atomic_init_u32(&slot->priority, AA_PRIORITY_NORMAL);
	pg_atomic_init_u32(&slot->enforcing, AA_ENFORCE_AS_SERVER);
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

/* The other fields outlast an owner, since other processes write them too. */
static void
make_slot(AaSlot *slot)
{
	init_slot(slot, 0);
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
	aa_groups_request(slots_needed());
}

/* The caller holds AddinShmemInitLock. */
void
aa_slots_attach(void)
{
	AaCluster *cluster;
	bool found;

	aa_groups_attach(slots_needed());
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
	pg_atomic_init_u64(&cluster->shm_claims, 0);
	pg_atomic_init_u64(&cluster->last_ticket, 0);
	for (int i = 0; i < slots_needed(); i++)
		make_slot(aa_slot(i));
}

static void
add_for_priority(AaTotals *totals, AaSum sum, int64 change)
{
	AaPriority priority = aa_slot_priority(aa_slots.mine);

	if (priority == AA_PRIORITY_LOW)
		pg_atomic_fetch_add_u64(&totals->low[sum], change);
	else if (priority == AA_PRIORITY_HIGH)
		pg_atomic_fetch_add_u64(&totals->high[sum], change);
}

/* Adds to the totals that depend on the process's group and priority. */
static pg_noinline void
add_apart(AaSum sum, int64 change)
{
	int group = aa_slot_group(aa_slots.mine);

	add_for_priority(aa_totals(AA_NO_GROUP), sum, change);
	if (group == AA_NO_GROUP)
		return;
	pg_atomic_fetch_add_u64(&aa_totals(group)->all[sum], change);
	add_for_priority(aa_totals(group), sum, change);
}

/* Sets this process's part of a sum.  It must have a shared slot. */
static inline void
publish_sum(AaSum sum, int64 value)
{
	int64 change = value - aa_slots.given[sum];

	if (change == 0)
		return;
	aa_slots.given[sum] = value;
	pg_atomic_fetch_add_u64(&aa_slots.shared->cluster.totals.all[sum], change);
	if (unlikely(aa_slots.is_set_apart))
		add_apart(sum, change);
}

/* Puts all of our parts into those totals, or with a sign of -1 takes them. */
static void
add_all_apart(int sign)
{
	for (AaSum sum = 0; sum < AA_NSUMS; sum++)
	{
		if (aa_slots.given[sum] != 0)
			add_apart(sum, sign * aa_slots.given[sum]);
	}
}

static void
give_up_standing(void)
{
	AaSlot *mine = aa_slots.mine;
	int group = aa_slot_group(mine);

	publish_sum(AA_SUM_RANKED, 0);
	add_all_apart(-1);
	pg_atomic_write_u32(&mine->group, AA_NO_GROUP);
	pg_atomic_write_u32(&mine->priority, AA_PRIORITY_NORMAL);
	aa_slots.is_set_apart = false;
	aa_slot_publish_unseen(mine, aa_read(&mine->unseen));
	if (group != AA_NO_GROUP)
		aa_group_leave(group);
}

/* The process has no standing so far, and has just joined the group. */
static void
take_standing(int group, AaPriority priority)
{
	AaSlot *mine = aa_slots.mine;

	Assert(!aa_slots.is_set_apart);
	pg_atomic_write_u32(&mine->group, group);
	pg_atomic_write_u32(&mine->priority, priority);
	aa_slots.is_set_apart =
		group != AA_NO_GROUP || priority != AA_PRIORITY_NORMAL;
	add_all_apart(1);
	publish_sum(AA_SUM_RANKED, priority != AA_PRIORITY_NORMAL);
	aa_slot_publish_unseen(mine, aa_read(&mine->unseen));
}

/*
 * Moves all that the process holds to this group and priority.  The name is
 * empty for no group.  This may take a lightweight lock.
 */
void
aa_slot_publish_standing(const char *name, AaPriority priority)
{
	int group = aa_slot_group(aa_slots.mine);

	if (!has_shared_slot() ||
		(priority == aa_slot_priority(aa_slots.mine) &&
		 strcmp(name, group != AA_NO_GROUP ? aa_group_name(group) : "") == 0))
		return;
	give_up_standing();
	take_standing(name[0] != '\0' ? aa_group_join(name) : AA_NO_GROUP,
				  priority);
}

static void
follow_leader(AaSlot *leader)
{
	int group = aa_slot_group(leader);

	if (group != AA_NO_GROUP)
		aa_group_join_beside(group);
	take_standing(group, aa_slot_priority(leader));
	pg_atomic_write_u32(&aa_slots.mine->enforcing,
						pg_atomic_read_u32(&leader->enforcing));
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
	aa_slot_publish_waiting(AA_NOT_WAITING);
	aa_slot_publish_vacuum_bytes(0);
	aa_slot_publish_client(false);
	give_up_standing();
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
		pg_atomic_write_u32(
			&slot->enforcing,
			pg_atomic_read_u32(&aa_slots.private_slot.enforcing));
		strlcpy(slot->kind,
				MyBgworkerEntry != NULL ? MyBgworkerEntry->bgw_type :
										  GetBackendTypeDesc(MyBackendType),
				sizeof(slot->kind));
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
		if (aa_slots.leader != aa_slots.mine)
			follow_leader(aa_slots.leader);
	}
	aa_slots.are_final = true;
	return true;
}

/* Sets a field of our slot, and keeps the sums of it right. */
static inline void
publish_summed(pg_atomic_uint64 *field, AaSum sum, int64 value)
{
	if (value == aa_slots.given[sum])
		return;
	pg_atomic_write_u64(field, value);
	publish_sum(sum, value);
}

/* Divides the process's growth between the sums of it. */
static inline void
publish_growth(int64 held, int64 growth)
{
	bool is_client = pg_atomic_read_u32(&aa_slots.leader->is_client) != 0;
	int64 spared = is_client ?
					   Min(aa_slots.vacuum_bytes_given_to_leader, growth) :
					   Max(held - aa_slots.held_at_claim, 0);

	growth = is_client ? growth - spared : 0;
	if (unlikely(aa_slots.is_dry))
	{
		publish_sum(AA_SUM_DRY, growth);
		spared += growth;
		growth = 0;
	}
	publish_sum(AA_SUM_GROWTH, growth);
	publish_summed(&aa_slots.mine->spared, AA_SUM_SPARED, spared);
}

/* A dry run begins or ends.  The caller must publish the account afterwards. */
void
aa_slot_note_dry(bool is_dry)
{
	aa_slots.is_dry = is_dry;
	if (has_shared_slot())
		publish_sum(AA_SUM_DRY, 0);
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
		publish_sum(AA_SUM_HELD, held);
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
	publish_summed(&aa_slots.mine->pooled, AA_SUM_POOLED, pooled);
	publish_summed(&aa_slots.mine->kept, AA_SUM_KEPT, kept);
}

static void
add_unseen_to_group(uint64 word, int sign)
{
	if (word != 0)
		pg_atomic_fetch_add_u64(
			&aa_totals((int) (word >> UNSEEN_BITS))->all[AA_SUM_HELD],
			sign * (int64) (word & MOST_UNSEEN));
}

/*
 * Any thread of any process may call this, also while the owner changes its
 * group.  So the slot says in one word what has been added to which group.
 */
void
aa_slot_publish_unseen(AaSlot *slot, int64 bytes)
{
	uint64 group = aa_slot_group(slot);
	uint64 word = 0;

	if (!has_shared_slot())
		return;
	if (bytes != aa_read(&slot->unseen))
		pg_atomic_fetch_add_u64(
			&aa_totals(AA_NO_GROUP)->all[AA_SUM_HELD],
			bytes - (int64) pg_atomic_exchange_u64(&slot->unseen, bytes));

	if (group != AA_NO_GROUP && bytes > 0)
		word = group << UNSEEN_BITS | Min(bytes, MOST_UNSEEN);
	if (word != pg_atomic_read_u64(&slot->unseen_in_group))
	{
		add_unseen_to_group(word, 1);
		add_unseen_to_group(
			pg_atomic_exchange_u64(&slot->unseen_in_group, word), -1);
	}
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
		publish_summed(&aa_slots.mine->promised, AA_SUM_PROMISED, bytes);
}

void
aa_slot_publish_client(bool is_client)
{
	pg_atomic_write_u32(&aa_slots.mine->is_client, is_client);
	if (has_shared_slot())
		publish_sum(AA_SUM_CLIENTS, is_client);
}

/* While the process waits, the totals tell of the bytes that it wants. */
void
aa_slot_publish_waiting(AaWait wait)
{
	int64 wanted = aa_read(&aa_slots.mine->wanted);
	AaWait before = pg_atomic_exchange_u32(&aa_slots.mine->waiting, wait);

	if (before == wait || !has_shared_slot())
		return;
	if (before == AA_NOT_WAITING || wait == AA_NOT_WAITING)
		pg_atomic_fetch_add_u32(&aa_cluster()->waiters,
								before == AA_NOT_WAITING ? 1 : -1);
	publish_sum(AA_SUM_AWAITED, wait == AA_WAITING_IN_CLUSTER ? wanted : 0);
	publish_sum(AA_SUM_AWAITED_IN_GROUP,
				wait == AA_WAITING_IN_GROUP ? wanted : 0);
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

/* Is that process in a dry run?  Any thread of any process may call this. */
bool
aa_slot_is_dry(AaSlot *slot)
{
	AaEnforcing enforcing = pg_atomic_read_u32(&slot->enforcing);

	if (likely(enforcing == AA_ENFORCE_AS_SERVER))
		return has_shared_slot() ?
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

/* Those of a group, or with AA_NO_GROUP the cluster's.  They must exist. */
AaTotals *
aa_totals(int group)
{
	return group == AA_NO_GROUP ? &aa_slots.shared->cluster.totals :
								  aa_group_totals(group);
}

/* Counts it for the cluster and our group.  Any thread may call this. */
void
aa_count_event(AaCounter counter, int64 amount)
{
	int group = aa_slot_group(aa_slots.mine);

	if (has_shared_slot())
		pg_atomic_fetch_add_u64(&aa_totals(AA_NO_GROUP)->counters[counter],
								amount);
	if (group != AA_NO_GROUP)
		pg_atomic_fetch_add_u64(&aa_totals(group)->counters[counter], amount);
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

/* The same for the configuration's aset_alt.enforce, in any process. */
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
	return has_shared_slot() ?
			   aa_read(&aa_totals(AA_NO_GROUP)->all[AA_SUM_HELD]) :
			   0;
}
