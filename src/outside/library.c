/*
 * library.c
 *	  Sees to what follows when malloc() or its kin is made to fail.
 *
 * A library that gets a NULL does one of four things, and each has to end in an
 * error that names the limit:
 *
 * It reports an error of its own, which limit/failure.c rewords.
 *
 * It goes on, perhaps with part of its result missing.  Then the error is
 * raised at the next check for interrupts, or when the statement has run.
 *
 * It exits, aborts, traps or uses the NULL, any of which would make the
 * postmaster restart every session.  So until the error has been dealt with,
 * these are caught and turned into a FATAL; see handle_signal().  An abort() by
 * the server itself, for a PANIC or an assertion, takes its course, and so does
 * a fault at any address that a NULL cannot explain.
 *
 * It is stuck, and never comes to a check where it could be cancelled.  If it
 * keeps asking, a FATAL is raised from inside its request.  If it only waits,
 * the FATAL is raised from a timer's signal handler, once watchdog.c has seen a
 * cancel or termination go unserved.
 *
 * A session is ended only outside critical sections, and while interrupts are
 * not held, which rules out lightweight locks.  Elsewhere shared state may be
 * half changed.  A crash there takes its course and the server restarts, as it
 * would on a real shortage.
 *
 * Raising a FATAL from a signal handler is not async-signal-safe.  It walks the
 * context tree, allocates, writes to the log and the client, aborts the
 * transaction and runs the server's exit callbacks, all on top of the
 * interrupted code.  If that code held a lock that these steps need, or had
 * left the heap half changed, the process can hang or crash.  We accept that
 * risk because the alternatives are a certain restart of the whole server, or a
 * session that no one can end.  It is kept small in three ways:
 *
 * The handler never returns to the interrupted code, so only what the exit
 * itself uses has to be intact.
 *
 * The signal must as a rule have come in a library's code, or in its call of
 * the C library; see server/callers.c.  The server's own state is then as at
 * any call of a function that may raise an error.  The exception is SIGSEGV,
 * which is judged by its address alone.
 *
 * The library is not entered again through a context's reset callback, an exit
 * handler or a destructor.
 */
#include "postgres.h"

#include <poll.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "access/xact.h"
#include "miscadmin.h"
#include "storage/ipc.h"
#include "utils/timestamp.h"

#include "account/kernel.h"
#include "account/slots.h"
#include "outside/library.h"
#include "outside/watchdog.h"
#include "server/callers.h"

/*
 * A fault is put down to a NULL if its address lies within the size of the
 * largest refused request, up to 2 GB, plus this much for a field of a struct.
 */
#define NULL_REACH (64 * AA_KB)

/*
 * A thread that has given up signals the main thread at this interval.  Also, a
 * thread's refusals count as one shortage if they come no further apart.
 */
#define ASK_AGAIN_MS 100

/*
 * A library is stuck when it has been refused this often, and for
 * AA_STUCK_AFTER_MS, without having grown.  Both tests are needed: a library
 * that is on its way to an error can be refused thousands of times in a moment,
 * and a slow one can take long between a few refusals.
 */
#define STUCK_AFTER_REFUSALS 10

volatile sig_atomic_t aa_library_was_refused;
bool aa_library_error_was_just_caught;

static const int caught_signals[] = {SIGABRT, SIGSEGV, SIGILL, SIGTRAP};

/*
 * Any thread can be refused, so refusals are noted and forgotten under the
 * mutex.  The signal handlers do not take it, since they may have interrupted
 * its holder, and may never return.
 */
static struct
{
	pthread_mutex_t mutex;
	AaExcess excess; /* of the first refusal */
	int64 largest_request;
	bool is_threads;  /* a thread other than the main one got that refusal */
	bool is_reported; /* an error has been given its description */
	bool was_cancelled_first;
	bool was_terminated_first;
	SubTransactionId subtransaction; /* in which that refusal came */

	/*
	 * These are for is_stuck(): the most that the process has held at a
	 * refusal, when that was, and the refusals since then.
	 */
	int64 most_held;
	TimestampTz most_held_at;
	int64 refusals_since;
	TimestampTz last_refusal_at;

	/*
	 * Has a thread other than the main one ever been refused?  No one knows
	 * when such a thread is done with its NULL, so the signal handlers then
	 * stay for the rest of the session.
	 */
	volatile sig_atomic_t any_thread_was_refused;

	/* Has such a thread given up, and is it waiting for the session to end? */
	volatile sig_atomic_t thread_has_died;

	/* Has begin_ending() agreed to end the session? */
	volatile sig_atomic_t is_ending;

