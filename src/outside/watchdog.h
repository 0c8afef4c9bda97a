/*
 * watchdog.h
 *	  Notices a cancel or termination request that is not being served.
 */
#ifndef AA_WATCHDOG_H
#define AA_WATCHDOG_H

#include "mcxt_shim.h"

/* How long a refused library may seem stuck before it loses its session. */
#define AA_STUCK_AFTER_MS 2000

extern void aa_watchdog_init(void (*on_unserved)(void));
extern void aa_watchdog_switch(bool on);

#endif /* AA_WATCHDOG_H */
