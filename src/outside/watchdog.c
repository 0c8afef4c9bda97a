/*
 * watchdog.c
 *	  Notices a cancel or termination request that is not being served.
 *
 * After a refusal a library may wait for ever, as for a thread that has died of
 * its NULL.  It then comes neither to a check for interrupts nor to a wrapper
 * of ours.  So from the first refusal of a library in a session on, our handler
 * runs before the server's for SIGINT and SIGTERM.  While the watchdog is on,
 * either signal starts a timer, which fires every AA_STUCK_AFTER_MS for as long
 * as the request stays pending.  A statement that no one tries to end gets no
 * signal from here.
 */
#include "postgres.h"

#include <signal.h>

#include "miscadmin.h"
#include "port/atomics.h"

#include "outside/watchdog.h"
#include "server/timer.h"

static struct
{
	pg_atomic_uint32 is_initialized;
	void (*on_unserved)(void);
	timer_t timer;
	bool has_timer;
	struct sigaction servers_sigint;
	struct sigaction servers_sigterm;
	volatile sig_atomic_t is_on;
	volatile sig_atomic_t timer_runs;
} state;

/*
 * Handles the timer's signal, in the main thread.  It stops the timer if the
 * request has been served, which is async-signal-safe.  Otherwise it calls
 * on_unserved, which need not be: library.c's function may raise a FATAL and
 * never return, and the head of that file says why that is accepted.
 */
static void
handle_timer(int number)
{
	int saved_errno = errno;

	if (state.is_on && (QueryCancelPending || ProcDiePending))
		state.on_unserved();
	else
	{
		aa_set_timer(state.timer, 0);
		state.timer_runs = false;
	}
	errno = saved_errno;
}

static void
start_timer(void)
{
	if (state.is_on && state.has_timer && !state.timer_runs)
	{
		state.timer_runs = true;
		aa_set_timer(state.timer, AA_STUCK_AFTER_MS);
	}
}

/*
 * Handles SIGINT and SIGTERM.  It only starts the timer, which is
 * async-signal-safe, and then calls the server's handler.
 */
static void
handle_request(int number, siginfo_t *info, void *context)
{
	const struct sigaction *servers =
		number == SIGINT ? &state.servers_sigint : &state.servers_sigterm;
	int saved_errno = errno;

	start_timer();
	errno = saved_errno;
	if ((servers->sa_flags & SA_SIGINFO) != 0)
		servers->sa_sigaction(number, info, context);
	else
		servers->sa_handler(number);
}

/*
 * Installs handle_request() for a signal, and saves the server's action in
 * *servers.  A signal that the server does not handle is left alone.
 */
static void
stand_in_front(int number, struct sigaction *servers)
{
	struct sigaction ours;

	if (sigaction(number, NULL, servers) != 0 ||
		servers->sa_handler == SIG_DFL || servers->sa_handler == SIG_IGN)
		return;
	ours = *servers;
	ours.sa_sigaction = handle_request;
	ours.sa_flags |= SA_SIGINFO;
	(void) sigaction(number, &ours, NULL);
}

/*
 * Sets the watchdog up, but does not switch it on.  "on_unserved" will be
 * called again and again while a request stays unserved, from a signal handler
 * in the main thread.
 *
 * Only the first call does anything.  Any thread may make it, but with no lock
 * held, since making the timer may call malloc().
 */
void
aa_watchdog_init(void (*on_unserved)(void))
{
	if (pg_atomic_exchange_u32(&state.is_initialized, true) != 0)
		return;
	state.on_unserved = on_unserved;
	state.has_timer = aa_make_timer(&state.timer, handle_timer);
	stand_in_front(SIGINT, &state.servers_sigint);
	stand_in_front(SIGTERM, &state.servers_sigterm);
}

void
aa_watchdog_switch(bool on)
{
	state.is_on = on;

	/* A cancel or termination may have come before the watchdog was on. */
	if (QueryCancelPending || ProcDiePending)
		start_timer();
}
