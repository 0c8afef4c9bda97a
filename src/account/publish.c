/*
 * publish.c
 *	  Keeps a process's slot, and its part of the totals, up to date.
 *
 * A process claims its slot at its first allocation after getting a PGPROC,
 * because no hook runs in every kind of process, and leaves it before the
 * PGPROC can be reused.  It remembers its own part of each total, so the totals
 * return to where they were however a process ends; a crash makes the server
 * rebuild them.
 */
#include "postgres.h"

#include "server/compat.h"

#include "miscadmin.h"
#include "postmaster/bgworker.h"
#include "storage/ipc.h"

#include "account/kernel.h"
#include "account/publish.h"

/* The low bits of "unseen_in_group" hold the bytes, and the rest the group. */
#define UNSEEN_BITS 44
#define MOST_UNSEEN ((INT64CONST(1) << UNSEEN_BITS) - 1)

/* Adds to the part of these totals for our priority, unless that is normal. */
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
	pg_atomic_fetch_add_u64(&aa_totals(AA_NO_GROUP)->all[sum], change);
	if (unlikely(aa_slots.is_set_apart))
		add_apart(sum, change);
}

/*
 * Adds our part of every sum to the totals of our group and priority.  With a
 * sign of -1, takes it out of them.
 */
static void
add_all_apart(int sign)
{
	for (AaSum sum = 0; sum < AA_NSUMS; sum++)
	{
		if (aa_slots.given[sum] != 0)
			add_apart(sum, sign * aa_slots.given[sum]);
	}
}

/* Takes the process out of its group, and resets its priority to normal. */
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

/*
 * Records the process's group and priority, and adds its memory to their
 * totals.  It must have no standing yet, and must already have joined the
 * group.
 */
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

	if (!aa_has_shared_slot() ||
		(priority == aa_slot_priority(aa_slots.mine) &&
		 strcmp(name, group != AA_NO_GROUP ? aa_group_name(group) : "") == 0))
		return;
	give_up_standing();
	take_standing(name[0] != '\0' ? aa_group_join(name) : AA_NO_GROUP,
				  priority);
}

/* Gives a parallel worker its leader's group, priority and aset_alt.enforce. */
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

/* Takes our parts out of all totals and vacates the slot, at process exit. */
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

/*
 * Claims this process's slot, and in a parallel worker finds the leader's.
 * Returns false if it is too early for that, and the caller must try again
 * later.
 */
bool
aa_slots_claim(void)
{
	Assert(!aa_slots.are_final);
	if (aa_slots.shared == NULL || MyProc == NULL || proc_exit_inprogress)
		return false;

	if (!aa_has_shared_slot())
	{
		AaSlot *slot = aa_slot(aa_proc_number(MyProc));

		Assert(pg_atomic_read_u32(&slot->pid) == 0);
		on_shmem_exit(leave_slot, 0);
		aa_slot_reset(slot, pg_atomic_read_u32(&slot->statement_number) + 1);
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

/* Sets a field of our slot, and our part of the sum of that field. */
static inline void
publish_summed(pg_atomic_uint64 *field, AaSum sum, int64 value)
{
	pg_atomic_write_u64(field, value);
	publish_sum(sum, value);
}

/*
 * Publishes the process's growth, divided into what a limit can refuse
 * (AA_SUM_GROWTH) and what it cannot (AA_SUM_SPARED).  Spared are VACUUM's own
 * memory, all growth in a dry run, and whatever a process that works for no
 * client has added since it claimed its slot.
 */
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
	if (aa_has_shared_slot())
		publish_sum(AA_SUM_DRY, 0);
}

/*
 * Publishes what the process holds, its statement's growth and its peak, to its
 * slot and to the totals.  A parallel worker also adds its growth to its
 * leader's slot.
 */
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
	if (!aa_has_shared_slot())
		return;
	if (change != 0)
		pg_atomic_write_u64(&mine->last_fall, Max(-change, 0));
	pg_atomic_write_u64(&mine->held_ahead, 0);
	publish_sum(AA_SUM_HELD, held);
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

/* Publishes the pool's size, and the part of it that shared limits count. */
void
aa_slot_publish_pooled(int64 pooled, int64 kept)
{
	Assert(kept >= 0 && kept <= pooled);
	if (!aa_has_shared_slot())
		return;
	pg_atomic_write_u64(&aa_slots.mine->pooled_ahead, 0);
	publish_summed(&aa_slots.mine->pooled, AA_SUM_POOLED, pooled);
	publish_summed(&aa_slots.mine->kept, AA_SUM_KEPT, kept);
}

/*
 * Brings the slot up to date and leaves the totals as they are, so that this
 * writes nothing that other processes write.  Returns false, having done
 * nothing, if a total would then be wrong by more than "slack".
 */
pg_attribute_hot bool
aa_slot_publish_alone(int64 held, int64 pooled, int64 peak, int64 slack)
{
	AaSlot *mine = aa_slots.mine;
	int64 held_ahead = held - aa_slots.given[AA_SUM_HELD];
	int64 pooled_ahead = pooled - aa_slots.given[AA_SUM_POOLED];

	if (llabs(held_ahead) > slack || llabs(pooled_ahead) > slack)
		return false;
	pg_atomic_write_u64(&mine->held, held);
	pg_atomic_write_u64(&mine->held_ahead, held_ahead);
	pg_atomic_write_u64(&mine->pooled, pooled);
	pg_atomic_write_u64(&mine->pooled_ahead, pooled_ahead);
	pg_atomic_write_u64(&mine->peak, peak);
	return true;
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
 * Publishes how much a slot's process uses beyond its own count, and adds that
 * to the totals of the cluster and of its group.
 *
 * Any thread of any process may call this, even while the owner changes its
 * group.  So unseen_in_group records in one word how much has been added to
 * which group, and exactly that is taken back later.
 */
void
aa_slot_publish_unseen(AaSlot *slot, int64 bytes)
{
	uint64 group = aa_slot_group(slot);
	uint64 word = 0;

	if (!aa_has_shared_slot())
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
 * Notes what a new process has inherited from the postmaster.  Those pages take
 * no memory of their own, so they must not count as its growth or as memory
 * outside contexts.  The arguments are the parts of them that are in contexts
 * and in the pool.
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
	if (aa_has_shared_slot())
		publish_summed(&aa_slots.mine->promised, AA_SUM_PROMISED, bytes);
}

void
aa_slot_publish_client(bool is_client)
{
	pg_atomic_write_u32(&aa_slots.mine->is_client, is_client);
	if (aa_has_shared_slot())
		publish_sum(AA_SUM_CLIENTS, is_client);
}

/*
 * Publishes at which limit the process is waiting, if any.  While it waits, the
 * size of its request is part of AA_SUM_AWAITED or AA_SUM_AWAITED_IN_GROUP.
 */
void
aa_slot_publish_waiting(AaWait wait)
{
	int64 wanted = aa_read(&aa_slots.mine->wanted);
	AaWait before = pg_atomic_exchange_u32(&aa_slots.mine->waiting, wait);

	if (before == wait || !aa_has_shared_slot())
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
