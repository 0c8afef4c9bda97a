/*
 * preload.h
 *	  Whether the library came from shared_preload_libraries.
 */
#ifndef AA_PRELOAD_H
#define AA_PRELOAD_H

#include "mcxt_shim.h"

extern AA_HIDDEN bool aa_preloaded;

extern void aa_hint_to_preload(void);
extern void aa_require_preload(const char *what);
extern char *aa_limits_not_in_force(void);

#endif /* AA_PRELOAD_H */
