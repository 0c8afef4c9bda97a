/*
 * timer.c
 *	  Timers that signal the main thread, apart from the server's timeouts.
 *
 * The server's timeouts send their signal even after they have been cancelled,
 * and cannot be set from a signal handler.  Each timer here has a real-time
 * signal of its own.  Nothing here allocates in a context or throws.
 */
#include "postgres.h"

#include <signal.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "miscadmin.h"

#include "server/timer.h"

/* Libraries that want a real-time signal mostly take one from either end. */
#define FIRST_SIGNAL (SIGRTMIN + 8)
#define LAST_SIGNAL (SIGRTMAX - 8)

/*
 * Installs the handler for a real-time signal that no one else handles.
 * Returns the signal's number, or 0 if none is free.
 */
int
aa_take_signal(void (*handler)(int))
{
	for (int number = FIRST_SIGNAL; number <= LAST_SIGNAL; number++)
	{
		struct sigaction action;

		if (sigaction(number, NULL, &action) != 0 ||
			action.sa_handler != SIG_DFL)
			continue;
		action.sa_handler = handler;
		action.sa_flags = SA_RESTART;
		sigemptyset(&action.sa_mask);
		return sigaction(number, &action, NULL) == 0 ? number : 0;
	}
	return 0;
}

/*
 * Sends a signal from aa_take_signal() to the main thread of a process, since a
 * library's thread must not get it.  Does nothing if the pid or the number is
 * 0.
 */
void
aa_signal_main_thread(int pid, int number)
{
	if (pid != 0 && number != 0)
		(void) syscall(SYS_tgkill, pid, pid, number);
}

/*
 * Makes a timer, as yet stopped, whose handler will run in the main thread.
 * Returns false if no signal or no timer can be had.
 */
bool
aa_make_timer(timer_t *timer, void (*handler)(int))
{
	struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID,
							 .sigev_signo = aa_take_signal(handler),
							 ._sigev_un._tid = MyProcPid};

	return event.sigev_signo != 0 &&
		   timer_create(CLOCK_MONOTONIC, &event, timer) == 0;
}

/*
 * Makes a timer fire with this period, or with 0 stops it.  Safe in a signal
 * handler.
 */
void
aa_set_timer(timer_t timer, long ms)
{
	struct timespec period = {.tv_sec = ms / 1000,
							  .tv_nsec = ms % 1000 * 1000000};

	(void) timer_settime(timer, 0, &(struct itimerspec){period, period}, NULL);
}
