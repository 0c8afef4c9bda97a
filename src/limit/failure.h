/*
 * failure.h
 *	  Makes an allocation fail with an error of our own wording.
 */
#ifndef AA_FAILURE_H
#define AA_FAILURE_H

#include "mcxt_shim.h"

/* Calls errmsg() and its kin for an error that is being raised. */
typedef void (*AaDescribeFn)(void);

extern void *aa_fail_with(AaDescribeFn describe, int flags);
extern void aa_raise_failure(void);
extern void aa_forget_failure(void);
extern bool aa_is_rewording(void);
extern void aa_watch_errors(void);
extern void aa_stop_watching_errors(void);
extern void aa_reword_all_errors(AaDescribeFn describe);
extern AaDescribeFn aa_wording_of_all_errors(void);
extern void aa_reword_if_asked(void);

#endif /* AA_FAILURE_H */
