/*
 * allocators.h
 *	  Deals with the libraries that replace malloc().
 */
#ifndef AA_ALLOCATORS_H
#define AA_ALLOCATORS_H

#include "mcxt_shim.h"

extern void aa_allocators_init(void);
extern void aa_allocators_release_free_pages(void);

/* Returns NULL, or why some calls will not be seen. */
extern const char *aa_allocators_watch(void);

#endif /* AA_ALLOCATORS_H */
