/*
 * files.h
 *	  Stops a temporary file on tmpfs before it fills the container.
 */
#ifndef AA_FILES_H
#define AA_FILES_H

#include "mcxt_shim.h"

/* Returns NULL, or why writes will not be seen. */
extern const char *aa_files_watch(void);

#endif /* AA_FILES_H */
