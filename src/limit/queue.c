/*
 * queue.c
 *	  The statements that take turns to grow near a shared limit.
 *
 * A statement is in line while it grows with memory that cannot spill, or past
 * its share.  Then it has a numbered ticket.  A parallel query has one, in the
 * leader's slot.  The same ticket serves in the cluster's line and the group's.
 * Nothing is ever granted to a ticket.  Instead each process reads all slots
 * as it grows, and asks aa_has_turn().  So a process that dies or stalls
 * has nothing to hand back, and there is no lock.
 *
 * What a process reads can be out of date, which costs a needless wait or lets
 * a follower go a step too far.  A large request is more than a step, so it is
 * announced before the slots are read.  Of two that come at once, at least one
 * then sees the other, unless aa_may_skip_slots() finds both too small to
 * matter.
 *
 * Every wait for memory is a sleep in this file, so the views show them all.
 * Waiters are woken when a statement leaves or another's wait ends.  They also
 * look by themselves, since no one tells when a statement stalls.
 */
#include "postgres.h"

#include "server/compat.h"

#include "miscadmin.h"
#include "storage/latch.h"
#include "utils/timestamp.h"

#include "account/publish.h"
#include "limit/cluster.h"
#include "limit/queue.h"
#include "limit/report.h"
#include "limit/share.h"
#include "limit/turn.h"
#include "limit/usage.h"

/*
 * Each sleep lasts as long as the wait has so far, but at most this long.  So a
 * short wait ends promptly, and a long one costs few wakeups.
 */
#define POLL_MS 100

/* What the processes of one statement are doing. */
typedef struct Activity
{
	int64 wanted;
	AaWait wait;
	bool is_blocked; /* see aa_proc_is_blocked() */
} Activity;

int aa_max_wait_ms;

static struct
{
	/* From malloc(), with an entry for each slot. */
	Activity *activities;
	AaPlace *places;
	int *groups; /* the limited group of each entry in "places" */

	uint32 wait_event;
	bool is_waiting;
	TimestampTz waiting_since;
	bool is_serving_interrupts;

	/* These are about the present statement, as this process sees it. */
	int64 spillable; /* see aa_queue_note_spillable() */
	int64 waited_us;
	int64 peak;
	int64 least_since_growth;
	TimestampTz held_back_at; /* when its latest run of waits began; or 0 */
	TimestampTz last_held_back_at;
	TimestampTz full_since[AA_NSHARED]; /* 0 if its last request fitted */
	int64

		/*
		 * This is its size when it last read the queue, or 0 if it had to wait.
		 */
		size_at_turn[AA_NSHARED];
} state;

/* Allocates the arrays for reading the queue.  Returns false if that fails. */
static bool
has_workspace(void)
{
	if (state.activities == NULL)
		state.activities = malloc(aa_slot_count() * sizeof(Activity));
	if (state.places == NULL)
		state.places = malloc(aa_slot_count() * sizeof(AaPlace));
	if (state.groups == NULL)
		state.groups = malloc(aa_slot_count() * sizeof(int));
	return state.activities != NULL && state.places != NULL &&
		   state.groups != NULL;
}

/*
 * Has the statement grown in a way that renews its place in line?  It has if it
 * is at a new peak or is waiting, or if it has risen from its recent low by an
 * eighth and by at least 1 MB.  A statement that takes and frees a little for
 * each row is not growing, and must not keep its place by that.
 */
static bool
has_grown(int64 size)
{
	int64 least = Min(state.least_since_growth, size);
	bool result = size > state.peak || size > least + Max(least / 8, AA_MB) ||
				  state.is_waiting;

	state.peak = Max(state.peak, size);
	state.least_since_growth = result ? size : least;
	return result;
}

static void
publish_growth_time(void)
{
	AaSlot *leader = aa_slots.leader;
	TimestampTz now = GetCurrentTimestamp();

	if (aa_read(&leader->grew_at) == 0)
		pg_atomic_write_u64(&leader->first_grew_at, now);
	pg_atomic_write_u64(&leader->grew_at, now);
}

static void
take_ticket(void)
{
	AaSlot *leader = aa_slots.leader;
	uint64 none = 0;

	if (pg_atomic_read_u64(&leader->ticket) == 0)
		(void) pg_atomic_compare_exchange_u64(
			&leader->ticket, &none,
			pg_atomic_add_fetch_u64(&aa_cluster()->last_ticket, 1));
}

