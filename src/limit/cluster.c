/*
 * cluster.c
 *	  Asks others for their pools and caches, or for a statement to end.
 *
 * At a group's limit only that group's processes are asked.  AA_NO_GROUP stands
 * for the whole cluster.  A process in a dry run is asked for nothing.
 *
 * No lock keeps a statement from ending by itself before the request
 * arrives.  So a request names the statement by its number, and the owner
 * ignores one for any other.  The owner publishes a new statement's size before
 * its number, and the sender reads them in the opposite order.  A request can
 * then pair an old number with a new size, which is ignored, but never a new
 * number with an old size.
 *
 * Such a request is one word: the number, and below it two flags and the
 * size in kB.  Nothing here allocates or throws.
 */
#include "postgres.h"

#include "server/compat.h"

#include "limit/cluster.h"
#include "limit/surplus.h"
#include "server/timer.h"

#define AT_GROUP_LIMIT (UINT64CONST(1) << 31)
#define FOR_HIGHER (UINT64CONST(1) << 30)
#define MOST_KB (FOR_HIGHER - 1)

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
				   pg_atomic_read_u32(&slot->pid) != 0 &&
				   !aa_slot_is_dry(slot) ?
			   bytes :
			   0;
}

static int64
sheddable_in(int group, int number)
{
	return aa_slot_is_in(aa_slot(number), group) ? aa_sheddable(number) : 0;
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
ask_largest(int group, bool idle, int64 wanted)
{
	for (;;)
	{
		int64 asked = 0;
		int64 most = 0;
		AaSlot *largest = NULL;

		for (int i = 0; i < aa_slot_count(); i++)
		{
			int64 bytes = sheddable_in(group, i);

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
 * If the total is near its limit, asks sessions to shed.  An idle one
 * is interrupted.  A busy one looks when its statement ends, and is interrupted
 * only past the limit.  Returns what those that were interrupted are yet to
 * give back.  aa_interrupt() explains "resend".
 */
int64
aa_ask_to_shed(int group, int64 limit, int64 total, bool resend)
{
	int64 wanted = aa_surplus(AA_LIMIT_CLUSTER, limit, total);
	int64 all = 0;
	int64 coming = 0;

	for (int i = 0; wanted > 0 && i < aa_slot_count(); i++)
		all += sheddable_in(group, i);

	/* Below the limit, caches are left alone while they are a small part. */
	if (all == 0 || (total <= limit && all < limit / AA_EXCESS_DIVISOR))
		return 0;

	(void) ask_largest(group, false, wanted - ask_largest(group, true, wanted));
	for (int i = 0; i < aa_slot_count(); i++)
	{
		int64 request = aa_read(&aa_slot(i)->shed_request);

		if (request > 0 && sheddable_in(group, i) > 0 &&
			aa_slot(i) != aa_slots.mine && (is_idle(i) || total > limit))
		{
			aa_slot_interrupt(aa_slot(i), resend);
			coming += request;
		}
	}
	return coming;
}

/*
 * Asks every other process for what its pool keeps at the limit's cost.  What
 * is promised to its statement is asked for only if the limit is reached.
 */
static void
ask_for_pools(int group, bool is_at_limit, bool resend)
{
	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);

		if (aa_read(&slot->kept) >
				(is_at_limit ? 0 : aa_read(&slot->promised)) &&
			slot != aa_slots.mine && aa_slot_is_in(slot, group))
		{
			pg_atomic_write_u32(&slot->release_request, true);
			aa_slot_interrupt(slot, resend);
			if (is_at_limit && aa_proc_is_blocked(i))
				(void) aa_nudge(slot);
		}
	}
}

/*
 * Near a shared limit, asks for the pools of others and then for their caches.
 * Returns what is yet to come back without anyone's statement having to end.
 */
int64
aa_ask_to_give_way(const AaUsage *usage, AaLimit which, int64 request,
				   bool resend)
{
	int group = aa_group_under(usage, which);
	int64 limit = usage->limit[which];
	int64 total = usage->held[which] + request;
	int64 kept = aa_crowd(usage, which)->others_kept;

	if (aa_surplus(which, limit, total) == 0)
		return 0;
	if (kept > 0)
		ask_for_pools(group, total > limit, resend);
	if (!usage->spills)
		return kept;
	return kept + aa_ask_to_shed(group, limit, total - kept, resend);
}

/*
 * Returns the size by which that process is chosen to end.  A session that is
 * between statements cannot be refused, whatever it has gathered.
 */
int64
aa_endable_bytes(AaSlot *slot)
{
	if (pg_atomic_read_u32(&slot->is_exempt) != 0)
		return 0;
	return pg_atomic_read_u32(&slot->is_client) != 0 &&
				   pg_atomic_read_u32(&slot->is_idle) != 0 ?
			   aa_slot_statement_bytes(slot) :
			   aa_slot_gathered(slot);
}

/* The size is 0 unless it is another's statement, and can be refused. */
static AaOtherStatement
read_statement(AaSlot *slot, bool with_services)
{
	AaOtherStatement statement = {
		.slot = slot, .number = pg_atomic_read_u32(&slot->statement_number)};

	pg_read_barrier();
	statement.priority = aa_slot_priority(slot);
	if (slot == aa_slots.leader || aa_slot_is_dry(slot))
		return statement;
	statement.bytes = aa_endable_bytes(slot);
	if (pg_atomic_read_u32(&slot->is_client) == 0 &&
		(!with_services || pg_atomic_read_u32(&slot->is_service) == 0 ||
		 aa_slot_leader(slot) != slot ||
		 statement.bytes < aa_read(&aa_cluster()->least_culprit)))
		statement.bytes = 0;
	return statement;
}

/* This is for a full container, where only the size counts. */
AaOtherStatement
aa_find_largest_statement(void)
{
	AaOtherStatement largest = {0};

	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaOtherStatement each = read_statement(aa_slot(i), true);

		if (each.bytes > largest.bytes && aa_slot_is_in(each.slot, AA_NO_GROUP))
			largest = each;
	}
	return largest;
}

static int64
size_in(uint64 request)
{
	return (int64) (request & MOST_KB) * AA_KB;
}

/* Is there a request that the statement will obey at its next check? */
static bool
has_been_asked(const AaOtherStatement *statement)
{
	uint64 request = pg_atomic_read_u64(&statement->slot->end_request);

	return request != 0 && request >> 32 == statement->number &&
		   aa_is_still_as_chosen(statement->bytes, size_in(request));
}

/* Has it been asked to end, and is it still blocked, as on its client? */
static bool
is_not_ending(const AaOtherStatement *statement, int number)
{
	return has_been_asked(statement) && aa_proc_is_blocked(number) &&
		   !aa_slot_is_waiting(statement->slot);
}

/*
 * The size is 0 unless that slot's statement could be ended for ours.  A caller
 * that has waited a while passes over lower ones that do not end.
 */
static AaOtherStatement
read_rival(const AaUsage *usage, AaLimit which, int number, bool has_waited)
{
	AaOtherStatement rival = {0};

	if (aa_slot_is_in(aa_slot(number), aa_group_under(usage, which)))
		rival = read_statement(aa_slot(number), usage->is_squeezed);
	if (rival.bytes == 0 || rival.priority == usage->priority)
		return rival;
	if (rival.priority > usage->priority ||
		rival.bytes <= aa_crowd(usage, which)->small ||
		(has_waited && is_not_ending(&rival, number)))
		rival.bytes = 0;
	return rival;
}

static bool
is_lower(const AaOtherStatement *rival, const AaUsage *usage)
{
	return rival->bytes > 0 && rival->priority < usage->priority;
}

/* The lowest priority is ended first, and within it the largest statement. */
static bool
ends_before(const AaOtherStatement *a, const AaOtherStatement *b)
{
	return b->slot == NULL || a->priority < b->priority ||
		   (a->priority == b->priority && a->bytes > b->bytes);
}

/* read_rival() explains "has_waited". */
AaVictims
aa_find_victims(const AaUsage *usage, AaLimit which, bool has_waited)
{
	AaVictims victims = {0};

	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaOtherStatement each = read_rival(usage, which, i, has_waited);

		if (is_lower(&each, usage))
		{
			victims.lower_bytes += each.bytes;
			if (ends_before(&each, &victims.lowest))
				victims.lowest = each;
		}
		else if (each.bytes > victims.largest.bytes)
			victims.largest = each;
	}
	return victims;
}