	/* For each signal: is our handler installed, and what did it replace? */
	bool is_caught[lengthof(caught_signals)];
	struct sigaction before[lengthof(caught_signals)];
} state = {.mutex = PTHREAD_MUTEX_INITIALIZER};

static void
restore_handlers(void)
{
	for (Size i = 0; i < lengthof(caught_signals); i++)
	{
		if (state.is_caught[i])
			(void) sigaction(caught_signals[i], &state.before[i], NULL);
		state.is_caught[i] = false;
	}
}

/*
 * Prepares for the FATAL that the caller is about to raise.  Returns false if
 * it would not be safe to end the session here, or if it is ending already.
 */
static bool
begin_ending(bool is_in_library)
{
	if (CritSectionCount > 0 || InterruptHoldoffCount > 0 ||
		proc_exit_inprogress || state.is_ending)
		return false;
	state.is_ending = true;
	aa_count_event(AA_COUNT_SESSIONS_ENDED, 1);
	aa_reword_all_errors(NULL);

	/*
	 * A library that was left in the middle of its work must not be entered
	 * again.  For example, PL/Python's reset callback would crash if numpy had
	 * released Python's global lock.
	 */
	if (is_in_library)
		aa_drop_foreign_callbacks();
	return true;
}

/*
 * Ends the session with a FATAL that names the limit, or with the server's own
 * if a request to terminate came before the refusal.  Returns only if
 * begin_ending() refuses.  Only the main thread may call this.
 */
static void
end_session(void)
{
	if (!begin_ending(true))
		return;
	if (state.was_terminated_first)
		aa_serve_other_interrupts();
	aa_find_largest(&state.excess.largest);
	aa_report_library_end(&state.excess);
}

/*
 * Ends the session of a process that has passed a limit without being refused;
 * see stop.c.  Returns only if that would not be safe here.  "is_in_library"
 * says that a library may be in the middle of its work.
 */
void
aa_library_stop(AaExcess *excess, bool is_in_library)
{
	if (!begin_ending(is_in_library))
		return;
	aa_count_event(AA_COUNT_REFUSALS, 1);
	aa_find_largest(&excess->largest);
	aa_report_stopped(excess);
}

/*
 * Parks a library's thread that has given up, and never returns.  Only the main
 * thread can end the session, and it may be at a place where it cannot.  So it
 * is sent SIGABRT again and again until it does.  The signal is marked as
 * queued, which tells it from that of an abort().
 */
static void
hand_over_to_main_thread(void)
{
	siginfo_t info = {.si_signo = SIGABRT, .si_code = SI_QUEUE};

	info.si_pid = MyProcPid;
	state.thread_has_died = true;
	for (;;)
	{
		if (!state.is_ending && !proc_exit_inprogress)
			(void) syscall(SYS_rt_tgsigqueueinfo, MyProcPid, MyProcPid, SIGABRT,
						   &info);
		(void) poll(NULL, 0, ASK_AGAIN_MS);
	}
}

/* Could a refusal be what has made this thread give up? */
static bool
was_refused(void)
{
	if (getpid() != MyProcPid)
		return false;
	return aa_library_was_refused ||
		   (aa_is_main_thread() ? state.thread_has_died :
								  state.any_thread_was_refused);
}

/*
 * Can a refused request explain this signal?  An abort must come from this
 * process and from a library's code, and a trap from a library's code.  A
 * segmentation fault can come from any code, since a library may have passed
 * its NULL on, but must be at an unmapped address close to NULL.
 */
static bool
comes_of_null(int number, const siginfo_t *info)
{
	if (number == SIGABRT)
		return info->si_pid == MyProcPid && aa_signal_came_in_library();
	if (number != SIGSEGV)
		return aa_signal_came_in_library();

	/* Adding 1 makes MAP_FAILED, which is -1, count as close to NULL too. */
	return info->si_code == SEGV_MAPERR &&
		   (uint64) info->si_addr + 1 <=
			   (uint64) Min(state.largest_request, PG_INT32_MAX) + NULL_REACH;
}

/*
 * Ends the session, from any thread.  Returns only in the main thread, and only
 * if the session cannot be ended from here.
 */
static void
give_up(void)
{
	if (!aa_is_main_thread())
		hand_over_to_main_thread();
	end_session();
}

/*
 * Call this from the handler of a signal that can interrupt any instruction.
 * The session is ended only in a library's code that can be left for good.  The
 * server's own code will come to a check by itself.
 */
static void
end_session_if_in_library(void)
{
	if (aa_library_can_be_left())
		end_session();
}