/* Returns the size up to which the statement is small under all its limits. */
static int64
small_size(const AaUsage *usage)
{
	int64 small = AA_UNLIMITED;

	aa_foreach_shared(which, usage->limit)
		small = Min(small, aa_crowd(usage, which)->small);
	return small;
}

/*
 * Does the statement need a turn for this request?  It does if its memory that
 * cannot spill is more than a small statement's, or if it would pass its share.
 */
static bool
must_stand_in_line(const AaUsage *usage, int64 request)
{
	AaRoom room = aa_find_room(usage, aa_account_own_growth());

	return room.held + request - state.spillable > small_size(usage) ||
		   !aa_is_within_share(&room, request);
}

/*
 * A review has found that consumers hold so many bytes in this process.  If the
 * rest is small, the statement leaves the line.  While they may grow, further
 * growth is then taken to be theirs until the next review.
 */
void
aa_queue_note_spillable(int64 bytes, bool may_grow)
{
	AaUsage usage;

	aa_usage(&usage);
	state.spillable = bytes;
	if (aa_account_own_growth() - bytes > small_size(&usage))
		return;
	if (may_grow)
		state.spillable = AA_UNLIMITED;
	if (!must_stand_in_line(&usage, 0))
		pg_atomic_write_u64(&aa_slots.leader->ticket, 0);
}

/* Notes that the consumers hold at most this much, as memory has been freed. */
void
aa_queue_lower_spillable(int64 bytes)
{
	state.spillable = Min(state.spillable, bytes);
}

/* Fills in state.activities, and what the queue says of idle sessions. */
static void
read_activities(AaQueue *queue, int group)
{
	memset(state.activities, 0, aa_slot_count() * sizeof(Activity));
	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);
		AaWait wait = pg_atomic_read_u32(&slot->waiting);
		Activity *activity;
		bool is_blocked;

		if (!aa_slot_is_in(slot, group))
			continue;
		is_blocked = aa_proc_is_blocked(i);
		activity = &state.activities[pg_atomic_read_u32(&slot->leader_number)];
		activity->wait = Max(activity->wait, wait);

		/*
		 * The cluster's line ignores a request that still waits in its group.
		 */
		if (slot != aa_slots.mine &&
			(wait != AA_WAITING_IN_GROUP || group != AA_NO_GROUP))
			activity->wanted += aa_read(&slot->wanted);
		activity->is_blocked |= is_blocked;
		if (pg_atomic_read_u32(&slot->is_idle) == 0)
			continue;
		queue->sheddable += aa_sheddable(i);
		if (!is_blocked)
			queue->shedding += aa_read(&slot->shed_request);
	}
}

/*
 * Returns how a statement counts in the queue; policy.h explains the times.  A
 * statement that waits without a ticket is not in line, and frees nothing while
 * it waits, so it counts as stuck.
 */
static AaPlaceState
state_of(const Activity *activity, uint64 ticket, int64 ms_since_growth)
{
	if (activity->wait != AA_NOT_WAITING)
		return ticket != 0 ? AA_PLACE_WAITING : AA_PLACE_STUCK;
	if (activity->is_blocked && ms_since_growth > AA_GIVE_UP_AFTER_MS)
		return AA_PLACE_STUCK;
	if (ms_since_growth >
		(activity->is_blocked ? AA_BLOCKED_AFTER_MS : AA_PAUSED_AFTER_MS))
		return AA_PLACE_PAUSED;
	return ticket != 0 ? AA_PLACE_GROWING : AA_PLACE_AT_WORK;
}

/*
 * Does the slot's statement take turns, and has it grown within
 * AA_PAUSED_AFTER_MS?
 */
bool
aa_queue_has_grown_lately(AaSlot *slot)
{
	TimestampTz grew_at = aa_read(&slot->grew_at);

	return grew_at != 0 && !aa_is_long_ago(grew_at);
}

/* Returns the slot's group if that has a limit, or else AA_NO_GROUP. */
static int
limited_group(AaSlot *slot)
{
	int group = aa_slot_group(slot);

	return group != AA_NO_GROUP && aa_group_limit(group) != AA_UNLIMITED ?
			   group :
			   AA_NO_GROUP;
}

/*
 * Takes a statement of a higher priority out of our line, since it stands in
 * one of its own.  We yield to it if it is at work and began to grow before we
 * were first held back.
 */
