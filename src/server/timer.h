/*
 * timer.h
 *	  Timers that signal the main thread, apart from the server's timeouts.
 */
#ifndef AA_TIMER_H
#define AA_TIMER_H

#include <time.h>

#include "mcxt_shim.h"

extern int aa_take_signal(void (*handler)(int));
extern void aa_signal_main_thread(int pid, int number);
extern bool aa_make_timer(timer_t *timer, void (*handler)(int));
extern void aa_set_timer(timer_t timer, long ms);

#endif /* AA_TIMER_H */