/*
 * Handles SIGABRT, SIGSEGV, SIGILL and SIGTRAP after a refusal, in whichever
 * thread gets the signal.  It does one of three things:
 *
 * If it is the signal of a thread that has given up, it may have come at any
 * instruction.  So the session is ended only in a library's code that can be
 * left for good, and otherwise at the next check or by a later signal.
 *
 * If a refusal explains the signal, and begin_ending() agrees, the session is
 * ended and the handler does not return.  The main thread raises the FATAL
 * right here.  Any other thread stays here for good, and signals the main
 * thread.
 *
 * Otherwise the earlier handlers are put back, and the signal takes its course.
 * That normally kills the process and restarts the server.
 *
 * The FATAL is not async-signal-safe; the head of this file says why that is
 * accepted.  Nor is unwinding the stack to see where the signal came; see
 * server/callers.c.  The rest only sets flags and makes system calls.
 */
static void
handle_signal(int number, siginfo_t *info, void *context)
{
	int saved_errno = errno;

	if (state.thread_has_died && info->si_code == SI_QUEUE &&
		info->si_pid == MyProcPid)
	{
		end_session_if_in_library();
		aa_interrupt_self();
	}
	else
	{
		if (was_refused() && comes_of_null(number, info))
			give_up();

		/*
		 * A faulting instruction runs again on return, and faults again.  A
		 * signal that was sent, or a trap, has to be raised anew.
		 */
		restore_handlers();
		if (info->si_code <= 0 || number == SIGTRAP)
			(void) raise(number);
	}
	errno = saved_errno;
}

/* Call this from aa_events.interrupt, or in the main thread's request. */
void
aa_library_end_session_if_thread_died(void)
{
	if (state.thread_has_died)
		end_session();
}

/*
 * Installs handle_signal() for each signal that has the default action or
 * another handler of ours.  A library with a handler of its own, as a Java
 * machine has, keeps it.
 */
static void
catch_signals(void)
{
	struct sigaction action = {.sa_sigaction = handle_signal,
							   .sa_flags =
								   SA_SIGINFO | SA_NODEFER | SA_RESTART};

	sigemptyset(&action.sa_mask);
	for (Size i = 0; i < lengthof(caught_signals); i++)
	{
		struct sigaction *before = &state.before[i];

		if (!state.is_caught[i] &&
			sigaction(caught_signals[i], NULL, before) == 0 &&
			(before->sa_handler == SIG_DFL ||
			 aa_is_allocator_code((void *) before->sa_handler)))
			state.is_caught[i] =
				sigaction(caught_signals[i], &action, NULL) == 0;
	}
}

/*
 * Gives the error that is being raised the texts of the first refusal.  Call
 * this inside ereport(), or for an error that is being reworded.
 */
void
aa_library_describe_refusal(void)
{
	state.is_reported = true;
	aa_find_largest(&state.excess.largest);
	aa_describe_refusal(&state.excess);
}

/*
 * Call this in a PG_CATCH() block that passes its error on.  It rewords an
 * error that the callback of limit/failure.c has missed: a library's thread
 * cannot install that callback, and the end of a PG_TRY() block can remove it.
 * It also gives our error its code back if a language has caught it and at once
 * raised one with a catch-all code.
 *
 * A cancel or termination that came before the refusal is raised instead.  Such
 * a request ends a library's wait for its turn, and so is often the refusal's
 * cause.
 */
void
aa_library_reword_caught_error(void)
{
	int code = geterrcode();

	if (aa_library_was_refused &&
		!(state.is_reported && code == ERRCODE_OUT_OF_MEMORY))
		aa_reword_if_asked();
	else if (aa_library_error_was_just_caught &&
			 (code == ERRCODE_EXTERNAL_ROUTINE_EXCEPTION ||
			  code == ERRCODE_INTERNAL_ERROR))
	{
		errcode(ERRCODE_OUT_OF_MEMORY);
		aa_library_describe_refusal();
	}

	if (aa_library_was_refused &&
		((state.was_cancelled_first && QueryCancelPending) ||
		 state.was_terminated_first))
		aa_serve_other_interrupts();
}

/*
 * Counts one more refusal, and tells whether the library is stuck; see
 * STUCK_AFTER_REFUSALS.  "held" is what the process holds, in bytes.
 */
