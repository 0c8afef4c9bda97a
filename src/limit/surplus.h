/*
 * surplus.h
 *	  What caches and pools may keep.  All sizes are in bytes.
 */
#ifndef AA_SURPLUS_H
#define AA_SURPLUS_H

#include "limit/decide.h"

extern int64 aa_surplus(AaLimit which, int64 limit, int64 held);
extern int64 aa_uncounted_pool(const AaUsage *usage, AaLimit which,
							   int64 others_uncounted);
extern int64 aa_counted_pool(const AaUsage *usage, AaLimit which);

#endif /* AA_SURPLUS_H */
