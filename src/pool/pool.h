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

/* The setting aset_alt.pool_size. */
extern AA_HIDDEN int aa_pool_size_kb;

extern void aa_pool_init(void);
extern void *aa_pool_get(Size size);
extern void aa_pool_prepare(void *block, Size size);
extern void aa_pool_put(void *block);
extern void *aa_pool_resize(void *block, Size used, Size size);

extern void aa_pool_enforce_cap(void);
extern void aa_pool_make_room(Size size);
extern void aa_pool_empty(void);
extern const char *aa_pool_verify(void);
extern bool aa_pool_is_capped(void);
extern bool aa_pool_lacks_space(void);

extern void aa_pool_expect_releases(void);
extern void aa_pool_release_surplus(void);
extern void aa_pool_release_unused(void);

#endif /* AA_POOL_H */
