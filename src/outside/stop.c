/*
 * stop.c
 *	  Stops a process that grows without asking, when the monitor says so.
 *
 * A library can fill memory that it has reserved, and come neither to a wrapper
 * of ours nor to a check for interrupts.  The monitor sees that from outside,
 * and once a limit is passed it sends the main thread a signal, called an
 * alert.  The handler makes the next wrapper and the next check count the
 * memory, which ends in an ERROR.
 *
 * If the library comes to neither, and is well past the limit, the handler of a
 * later alert ends the session.  It relies on its own reading of the kernel's
 * figure for that, since the monitor's may be out of date.  It does so only
 * where aa_library_can_be_left(), and under the rules at the head of library.c;
 * otherwise the monitor alerts it again.
 *
 * The monitor can also doom a session, by a mark in its slot: one that goes on
 * growing past the limit although it has been alerted, as its threads may after
 * the error, or one that keeps the container full.  A doomed session is ended
 * by the handler of any alert, or at its next check, if the reason still holds.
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

/*
 * The postmaster chooses this signal, so it is the same in all processes.  It
 * is 0 if none was free.
 */
static int alert_signal;

static bool
is_doomed(void)
{
	return pg_atomic_read_u32(&aa_slots.mine->doomed_pid) == (uint32) MyProcPid;
}

/*
 * Must the session end, given so many bytes that the account lacks?  Fills in
 * *excess if the answer is yes.
 *
 * It must if it is so far past a limit that even a thread's request would be
 * refused, and it is doomed or has taken more than AA_MOST_BUDGET without
 * asking.  A library that does ask is about to be refused, and needs no such
 * end.  A doomed session must also end while the container is still full.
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
 * Has the process grown by another AA_MOST_BUDGET, or let AA_STUCK_AFTER_MS
 * pass, since the first alert that no look has followed?  That alert can come
 * late, and so find a library well past the limit that is about to check for
 * interrupts.  The library gets that chance.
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

/*
 * Handles the monitor's alert, which can interrupt any instruction of the main
 * thread.  It uses up the budget of libc.c and asks for an interrupt, so that
 * the next wrapper or check takes a look.  It also reads the kernel's figures
 * and the slots, into buffers on the stack, without allocating or taking a
 * lock.  The formatting and parsing functions that this uses are not all
 * async-signal-safe by POSIX, but keep no state.
 *
 * Only if the session must end does it go further.  It then unwinds the stack,
 * and if a library can be left there, raises a FATAL and does not return.
 * Neither step is async-signal-safe.  That is accepted because the library
 * would otherwise grow until the kernel kills a process, which restarts the
 * server.  The head of library.c has the precautions.
 */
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

/*
 * Counts the memory that the monitor or a thread has found, and ends a doomed
 * session unless giving back its free pages has removed the reason.  Call this
 * from aa_events.interrupt, before the limits are asked.
 */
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

/* Tells a process to end its session. Repeat this while the reason lasts. */
void
aa_stop_doom(AaSlot *slot, int pid)
{
	pg_atomic_write_u32(&slot->doomed_pid, pid);
	aa_stop_alert(pid);
}
