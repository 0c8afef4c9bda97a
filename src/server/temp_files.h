/*
 * temp_files.h
 *	  Finds the temporary files that are in memory, and whose they are.
 */
#ifndef AA_TEMP_FILES_H
#define AA_TEMP_FILES_H

#include "nodes/pg_list.h"

#include "mcxt_shim.h"

typedef void (*AaFileFn)(int pid, int64 bytes);

extern bool aa_file_is_on_tmpfs(int file);
extern List *aa_temp_folders_on_tmpfs(void);
extern void aa_find_temp_files_on_tmpfs(AaFileFn found);

#endif /* AA_TEMP_FILES_H */
