/*
 * stop.c
 *	  Stops a process that grows without asking, when the monitor says so.
 *
 * A library can fill memory that it has reserved, and come neither to a wrapper
 * of ours nor to a check for interrupts.  The monitor sees that from outside,
 * and signals the main thread once a limit is passed.  The handler makes the
 * next wrapper and the next check count the memory, which ends in an ERROR.
 *
 * If the library comes to neither, and is well past the limit, the handler of a
 * later signal ends the session.  It relies on its own reading for that, since
 * the monitor's may be out of date.  It does so only while a library's code
 * runs outside malloc(), and as library.c describes; otherwise the monitor
 * signals again.
 *
 * The monitor can also doom a session: one whose threads go on growing after
 * the error, or one that keeps the container full.  That ends in the same way,
 * or at its next check.
 */
#include "postgres.h"

#include <signal.h>

#include "miscadmin.h"
#include "utils/timestamp.h"

#include "account/kernel.h"
#include "limit/automatic.h"
#include "limit/limit.h"
#include "outside/count.h"
#include "outside/library.h"
#include "outside/stop.h"
#include "outside/watchdog.h"
#include "server/callers.h"
#include "server/events.h"
#include "server/timer.h"

/* The postmaster takes it, so it is the same in all processes.  0 if none. */
static int alert_signal;

static bool
is_doomed(void)
{
	return pg_atomic_read_u32(&aa_slots.mine->doomed_pid) == (uint32) MyProcPid;
}

/*
 * A library that asks for its memory is about to be refused, and needs no such
 * end.  Fills in *excess if the answer is yes.
 */
static bool
must_end(int64 uncounted, AaExcess *excess)
{
	if (aa_slot_is_dry(aa_slots.mine))
		return false;
	if (!aa_limit_thread_request(uncounted, 0, excess))
		return is_doomed() ||
			   uncounted - aa_outside.asked_by_threads > AA_MOST_BUDGET;
	if (!is_doomed() || aa_cluster_held() <= aa_read(&aa_cluster()->full_at))
		return false;
	excess->is_full = true;
	excess->requester = AA_FOR_CONTEXT;
	excess->files = aa_read(&aa_slots.mine->files);
	return true;
}

/*
 * The first alert can come late, and so find a library well past the limit that
 * is about to check for interrupts.  It gets that chance.
 */
static bool
ignores_alerts(int64 uncounted)
{
	TimestampTz now = GetCurrentTimestamp();

	if (aa_outside.alerted_at == 0)
	{
		aa_outside.alerted_at = now;
		aa_outside.uncounted_at_alert = uncounted;
	}
	return uncounted > aa_outside.uncounted_at_alert + AA_MOST_BUDGET ||
		   TimestampDifferenceExceeds(aa_outside.alerted_at, now,
									  AA_STUCK_AFTER_MS);
}

static void
stop(AaExcess *excess, bool is_in_library)
{
	aa_limit_note_holders(excess);
	aa_library_stop(excess, is_in_library);
}

static void
handle_alert(int number)
{
	int saved_errno = errno;
	AaExcess excess;

	if (aa_cluster() != NULL && aa_is_main_thread())
	{
		int64 uncounted = aa_count_all ? aa_outside_uncounted() : 0;

		aa_outside_set_budget(0);
		aa_interrupt_self();
		if ((is_doomed() || ignores_alerts(uncounted)) &&
			must_end(uncounted, &excess) && aa_library_can_be_left())
			stop(&excess, true);
	}
	errno = saved_errno;
}

/* Call this in the postmaster. */
void
aa_stop_init(void)
{
	alert_signal = aa_take_signal(handle_alert);
}

/* Call this from aa_events.interrupt, before the limits are asked. */
void
aa_stop_at_check(void)
{
	AaExcess excess;

	if (aa_read(&aa_slots.mine->unseen) > 0)
	{
		aa_outside_look();
		aa_limit_sync();
	}
	if (!is_doomed())
		return;

	aa_events.release();
	aa_automatic_refresh();
	if (must_end(0, &excess))
		stop(&excess, aa_outside_has_reserved());
	else
		pg_atomic_write_u32(&aa_slots.mine->doomed_pid, 0);
}

/* Tells a process that it has passed a limit.  Repeat this while that lasts. */
void
aa_stop_alert(int pid)
{
	aa_signal_main_thread(pid, alert_signal);
}

/* Tells it to end its session.  Repeat this too. */
void
aa_stop_doom(AaSlot *slot, int pid)
{
	pg_atomic_write_u32(&slot->doomed_pid, pid);
	aa_stop_alert(pid);
}
