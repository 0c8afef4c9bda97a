/*
 * held_cursors.h
 *	  Moves the rows of held cursors from memory to temporary files.
 */
#ifndef AA_HELD_CURSORS_H
#define AA_HELD_CURSORS_H

#include "mcxt_shim.h"

extern void aa_spill_held_cursors(bool (*is_enough)(void));

#endif /* AA_HELD_CURSORS_H */
