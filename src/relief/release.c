/*
 * release.c
 *	  Tells the pool and the C library when to give free memory back.
 *
 * A busy backend looks at the clock between messages and after each query, and
 * every few seconds releases what it has not touched since the last time.
 *
 * An idle backend runs no code, so it needs a timer.  The timer's signal
 * handler only requests an interrupt, and the pool is released when that is
 * served.  The timer runs only while the backend is idle, because a signal
 * would cut short a library's sleep or system call.
 *
 * No hook tells that a message has arrived.  But the server takes a new
 * statement timestamp for each message that can run a user's code, and
 * allocates before it does run any.  So while the timer is set, each allocation
 * looks at the timestamp.  test/t/signals.pl tries every kind of message.
 */
#include "postgres.h"

#include <signal.h>

#include "access/xact.h"
#include "miscadmin.h"
#include "utils/timestamp.h"

#include "alloc/table.h"
#include "limit/limit.h"
#include "outside/allocators.h"
#include "outside/count.h"
#include "relief/release.h"
#include "server/events.h"
#include "server/interrupt.h"
#include "server/state.h"
#include "server/timer.h"

/*
 * A backend that has been idle for this long gives back all of its pool but
 * AA_POOL_IDLE_KEEP.  So that happens within a second, but not between the
 * statements of a busy client.
 */
#define IDLE_MS 600

/*
 * A busy backend releases, at most this often, what it has not used since the
 * last time.  So memory goes back after five to ten seconds without use.
 */
#define BUSY_MS 4800

/*
 * The timer is started only if the pool could give back this much.  Less is not
 * worth the two system calls that start and stop it for each statement.
 */
#define LEAST_SURPLUS (256 * AA_KB)

/*
 * malloc() is trimmed at the end of a statement if the memory outside contexts
 * has grown by more than this since its low point.  A trim walks the heap,
 * which is too slow for every statement.
 */
#define OUTSIDE_SURPLUS (2 * AA_MB)

typedef enum TimerState
{
	NOT_MADE,
	UNAVAILABLE,
	STOPPED,
	RUNNING
} TimerState;

static struct
{
	TimerState timer_state;
	timer_t timer;
	volatile sig_atomic_t timer_has_fired;
	TimestampTz last_statement; /* its start, when the timer was set */

	TimestampTz next_busy_release;

	/* Bytes beyond AA_POOL_IDLE_KEEP that live blocks kept from being freed. */
	int64 stuck;

	/*
	 * The least that was outside contexts at a statement's end, since
	 * aa_release_outside() last trimmed malloc().
	 */
	int64 least_outside;
} state;

/*
 * Handles the timer's signal.  It only sets flags and the latch, which is
 * async-signal-safe.  aa_release_if_idle() does the work.
 */
static void
handle_timer(int signal_number)
{
	int saved_errno = errno;

	state.timer_has_fired = true;
	aa_interrupt_self();
	errno = saved_errno;
}

/*
 * Starts the timer with this period, or with 0 stops it.  It fires repeatedly,
 * because the server can drop an interrupt.
 */
static void
set_timer(long ms)
{
	Assert(state.timer_state == STOPPED || state.timer_state == RUNNING);
	aa_set_timer(state.timer, ms);
	state.timer_state = ms > 0 ? RUNNING : STOPPED;
	aa_table_watch_allocations(ms > 0);
}

/* The listener for aa_events.allocation. */
static void
stop_timer_if_busy(void)
{
	if (GetCurrentStatementStartTimestamp() != state.last_statement)
		set_timer(0);
}

static void
release_surplus(void)
{
	aa_pool_release_surplus();
	state.stuck = Max(aa_account.pooled - AA_POOL_IDLE_KEEP, 0);
}

/* Starts the idle timer. If none can be had, releases the surplus at once. */
static void
start_timer(void)
{
	if (state.timer_state == NOT_MADE)
		state.timer_state =
			aa_make_timer(&state.timer, handle_timer) ? STOPPED : UNAVAILABLE;
	if (state.timer_state == UNAVAILABLE)
	{
		release_surplus();
		return;
	}
	state.last_statement = GetCurrentStatementStartTimestamp();
	set_timer(IDLE_MS);
}

/* Call this once in a process that will call the others. */
void
aa_release_init_backend(void)
{
	aa_events.allocation = stop_timer_if_busy;

	/*
	 * Only a client's backend is sure to come back here between messages, and
	 * so may keep a large pool.  A walsender may never get another message.
	 */
	if (MyBackendType == B_BACKEND)
		aa_pool_expect_releases();
}

/* Call this now and then if aa_pool_has_surplus(). */
void
aa_release_if_unused(void)
{
	TimestampTz now = GetCurrentTimestamp();

	/* The second test is for a clock that was set back. */
	if (now >= state.next_busy_release ||
		TimestampTzPlusMilliseconds(now, BUSY_MS) < state.next_busy_release)
	{
		aa_pool_release_unused();
		state.next_busy_release = TimestampTzPlusMilliseconds(now, BUSY_MS);
	}
}

/*
 * Call this between messages if aa_pool_has_surplus().  Until a statement is
 * over the timer stays off, since a Sync message can run deferred triggers
 * without taking a new timestamp.
 */
void
aa_release_between_messages(bool statement_is_over)
{
	int64 surplus;

	aa_pool_enforce_cap();
	aa_release_if_unused();

	surplus = Max(aa_account.pooled - AA_POOL_IDLE_KEEP, 0);
	state.stuck = Min(state.stuck, surplus);
	if (statement_is_over && surplus - state.stuck >= LEAST_SURPLUS)
		start_timer();
}

/* Call this from aa_events.interrupt. */
void
aa_release_if_idle(void)
{
	if (!state.timer_has_fired)
		return;
	if (state.timer_state == RUNNING)
	{
		set_timer(0);
		release_surplus();
	}
	state.timer_has_fired = false;
}

/*
 * Empties the pool if another process has asked for it.  Call this from
 * aa_events.interrupt.
 */
void
aa_release_if_asked(void)
{
	if (pg_atomic_exchange_u32(&aa_slots.mine->release_request, false) != 0)
		aa_pool_empty();
}

/*
 * Empties the pool of a process that waits on its client's socket.  Call this
 * from the handler of the signal that aa_nudge() sends.  A process whose client
 * has stopped reading comes to no check for interrupts, so no other way reaches
 * it.
 *
 * The pool's code is not reentrant, and so not async-signal-safe.  But the wait
 * event is set only inside the server's wait for the socket, which allocates
 * nothing.  So the signal cannot have interrupted the pool's code.
 */
void
aa_release_answer_nudge(void)
{
	if (aa_is_waiting_for_client())
		aa_pool_empty();
}

static void
trim_malloc(void)
{
	aa_allocators_release_free_pages();
	aa_outside_look();
}

/* Returns every free page, and corrects the account.  Does not throw. */
void
aa_release_all(void)
{
	aa_pool_empty();
	trim_malloc();
	aa_limit_sync();
}

/*
 * Call this before a statement ends, if aa_outside_is_stale().  What a library
 * has freed would otherwise count against the session for good.
 */
void
aa_release_outside(void)
{
	aa_outside_look_at_end();
	state.least_outside = Min(state.least_outside, aa_account.outside);
	if (aa_account.outside > state.least_outside + OUTSIDE_SURPLUS)
	{
		trim_malloc();
		state.least_outside = aa_account.outside;
	}
}