static void
note_higher(AaQueue *queue, AaSlot *slot, AaPlace *place)
{
	if (aa_is_in_line(place))
		place->state = AA_PLACE_AT_WORK;
	if (place->state == AA_PLACE_AT_WORK &&
		(state.held_back_at == 0 ||
		 aa_read(&slot->first_grew_at) <= state.held_back_at))
		queue->yields = true;
}

/*
 * Fills in the places of all statements that are not small, in a group or with
 * AA_NO_GROUP in the cluster.  Lower priorities and dry runs are left out.
 */
static void
read_queue(AaQueue *queue, int group)
{
	TimestampTz now = GetCurrentTimestamp();
	AaPriority priority = aa_slot_priority(aa_slots.mine);

	read_activities(queue, group);
	pg_read_barrier(); /* pairs with aa_queue_forget_request() */
	queue->others = state.places;
	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);
		const Activity *activity = &state.activities[i];
		AaPlace place = {.ticket = pg_atomic_read_u64(&slot->ticket),
						 .bytes = aa_slot_statement_bytes(slot)};

		if (!aa_slot_is_in(slot, group) || aa_read(&slot->grew_at) == 0 ||
			aa_slot_priority(slot) < priority || aa_slot_is_dry(slot))
			continue;
		place.state = state_of(activity, place.ticket,
							   (now - aa_read(&slot->grew_at)) / 1000);

		if (aa_slot_priority(slot) > priority)
			note_higher(queue, slot, &place);
		else if (activity->wait == AA_WAITING_IN_GROUP && group == AA_NO_GROUP)
			place.state = AA_PLACE_STUCK;

		/* A request that does not wait in our line is as good as granted. */
		if (activity->wait != AA_NOT_WAITING && place.state != AA_PLACE_AT_WORK)
			place.request = activity->wanted;
		else
		{
			place.bytes += activity->wanted;
			queue->total += activity->wanted;
		}

		if (slot != aa_slots.leader)
		{
			state.groups[queue->nothers] = limited_group(slot);
			state.places[queue->nothers++] = place;
		}
		else
		{
			queue->mine.ticket = place.ticket;
			queue->mine.bytes = place.bytes;
		}
	}
}

/*
 * Adds up the limits of our group "own" and of the groups in the queue, each
 * once, and asks aa_groups_stand_aside().
 */
static bool
may_groups_stand_aside(const AaQueue *queue, int own)
{
	int64 limits = 0;
	int64 unused = 0;

	/* Our own group goes last, where the workspace has room for it. */
	state.groups[queue->nothers] = own;
	for (int i = 0; i <= queue->nothers && unused <= queue->limit; i++)
	{
		int group = state.groups[i];
		bool is_new = group != AA_NO_GROUP;

		for (int earlier = 0; is_new && earlier < i; earlier++)
			is_new = state.groups[earlier] != group;
		if (!is_new)
			continue;
		limits += aa_group_limit(group);
		unused += Max(aa_group_limit(group) -
						  aa_read(&aa_totals(group)->all[AA_SUM_HELD]),
					  0);
	}
	return aa_groups_stand_aside(queue, limits, unused);
}

/*
 * Takes the groups' statements out of the cluster's line, if they may stand
 * aside.  If ours is among them, it stands behind no one there.
 */
static void
set_groups_aside(AaQueue *queue)
{
	int own = limited_group(aa_slots.mine);

	if (!may_groups_stand_aside(queue, own))
		return;
	for (int i = 0; i < queue->nothers; i++)
	{
		AaPlace *place = &state.places[i];

		if (state.groups[i] == AA_NO_GROUP && own == AA_NO_GROUP)
			continue;
		if (place->state == AA_PLACE_GROWING)
			place->state = AA_PLACE_AT_WORK;
		else if (place->state == AA_PLACE_WAITING)
			place->state = AA_PLACE_STUCK;
	}
}

/*
 * Has our request failed to fit the limit for longer than AA_PAUSED_AFTER_MS?
 * *since keeps the time at which that began.
 */
static bool
has_long_been_full(const AaQueue *queue, TimestampTz *since)
{
	if (queue->total + queue->mine.request <= queue->limit)
		*since = 0;
	else if (*since == 0)
		*since = GetCurrentTimestamp();
	return *since != 0 && aa_is_long_ago(*since);
}

/*
 * May the statement grow by "request" under one shared limit?  The slots are
 * read only if the answer is in doubt.
 */
