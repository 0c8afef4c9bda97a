/*
 * stop.h
 *	  Stops a process that grows without asking, when the monitor says so.
 */
#ifndef AA_STOP_H
#define AA_STOP_H

#include "account/slots.h"

extern void aa_stop_init(void);
extern void aa_stop_at_check(void);

/* These two are for the monitor. */
extern void aa_stop_alert(int pid);
extern void aa_stop_doom(AaSlot *slot, int pid);

#endif /* AA_STOP_H */
