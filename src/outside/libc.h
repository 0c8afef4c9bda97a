/*
 * libc.h
 *	  Puts the C library's ways of getting memory under the limits.
 */
#ifndef AA_LIBC_H
#define AA_LIBC_H

#include "limit/decide.h"
#include "outside/count.h"

extern bool aa_libc_ask(AaRequester requester, int64 bytes, void *caller);
extern void aa_libc_make_room(Size bytes, void *caller);
extern void aa_libc_init(void);

/* Returns NULL, or why some calls will not be seen. */
extern const char *aa_libc_watch_malloc(void);

/*
 * May "caller" have this much more?  Most requests only use up the budget.  If
 * threads lose some of each other's updates, a look comes a little later.
 */
static inline bool
aa_libc_admit(Size bytes, void *caller)
{
	int64 request = (int64) Min(bytes, (Size) AA_UNLIMITED);
	int64 left = aa_outside.budget - request;

	if (unlikely(left < 0))
		return aa_libc_ask(AA_FOR_LIBRARY, request, caller);
	aa_outside.budget = left;
	return true;
}

#endif /* AA_LIBC_H */