static bool
is_stuck(int64 held)
{
	TimestampTz now = GetCurrentTimestamp();
	bool is_same_shortage;
	bool result;

	(void) pthread_mutex_lock(&state.mutex);

	/* A thread's retries can outlast the statement that it was refused in. */
	is_same_shortage =
		aa_library_was_refused ||
		(!aa_is_main_thread() &&
		 !TimestampDifferenceExceeds(state.last_refusal_at, now, ASK_AGAIN_MS));
	state.last_refusal_at = now;
	if (!is_same_shortage || held > state.most_held)
	{
		state.most_held = held;
		state.most_held_at = now;
		state.refusals_since = 0;
	}
	result =
		++state.refusals_since >= STUCK_AFTER_REFUSALS &&
		TimestampDifferenceExceeds(state.most_held_at, now, AA_STUCK_AFTER_MS);
	(void) pthread_mutex_unlock(&state.mutex);

	/*
	 * A library that asks again after a refusal, while a cancel or termination
	 * is pending, counts as stuck at once.  A cancel that came before the first
	 * refusal does not count, since it says nothing about how the library takes
	 * a NULL.
	 */
	return result || (aa_library_was_refused &&
					  (ProcDiePending ||
					   (QueryCancelPending && !state.was_cancelled_first)));
}

/*
 * Call this before a library is refused, with the bytes that the process holds.
 * If the library is stuck, this ends the session and does not return.  Where
 * that is not safe it returns false, and the request must be granted to let the
 * library move on.  Any thread may call this.
 */
bool
aa_library_may_be_refused(int64 held)
{
	if (!is_stuck(held))
		return true;
	give_up();
	return false;
}

/*
 * Call this before returning NULL to a library.  The first refusal installs the
 * signal handlers, switches the watchdog on, and has all errors reworded.  Any
 * thread may call this.
 */
void
aa_library_note_refusal(const AaExcess *excess)
{
	sigset_t faults;

	/* Libraries often block all signals in their threads. */
	sigemptyset(&faults);
	for (Size i = 0; i < lengthof(caught_signals); i++)
		sigaddset(&faults, caught_signals[i]);
	(void) pthread_sigmask(SIG_UNBLOCK, &faults, NULL);
	aa_watchdog_init(end_session_if_in_library);

	(void) pthread_mutex_lock(&state.mutex);
	state.largest_request = Max(state.largest_request, excess->request);
	state.any_thread_was_refused |= !aa_is_main_thread();
	if (!aa_library_was_refused && !state.is_ending)
	{
		state.excess = *excess;
		state.is_threads = !aa_is_main_thread();
		state.is_reported = false;
		state.was_cancelled_first = QueryCancelPending;
		state.was_terminated_first = ProcDiePending;

		/*
		 * A library's thread must not read the transaction's state, so for its
		 * refusal the rollback of any subtransaction counts.
		 */
		state.subtransaction =
			state.is_threads ? PG_UINT32_MAX : GetCurrentSubTransactionId();
		catch_signals();
		aa_watchdog_switch(true);
		aa_reword_all_errors(aa_library_describe_refusal);
		aa_library_was_refused = true;
		aa_interrupt_self();
	}
	(void) pthread_mutex_unlock(&state.mutex);
}

/* Call this when a statement ends. */
void
aa_library_forget_refusal(void)
{
	aa_library_error_was_just_caught = false;
	if (likely(!aa_library_was_refused))
		return;

	(void) pthread_mutex_lock(&state.mutex);
	if (!state.any_thread_was_refused)
	{
		restore_handlers();
		aa_watchdog_switch(false);
		state.largest_request = 0;
	}
	aa_reword_all_errors(NULL);
	aa_library_was_refused = false;
	(void) pthread_mutex_unlock(&state.mutex);
}

/*
 * Call this when a transaction or subtransaction aborts.  The refusal has been
 * dealt with only if its error has been raised, and the work that was refused
 * is being rolled back.  A language can roll back for an exception of its own,
 * and make an error of that afterwards.  And it can swallow our error in a
 * later subtransaction, which has a higher number.
 */
void
aa_library_after_abort(SubTransactionId id)
{
	if (aa_library_was_refused && state.is_reported &&
		id <= state.subtransaction)
	{
		aa_library_forget_refusal();
		aa_library_error_was_just_caught = true;
	}
}

/*
 * Call this when a statement is recognized.  It is not to blame for a refusal
 * that a library's thread met while the session was idle.
 */
void
aa_library_forget_threads_refusal(void)
{
	if (unlikely(aa_library_was_refused) && state.is_threads)
		aa_library_forget_refusal();
}

/*
 * Call this from the wrappers of exit() and its kin.  If "caller" is in a
 * library, and a refusal may be the reason, this ends the session with a FATAL
 * instead.  It returns if that is not safe.
 */
void
aa_library_exits(void *caller)
{
	if (!aa_is_server_code(caller) && was_refused())
		give_up();
}

/*
 * Has a library been stopped in the middle of its work?  Then no exit handler
 * or destructor may run, since it could meet a held lock or wait for a thread
 * that will never go on.
 */
bool
aa_library_is_broken(void)
{
	return proc_exit_inprogress && (state.is_ending || state.thread_has_died);
}