static void
send_end_request(const AaOtherStatement *statement, AaLimit which, uint64 flags,
				 bool resend)
{
	if (which == AA_LIMIT_GROUP)
		flags |= AT_GROUP_LIMIT;
	pg_atomic_write_u64(&statement->slot->end_request,
						(uint64) statement->number << 32 | flags |
							Min((uint64) statement->bytes / AA_KB, MOST_KB));
	aa_slot_interrupt(statement->slot, resend);
}

/* Repeat this until the memory comes back; aa_interrupt() explains "resend". */
void
aa_ask_to_end(const AaOtherStatement *statement, AaLimit which, bool resend)
{
	send_end_request(statement, which, 0, resend);
}

/*
 * Asks as many statements of lower priorities to end as hold the bytes that are
 * needed.  Those that have been asked already count first.  Repeat this until
 * the memory comes back.
 *
 * They are asked all at once.  One by one, new statements of the lowest
 * priority could arrive as fast as they were ended, and the large one behind
 * them would never be reached.
 */
void
aa_ask_lower_to_end(const AaUsage *usage, AaLimit which, int64 needed,
					bool has_waited)
{
	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaOtherStatement each = read_rival(usage, which, i, has_waited);

		if (is_lower(&each, usage) && has_been_asked(&each))
		{
			send_end_request(&each, which, FOR_HIGHER, has_waited);
			needed -= each.bytes;
		}
	}
	while (needed > 0)
	{
		AaOtherStatement next = {0};

		for (int i = 0; i < aa_slot_count(); i++)
		{
			AaOtherStatement each = read_rival(usage, which, i, has_waited);

			if (is_lower(&each, usage) && !has_been_asked(&each) &&
				ends_before(&each, &next))
				next = each;
		}
		if (next.slot == NULL)
			return;
		send_end_request(&next, which, FOR_HIGHER, has_waited);
		needed -= next.bytes;
	}
}

/* Fills in the last request to our leader or ourselves. */
void
aa_read_end_request(AaUsage *usage)
{
	uint64 request = pg_atomic_read_u64(&aa_slots.leader->end_request);

	usage->statement_number =
		pg_atomic_read_u32(&aa_slots.leader->statement_number);
	usage->chosen_number = (uint32) (request >> 32);
	usage->chosen_size = size_in(request);
	usage->is_chosen_for_higher = (request & FOR_HIGHER) != 0;
	usage->chosen_at =
		(request & AT_GROUP_LIMIT) != 0 ? AA_LIMIT_GROUP : AA_LIMIT_CLUSTER;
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
