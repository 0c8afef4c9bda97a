/*
 * askers.h
 *	  Finds out which library the memory outside contexts is for.
 *
 * Any thread may call this, inside a wrapper of malloc() or its kin.
 */
#ifndef AA_ASKERS_H
#define AA_ASKERS_H

#include "mcxt_shim.h"

extern void aa_askers_note_growth(int64 bytes);

#endif /* AA_ASKERS_H */
