/*
 * review.h
 *	  Takes stock of a statement's consumers, and sets their allowances.
 */
#ifndef AA_REVIEW_H
#define AA_REVIEW_H

#include "mcxt_shim.h"

/* These neither allocate nor throw. */
extern void aa_review_follow_growth(void);
extern void aa_review_soon(void);
extern void aa_review_forget_statement(void);
extern bool aa_review_has_held_back(void);

/* Call these at a check for interrupts, or in a hook. */
extern void aa_review(void);
extern void aa_review_if_due(void);
extern bool aa_review_if_changed(void);

#endif /* AA_REVIEW_H */
