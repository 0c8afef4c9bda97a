/*
 * monitor.h
 *	  The background worker that watches the server's memory from outside.
 */
#ifndef AA_MONITOR_H
#define AA_MONITOR_H

#include "mcxt_shim.h"

extern void aa_monitor_register(void);

/* The postmaster looks this up by its name. */
extern AA_EXPORT void aa_monitor_main(Datum arg);

#endif /* AA_MONITOR_H */
