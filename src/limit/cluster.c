/*
 * cluster.c
 *	  Asks others for their pools and caches, or the largest statement to end.
 *
 * No lock keeps a statement from ending by itself before the request
 * arrives.  So a request names the statement by its number, and the owner
 * ignores one for any other.  The owner publishes a new statement's size before
 * its number, and the sender reads them in the opposite order.  A request can
 * then pair an old number with a new size, which is ignored, but never a new
 * number with an old size.
 *
 * Such a request is one word: the number, and below it the size in kB.  Nothing
 * here allocates or throws.
 */
#include "postgres.h"

#include "server/compat.h"

#include "limit/cluster.h"
#include "limit/surplus.h"
#include "server/timer.h"

/* The postmaster takes it, so it is the same in all processes.  0 if none. */
static int nudge_signal;

/* Call this in the postmaster. */
void
aa_nudge_init(void (*handler)(int))
{
	nudge_signal = aa_take_signal(handler);
}

/*
 * Reaches a process that comes to no check for interrupts, by running that
 * handler in its main thread.  Returns false if no signal was free for it.
 */
bool
aa_nudge(AaSlot *slot)
{
	aa_signal_main_thread((int) pg_atomic_read_u32(&slot->pid), nudge_signal);
	return nudge_signal != 0;
}

/* What the owner of that slot could shed; 0 if it is not worth asking. */
int64
aa_sheddable(int number)
{
	AaSlot *slot = aa_slot(number);
	int64 bytes = aa_read(&slot->sheddable);

	return bytes >= AA_SMALL_STATEMENT / 2 &&
				   pg_atomic_read_u32(&slot->pid) != 0 ?
			   bytes :
			   0;
}

static bool
is_idle(int number)
{
	return aa_slot(number) != aa_slots.mine &&
		   pg_atomic_read_u32(&aa_slot(number)->is_idle) != 0;
}

/*
 * Asks the idle sessions or the busy ones, largest first, until they have been
 * asked for this much.  Returns how much that is, earlier requests included.
 */
static int64
ask_largest(bool idle, int64 wanted)
{
	for (;;)
	{
		int64 asked = 0;
		int64 most = 0;
		AaSlot *largest = NULL;

		for (int i = 0; i < aa_slot_count(); i++)
		{
			int64 bytes = aa_sheddable(i);

			if (bytes == 0 || is_idle(i) != idle)
				continue;
			if (aa_read(&aa_slot(i)->shed_request) > 0)
				asked += aa_read(&aa_slot(i)->shed_request);
			else if (bytes > most)
			{
				most = bytes;
				largest = aa_slot(i);
			}
		}
		if (asked >= wanted || largest == NULL)
			return asked;
		pg_atomic_write_u64(
			&largest->shed_request,
			Max(Min(most, wanted - asked), AA_SMALL_STATEMENT / 2));
	}
}

/*
 * If the cluster's total is near its limit, asks sessions to shed.  An idle one
 * is interrupted.  A busy one looks when its statement ends, and is interrupted
 * only past the limit.  Returns what those that were interrupted are yet to
 * give back.  aa_interrupt() explains "resend".
 */
int64
aa_ask_to_shed(int64 limit, int64 total, bool resend)
{
	int64 wanted = aa_surplus(AA_LIMIT_CLUSTER, limit, total);
	int64 all = 0;
	int64 coming = 0;

	for (int i = 0; wanted > 0 && i < aa_slot_count(); i++)
		all += aa_sheddable(i);

	/* Below the limit, caches are left alone while they are a small part. */
	if (all == 0 || (total <= limit && all < limit / AA_EXCESS_DIVISOR))
		return 0;

	(void) ask_largest(false, wanted - ask_largest(true, wanted));
	for (int i = 0; i < aa_slot_count(); i++)
	{
		int64 request = aa_read(&aa_slot(i)->shed_request);

		if (request > 0 && aa_sheddable(i) > 0 && aa_slot(i) != aa_slots.mine &&
			(is_idle(i) || total > limit))
		{
			aa_slot_interrupt(aa_slot(i), resend);
			coming += request;
		}
	}
	return coming;
}

