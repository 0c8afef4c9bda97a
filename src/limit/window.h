/*
 * window.h
 *	  Publishes this process's count, and works out how far it may move unasked.
 */
#ifndef AA_WINDOW_H
#define AA_WINDOW_H

#include "account/account.h"

/*
 * What has happened since the statement was last within all limits.  limit.c
 * fills this in, and aa_limit_sync() clears it when there is room again.
 */
typedef struct AaOverdraft
{
	bool is_overdrawn;
	int64 held_before; /* the count at which the overdraft began */
	int64 waited_us;   /* for others to end or shed, and not for its turn */
} AaOverdraft;

extern AA_HIDDEN AaOverdraft aa_overdraft;

extern void aa_limit_sync(void);
extern void aa_limit_sync_between_statements(void);
extern Size aa_limit_fit_block(Size wanted, Size least);

/* Stops counting bytes that a context has given up. */
static inline void
aa_uncount(Size bytes)
{
	if (unlikely(aa_account_subtract((int64) bytes)))
		aa_limit_sync();
}

#endif /* AA_WINDOW_H */
