/*
 * watch.h
 *	  Finds the memory that processes have taken without asking.
 */
#ifndef AA_WATCH_H
#define AA_WATCH_H

#include "mcxt_shim.h"

extern void aa_watch_init(void);
extern int64 aa_watch_processes(void);

#endif /* AA_WATCH_H */
