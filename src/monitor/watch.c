/*
 * watch.c
 *	  Finds the memory that processes have taken without asking.
 *
 * The monitor reads the kernel's figure for a process with count_all.  What is
 * not in that process's count goes into its slot as "unseen", and so into the
 * cluster's total, until the process counts it.  If that passes a limit, the
 * process is alerted; outside/stop.c says what it does then.
 *
 * A process is read while it is at work.  One that has reserved memory, and so
 * can grow as fast as the kernel gives pages, is read often enough to be caught
 * near its limit, and now and then while it is idle, since it may have threads.
 *
 * A session that starts a statement wakes the monitor, unless its slot says
 * is_watched.  The monitor clears that once the session has rested for a while.
 * So sessions that are busy never wake it, and idle ones let it sleep.
 */
#include "postgres.h"

#include "account/publish.h"
#include "limit/usage.h"
#include "limit/victims.h"
#include "monitor/clock.h"
#include "monitor/watch.h"
#include "outside/count.h"
#include "outside/stop.h"

/*
 * A process is read every AT_WORK_MS while it works.  If it has reserved
 * memory, that shrinks to as little as LEAST_MS near a limit.  An idle process
 * is read every AT_REST_MS, if at all.
 */
#define LEAST_MS 2
#define AT_WORK_MS 50
#define AT_REST_MS 1000

/*
 * A process is taken to touch at most this much in a millisecond.  Several
 * threads can reach about that, or one thread with huge pages.
 */
#define FILL_PER_MS (4 * AA_MB)

/*
 * A smaller difference between the kernel's figure and a process's count is
 * ignored, since the two are not taken at one moment.
 */
#define LEAST_UNSEEN AA_MB

/*
 * Neither requests to malloc() between two looks nor an overdraft can explain
 * this much uncounted memory.  A process that has more is taken to be filling
 * reserved memory.  One that grows by this much more after it has passed a
 * limit loses its session.
 */
#define UNEXPLAINED (3 * AA_MOST_BUDGET)

/* What the monitor remembers of a slot. */
typedef struct Watched
{
	int pid;
	uint32 statement_number;
	int64 worked_at;
	int64 read_at;
	int64 grew_at; /* when its "unseen" last rose */

	/* Its bytes outside contexts when it passed a limit; 0 while within. */
	int64 outside_when_over;
} Watched;

static Watched *all_watched;

void
aa_watch_init(void)
{
	all_watched = MemoryContextAllocZero(TopMemoryContext,
										 aa_slot_count() * sizeof(Watched));
}

/* Returns what its own limits let the process take; negative past them. */
static int64
own_room(AaSlot *slot)
{
	return aa_read(&slot->most) - aa_read(&slot->held) - aa_read(&slot->unseen);
}

/*
 * Returns what a shared limit lets the process take, or for a service what the
 * container does.  The result is negative past that.
 */
static int64
shared_room(const AaUsage *usage, AaLimit which)
{
	return usage->process == AA_PROCESS_LIMITED ? aa_shared_room(usage, which) :
												  usage->until_full;
}

/*
 * Must the process stop because of this shared limit?  This decides as the
 * process would if it asked for its memory.  If statements of a lower priority
 * or a larger one can end in its place, they are asked to, and the process may
 * go on until the total is 5% past the limit.
 */
static bool
is_to_blame_at(AaSlot *slot, const AaUsage *usage, AaLimit which)
{
	int64 needed = -shared_room(usage, which);
	AaAsker asker = {.usage = usage, .which = which};
	AaVictims victims;

	if (needed <= 0)
		return false;
	victims = aa_find_victims(&asker);
	if (victims.lower_bytes < needed &&
		(usage->gathered >= victims.largest.bytes ||
		 victims.largest.slot == aa_slot_leader(slot)))
		return true;
	if (aa_read(&slot->unseen) <= AA_MOST_BUDGET)
		return false;
	if (victims.lower_bytes >= needed)
		aa_ask_lower_to_end(&asker, &victims, needed);
	else
		aa_ask_to_end(&victims.largest, which, false);
	return aa_is_far_over(usage, which, 0);
}

/* Has the process passed a limit at which it is the one to stop? */
static bool
is_to_blame(AaSlot *slot)
{
	AaUsage usage;

	if (own_room(slot) < 0)
		return true;
	aa_usage_of_slot(slot, &usage);
	aa_foreach_shared(which, usage.limit)
	{
		if (is_to_blame_at(slot, &usage, which))
			return true;
	}
	return false;
}

/*
 * Reads the kernel's figure for a process, and publishes what it has not
 * counted.  Past a limit the process is alerted, or told to end its session if
 * it has kept growing.
 */
