/*
 * unseen.h
 *	  Counts the contexts that have never been used.
 */
#ifndef AA_UNSEEN_H
#define AA_UNSEEN_H

#include "account/largest.h"

extern int64 aa_take_on_if_unseen(MemoryContext context);
extern void aa_count_unseen(void);
extern void aa_count_unseen_if_due(void);
extern void aa_unseen_begin_statement(AaLargest *near_peak);

#endif /* AA_UNSEEN_H */
