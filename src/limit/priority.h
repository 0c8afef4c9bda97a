/*
 * priority.h
 *	  How statements of other priorities bear on a statement's room.
 *
 * Nothing here allocates or throws.
 */
#ifndef AA_PRIORITY_H
#define AA_PRIORITY_H

#include "limit/decide.h"

extern void aa_priority_note_growth(const AaUsage *usage, AaLimit which);
extern void aa_priority_add_facts(AaUsage *usage, AaLimit which);

#endif /* AA_PRIORITY_H */