static void
read_process(AaSlot *slot, Watched *watched)
{
	int64 held = aa_read(&slot->held);
	int64 outside = aa_outside_of(slot);
	int64 unseen = outside - aa_read(&slot->outside);

	/* Most likely the process is still freeing what it has stopped counting. */
	if (pg_atomic_read_u32(&slot->has_reserved) == 0)
		unseen -= aa_read(&slot->last_fall);
	if (unseen < LEAST_UNSEEN)
		unseen = 0;
	aa_slot_publish_unseen(slot, unseen);

	/* If the count has changed meanwhile, it may include those bytes by now. */
	pg_memory_barrier();
	if (aa_read(&slot->held) != held)
	{
		aa_slot_publish_unseen(slot, 0);
		return;
	}
	if (unseen > UNEXPLAINED)
		pg_atomic_write_u32(&slot->has_reserved, true);

	if (!is_to_blame(slot))
		watched->outside_when_over = 0;
	else if (unseen > 0)
	{
		if (watched->outside_when_over == 0)
			watched->outside_when_over = outside;
		if (outside > watched->outside_when_over + UNEXPLAINED)
			aa_stop_doom(slot, watched->pid);
		else
			aa_stop_alert(watched->pid);
	}
}

/*
 * Is the session running a statement, or might it start one without waking the
 * monitor?  Clears is_watched once it has rested for AT_REST_MS.
 */
static bool
is_in_use(AaSlot *slot, Watched *watched, bool is_running, int64 now)
{
	uint32 number = pg_atomic_read_u32(&slot->statement_number);

	if (is_running || number != watched->statement_number)
		watched->worked_at = now;
	watched->statement_number = number;
	if (now < watched->worked_at + AT_REST_MS)
		return true;

	/* A statement that starts now finds the flag clear, or else we see it. */
	if (pg_atomic_read_u32(&slot->is_watched) == 0)
		return false;
	(void) pg_atomic_exchange_u32(&slot->is_watched, false);
	return pg_atomic_read_u32(&slot->is_idle) == 0;
}

/* Returns the time between two readings of a process that is at work. */
static int64
pause_at_work(AaSlot *slot)
{
	AaUsage usage;
	int64 room;

	if (pg_atomic_read_u32(&slot->has_reserved) == 0)
		return AT_WORK_MS;
	aa_usage_of_slot(slot, &usage);
	room = own_room(slot);
	aa_foreach_shared(which, usage.limit)
		room = Min(room, shared_room(&usage, which));
	return Max(Min(room / FILL_PER_MS, AT_WORK_MS), LEAST_MS);
}

/*
 * Returns the first multiple of "pause" after the given time.  Readings then
 * fall on a common grid, so many processes cost no more wakeups than one.
 */
static int64
next_multiple(int64 after, int64 pause)
{
	return after - after % pause + pause;
}

/*
 * Reads the process if that is due.  Returns when to come back.  A service does
 * not tell when it works, nor does a thread, so that shows only by their
 * growth.
 */
static int64
watch_process(AaSlot *slot, Watched *watched, int64 now)
{
	bool is_limited = aa_slot_class(slot) == AA_PROCESS_LIMITED;
	bool is_running = is_limited && pg_atomic_read_u32(&slot->is_idle) == 0;
	bool is_at_work = is_running || now < watched->grew_at + AT_REST_MS;
	int64 unseen = aa_read(&slot->unseen);
	int64 next = AA_NEVER;

	if (is_at_work || !is_limited || unseen > 0 ||
		pg_atomic_read_u32(&slot->has_reserved) != 0)
	{
		next = next_multiple(watched->read_at,
							 is_at_work ? pause_at_work(slot) : AT_REST_MS);
		if (now >= next)
		{
			read_process(slot, watched);
			watched->read_at = now;
			if (aa_read(&slot->unseen) >= unseen + LEAST_UNSEEN)
			{
				watched->grew_at = now;
				is_at_work = true;
			}
			next = next_multiple(now,
								 is_at_work ? pause_at_work(slot) : AT_REST_MS);
		}
	}
	if (is_in_use(slot, watched, is_running, now) && !is_at_work)
	{
		int64 soon = next_multiple(now, pause_at_work(slot));

		next = Min(next, soon);
	}
	return next;
}

/*
 * Reads the processes that are due.  Returns when the next one is due, by
 * aa_now_ms(), or AA_NEVER.
 */
int64
aa_watch_processes(void)
{
	bool has_cluster_limit = aa_cluster_limit(aa_cluster()) != AA_UNLIMITED;
	int64 now = aa_now_ms();
	int64 next = AA_NEVER;

	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);
		Watched *watched = &all_watched[i];
		int pid = (int) pg_atomic_read_u32(&slot->pid);
		int64 most = aa_read(&slot->most);
		int64 due;

		if (pid != watched->pid)
			*watched = (Watched){.pid = pid};
		if (pid == 0 || most == 0 || slot == aa_slots.mine ||
			(most >= AA_UNLIMITED / 2 && !has_cluster_limit &&
			 aa_slot_group(slot) == AA_NO_GROUP) ||
			aa_slot_class(slot) == AA_PROCESS_EXEMPT)
		{
			/* We may have written "unseen" after the owner had cleared it. */
			if (pid == 0 || watched->read_at != 0)
				aa_slot_publish_unseen(slot, 0);
			if (pg_atomic_read_u32(&slot->is_watched) != 0)
				pg_atomic_write_u32(&slot->is_watched, false);
			watched->read_at = 0;
			continue;
		}
		due = watch_process(slot, watched, now);
		next = Min(next, due);
	}
	return next;
}
