/*
 * pool.h
 *	  Gets blocks from the system, keeps them for reuse, gives them back.
 *
 * No function here raises an error; failure is a NULL result.
 */
#ifndef AA_POOL_H
#define AA_POOL_H

#include "mcxt_shim.h"

/* What an idle process keeps, in bytes. */
#define AA_POOL_IDLE_KEEP ((int64) 1024 * 1024)

/* The settings. */
extern AA_HIDDEN int aa_pool_size_kb;
extern AA_HIDDEN bool aa_huge_pages;

extern void aa_pool_init(void);
extern void *aa_pool_get(Size size);
extern void aa_pool_put(void *block);
extern void *aa_pool_resize(void *block, Size used, Size size);

extern void aa_pool_enforce_cap(void);
extern void aa_pool_empty(void);
extern const char *aa_pool_verify(void);

/*
 * Only a process that promises to call aa_pool_decay() may keep much.  Its
 * callback runs when the pool first exceeds AA_POOL_IDLE_KEEP after each
 * aa_pool_on_surplus().
 */
extern void aa_pool_on_surplus(void (*callback)(void));
extern bool aa_pool_decay(bool idle);

#endif /* AA_POOL_H */