static bool
has_turn(const AaUsage *usage, AaLimit which, int64 request)
{
	const AaCrowd *crowd = aa_crowd(usage, which);
	AaQueue queue = {.limit = usage->limit[which],
					 .total = usage->held[which] - crowd->others_kept -
							  crowd->lower_growth,
					 .claimed = crowd->claimed,
					 .small = crowd->small,
					 .mine = {.state = AA_PLACE_GROWING, .request = request}};
	int64 size = usage->held[AA_LIMIT_STATEMENT];
	int64 *size_at_turn = &state.size_at_turn[AA_SHARED(which)];

	if (size + request <= crowd->small ||
		(*size_at_turn > 0 &&
		 aa_may_skip_slots(usage, which, request, size - *size_at_turn)) ||
		!aa_may_lack_turn(queue.limit, queue.total + queue.claimed + request) ||
		!has_workspace())
		return true;

	read_queue(&queue, aa_group_under(usage, which));
	if (which == AA_LIMIT_CLUSTER)
		set_groups_aside(&queue);
	queue.has_long_been_full =
		has_long_been_full(&queue, &state.full_since[AA_SHARED(which)]);
	*size_at_turn = aa_has_turn(&queue) ? Max(size, 1) : 0;
	return *size_at_turn > 0;
}

/*
 * The statement has grown, or wants to by this much.  Should it wait?  If so,
 * this sets *held_at to the limit whose line holds it back.
 */
bool
aa_queue_is_out_of_turn(const AaUsage *usage, int64 request, AaLimit *held_at)
{
	int64 size = usage->held[AA_LIMIT_STATEMENT] + request;

	if (!usage->spills || usage->process != AA_PROCESS_LIMITED ||
		size <= small_size(usage))
		return false;
	if (has_grown(size))
		publish_growth_time();

	/* What can never fit must not hold up others, under either limit. */
	if (!must_stand_in_line(usage, request) ||
		size >
			Min(usage->limit[AA_LIMIT_CLUSTER], usage->limit[AA_LIMIT_GROUP]))
		return false;

	take_ticket();
	if (state.waited_us >= aa_max_wait_ms * INT64CONST(1000))
		return false;
	if (request > 0)
	{
		pg_atomic_write_u64(&aa_slots.mine->wanted, request);
		pg_memory_barrier();
	}

	if (state.held_back_at != 0 && aa_is_long_ago(state.last_held_back_at))
		state.held_back_at = 0;

	/* The group comes first, so that the cluster need not know of the wait. */
	for (AaLimit which = AA_LIMIT_GROUP; aa_is_shared(which); which--)
	{
		if (usage->limit[which] == AA_UNLIMITED ||
			has_turn(usage, which, request))
			continue;
		state.last_held_back_at = GetCurrentTimestamp();
		if (state.held_back_at == 0)
			state.held_back_at = state.last_held_back_at;
		*held_at = which;
		return true;
	}
	return false;
}

/*
 * Withdraws the announcement of a request that has been counted or has failed.
 * Publish the account first, because a reader that no longer finds the request
 * in "wanted" must find it in the statement's growth.
 */
pg_attribute_hot void
aa_queue_forget_request(void)
{
	if (state.is_waiting || likely(aa_read(&aa_slots.mine->wanted) == 0))
		return;
	pg_write_barrier();
	pg_atomic_write_u64(&aa_slots.mine->wanted, 0);
}

/*
 * Sleeps until that limit's queue may have changed, or a signal has come.
 * Returns for how many microseconds.  The process counts as waiting until
 * aa_queue_stop_waiting().
 */
int64
aa_queue_sleep(AaLimit which)
{
	TimestampTz start = GetCurrentTimestamp();
	int64 left_ms = aa_max_wait_ms - state.waited_us / 1000;
	int saved_errno = errno;
	int64 ms;
	int64 slept_us;

	if (state.wait_event == 0)
		state.wait_event = aa_new_wait_event("AsetAltMemory");
	if (!state.is_waiting)
	{
		state.is_waiting = true;
		state.waiting_since = start;
		aa_count_event(AA_COUNT_WAITS, 1);
	}
	aa_slot_publish_waiting(which == AA_LIMIT_GROUP ? AA_WAITING_IN_GROUP :
													  AA_WAITING_IN_CLUSTER);

	ms = Min((start - state.waiting_since) / 1000, POLL_MS);
	if (left_ms > 0)
		ms = Min(ms, left_ms);
	(void) WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH,
					 (long) Max(ms, 1), state.wait_event);
	ResetLatch(MyLatch);

	slept_us = GetCurrentTimestamp() - start;
	slept_us = Max(slept_us, 0);
	state.waited_us += slept_us;
	pg_atomic_fetch_add_u64(&aa_slots.leader->wait_us, slept_us);
	aa_count_event(AA_COUNT_WAIT_US, slept_us);
	errno = saved_errno;
	return slept_us;
}

