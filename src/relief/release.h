/*
 * release.h
 *	  Tells the pool and the C library when to give free memory back.
 */
#ifndef AA_RELEASE_H
#define AA_RELEASE_H

#include "account/account.h"
#include "pool/pool.h"

extern void aa_release_init_backend(void);
extern void aa_release_between_messages(bool statement_is_over);
extern void aa_release_if_idle(void);
extern void aa_release_if_asked(void);
extern void aa_release_answer_nudge(void);
extern void aa_release_if_unused(void);
extern void aa_release_all(void);
extern void aa_release_outside(void);

static inline bool
aa_pool_has_surplus(void)
{
	return aa_account.pooled > AA_POOL_IDLE_KEEP;
}

#endif /* AA_RELEASE_H */
