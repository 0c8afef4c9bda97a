/*
 * mappings.h
 *	  Follows the mappings that the server and its libraries make.
 */
#ifndef AA_MAPPINGS_H
#define AA_MAPPINGS_H

#include "mcxt_shim.h"

/* Returns NULL, or why some will not be seen. */
extern const char *aa_mappings_watch(void);

#endif /* AA_MAPPINGS_H */