/* Tells whoever reads of a timeout or a cancel why the statement was slow. */
static void
describe_wait(void *arg)
{
	errcontext("while waiting for memory under %s",
			   aa_limit_name(*(AaLimit *) arg));
}

/*
 * Serves the server's interrupts, such as a cancel request, and so can throw.
 * Call this after each sleep at a place where an error may be raised, with the
 * same limit.
 */
void
aa_queue_serve_interrupts(AaLimit which)
{
	ErrorContextCallback callback = {.previous = error_context_stack,
									 .callback = describe_wait,
									 .arg = &which};
	int saved_errno = errno;

	state.is_serving_interrupts = true;
	PG_TRY();
	{
		/* The end of the block takes the callback off again. */
		error_context_stack = &callback;
		aa_serve_other_interrupts();
	}
	PG_FINALLY();
	{
		state.is_serving_interrupts = false;
	}
	PG_END_TRY();
	errno = saved_errno;
}

/*
 * Call this from the handler of aa_nudge().  If this process has an interrupt
 * to serve, it says so to aa_queue_query_needs_check() in the other processes
 * of its query.
 */
void
aa_queue_answer_nudge(void)
{
	if (QueryCancelPending || ProcDiePending || aa_others_wait_for_check())
		pg_atomic_write_u32(&aa_slots.leader->needs_check, true);
}

/*
 * A process that waits for a segment holds its query's locks.  The query's
 * other processes may be stuck on those, and cannot serve an interrupt there.
 * Their signal handlers still run, so the waiter nudges them before each sleep.
 *
 * Returns whether one of them has answered that it needs to come to a check.
 */
bool
aa_queue_query_needs_check(void)
{
	if (!state.is_waiting)
	{
		pg_atomic_write_u32(&aa_slots.leader->needs_check, false);
		return false;
	}
	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);

		if (slot != aa_slots.mine && aa_slot_leader(slot) == aa_slots.leader &&
			!aa_nudge(slot))
			return true;
	}
	return pg_atomic_read_u32(&aa_slots.leader->needs_check) != 0;
}

/*
 * Is a waiter serving the server's interrupts just now?  Our own interrupt can
 * arrive among those, and its handler must then do nothing.
 */
bool
aa_queue_is_serving_interrupts(void)
{
	return state.is_serving_interrupts;
}

static void
wake_waiters(void)
{
	if (aa_cluster() == NULL || pg_atomic_read_u32(&aa_cluster()->waiters) == 0)
		return;
	for (int i = 0; i < aa_slot_count(); i++)
	{
		if (aa_slot_is_waiting(aa_slot(i)) &&
			pg_atomic_read_u32(&aa_slot(i)->pid) != 0)
			SetLatch(&GetPGProcByNumber(i)->procLatch);
	}
}

/* Call this however a wait ends, also after an error. */
void
aa_queue_stop_waiting(void)
{
	if (likely(!state.is_waiting))
		return;
	state.is_waiting = false;
	aa_slot_publish_waiting(AA_NOT_WAITING);
	wake_waiters();

	/* We may have taken a wakeup that the interrupted code is waiting for. */
	SetLatch(MyLatch);
}

/*
 * Takes the statement that has ended out of the line, and wakes the waiters.
 * Call this after publishing the process's new size.
 */
pg_attribute_hot void
aa_queue_leave(void)
{
	Assert(!state.is_waiting);
	state.spillable = state.waited_us = 0;
	if (likely(aa_read(&aa_slots.mine->grew_at) == 0))
		return;
	pg_atomic_write_u64(&aa_slots.mine->ticket, 0);
	pg_atomic_write_u64(&aa_slots.mine->grew_at, 0);
	state.peak = state.least_since_growth = state.held_back_at = 0;
	memset(state.full_since, 0, sizeof(state.full_since));
	memset(state.size_at_turn, 0, sizeof(state.size_at_turn));
	wake_waiters();
}
