/*
 * watchdog.h
 *	  Notices a cancel or termination request that is not being served.
 */
#ifndef AA_WATCHDOG_H
#define AA_WATCHDOG_H

#include "mcxt_shim.h"

/*
 * A library may seem stuck for this long before it loses its session.  That
 * gives a slow one time to reach its own error, and still ends the session soon
 * after a cancel request or a timeout.
 */
#define AA_STUCK_AFTER_MS 2000

extern void aa_watchdog_init(void (*on_unserved)(void));
extern void aa_watchdog_switch(bool on);

#endif /* AA_WATCHDOG_H */