/*
 * Asks every other process for what its pool keeps at the cluster's cost.  What
 * is promised to its statement is asked for only if the limit is reached.
 */
static void
ask_for_pools(bool is_at_limit, bool resend)
{
	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);

		if (aa_read(&slot->kept) >
				(is_at_limit ? 0 : aa_read(&slot->promised)) &&
			slot != aa_slots.mine)
		{
			pg_atomic_write_u32(&slot->release_request, true);
			aa_slot_interrupt(slot, resend);
			if (is_at_limit && aa_proc_is_blocked(i))
				(void) aa_nudge(slot);
		}
	}
}

/*
 * Near cluster_limit, asks for the pools of others and then for their caches.
 * Returns what is yet to come back without anyone's statement having to end.
 */
int64
aa_ask_to_give_way(const AaUsage *usage, int64 request, bool resend)
{
	int64 limit = usage->limit[AA_LIMIT_CLUSTER];
	int64 total = usage->held[AA_LIMIT_CLUSTER] + request;

	if (aa_surplus(AA_LIMIT_CLUSTER, limit, total) == 0)
		return 0;
	if (usage->others_kept > 0)
		ask_for_pools(total > limit, resend);
	if (!usage->spills)
		return usage->others_kept;
	return usage->others_kept +
		   aa_ask_to_shed(limit, total - usage->others_kept, resend);
}

/*
 * Considers only statements that can be refused, and not our own.  A session
 * that is between statements cannot be, whatever it has gathered.
 */
AaOtherStatement
aa_find_largest_statement(bool with_services)
{
	AaOtherStatement largest = {0};

	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);
		uint32 number = pg_atomic_read_u32(&slot->statement_number);
		bool is_client = pg_atomic_read_u32(&slot->is_client) != 0;
		bool is_candidate;
		int64 bytes;

		pg_read_barrier();
		bytes = is_client && pg_atomic_read_u32(&slot->is_idle) != 0 ?
					aa_slot_statement_bytes(slot) :
					aa_slot_gathered(slot);
		if (bytes <= largest.bytes || slot == aa_slots.leader ||
			pg_atomic_read_u32(&slot->pid) == 0 ||
			pg_atomic_read_u32(&slot->is_exempt) != 0)
			continue;
		is_candidate =
			is_client ||
			(with_services && pg_atomic_read_u32(&slot->is_service) != 0 &&
			 aa_slot_leader(slot) == slot &&
			 bytes >= aa_read(&aa_cluster()->least_culprit));
		if (is_candidate)
			largest = (AaOtherStatement){slot, number, bytes};
	}
	return largest;
}

/* Repeat this until the memory comes back; aa_interrupt() explains "resend". */
void
aa_ask_to_end(const AaOtherStatement *statement, bool resend)
{
	uint64 kb = Min(statement->bytes / AA_KB, PG_UINT32_MAX);

	pg_atomic_write_u64(&statement->slot->end_request,
						(uint64) statement->number << 32 | kb);
	aa_slot_interrupt(statement->slot, resend);
}

/* The last request to our leader or ourselves.  The size is 0 if none came. */
void
aa_read_end_request(uint32 *number, int64 *bytes)
{
	uint64 request = pg_atomic_read_u64(&aa_slots.leader->end_request);

	*number = (uint32) (request >> 32);
	*bytes = (uint32) request * AA_KB;
}

/*
 * A statement that catches its error is not ended again for the same request.
 */
void
aa_forget_end_request(void)
{
	pg_atomic_write_u64(&aa_slots.leader->end_request, 0);
}

/* Call this after publishing the new statement's size. */
void
aa_count_new_statement(void)
{
	pg_atomic_uint32 *number = &aa_slots.mine->statement_number;

	pg_atomic_write_u64(&aa_slots.mine->last_fall, 0);
	pg_write_barrier();
	pg_atomic_write_u32(number, pg_atomic_read_u32(number) + 1);
}
