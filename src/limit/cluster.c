/*
 * cluster.c
 *	  Asks others for their pools and caches.
 *
 * At a group's limit only that group's processes are asked.  AA_NO_GROUP stands
 * for the whole cluster.  No limit asks anything of a process in a dry run.
 * Nothing here allocates or throws.
 */
#include "postgres.h"

#include "server/compat.h"

#include "limit/cluster.h"
#include "limit/surplus.h"
#include "server/timer.h"

/*
 * Between two readings of all slots, a statement may grow by this much for each
 * slot that the server has; see aa_may_skip_slots().
 */
#define GROWTH_PER_SLOT (2 * AA_KB)

/*
 * The signal for aa_nudge(), or 0 if none was free.  The postmaster chooses it,
 * so it is the same in all processes.
 */
static int nudge_signal;

/* Chooses the signal for aa_nudge() and sets its handler, in the postmaster. */
void
aa_nudge_init(void (*handler)(int))
{
	nudge_signal = aa_take_signal(handler);
}

/*
 * Reaches a process that comes to no check for interrupts, by running the
 * handler of aa_nudge_init() in its main thread.  Returns false if no signal
 * was free for it.
 */
bool
aa_nudge(AaSlot *slot)
{
	aa_signal_main_thread((int) pg_atomic_read_u32(&slot->pid), nudge_signal);
	return nudge_signal != 0;
}

/*
 * May a statement that has grown by so much since it last read all slots go by
 * what it found then?  That keeps its cost for each byte the same, however many
 * connections the server has.  Once the total reaches the limit's reserve, the
 * slots are always read.
 */
bool
aa_may_skip_slots(const AaUsage *usage, AaLimit which, int64 request,
				  int64 growth)
{
	const AaCrowd *crowd = aa_crowd(usage, which);

	return growth >= 0 &&
		   growth + request <
			   Min(aa_slot_count() * GROWTH_PER_SLOT, crowd->small) &&
		   usage->held[which] + crowd->claimed + request <=
			   aa_less_reserve(usage->limit[which]);
}

/*
 * Returns what the owner of a slot could shed, or 0 if that is less than 1 MB
 * and so not worth asking for.
 */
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

	/* Below the limit, caches of less than a 20th of it are left alone. */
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
 * Asks a process for its pool.  A blocked process comes to no check, so if the
 * request is urgent it is also nudged.
 */
static void
ask_for_pool(int number, bool is_urgent, bool resend)
{
	AaSlot *slot = aa_slot(number);

	pg_atomic_write_u32(&slot->release_request, true);
	aa_slot_interrupt(slot, resend);
	if (is_urgent && aa_proc_is_blocked(number))
		(void) aa_nudge(slot);
}

/*
 * Asks every other process for its pool, whatever the limits are.  Returns how
 * much they may yet give back.
 */
int64
aa_ask_for_all_pools(bool resend)
{
	int64 coming = 0;

	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);
		int64 bytes = aa_read(&slot->pooled);

		/*
		 * A pool that is as large as after its last emptying has nothing to
		 * give.
		 */
		if (bytes < AA_TRIFLE ||
			llabs(bytes - aa_read(&slot->pinned)) < AA_TRIFLE ||
			slot == aa_slots.mine || !aa_slot_is_in(slot, AA_NO_GROUP))
			continue;
		if (resend || pg_atomic_read_u32(&slot->release_request) == 0)
			ask_for_pool(i, true, resend);
		coming += bytes;
	}
	return coming;
}

/*
 * Asks every other process whose pool counts against the limit to give it back.
 * What is promised to that process's statement is asked for only once the limit
 * is reached.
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
			ask_for_pool(i, is_at_limit, resend);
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
