/*
 * kernel.h
 *	  What the kernel says of a process's memory.  Sizes are in bytes.
 */
#ifndef AA_KERNEL_H
#define AA_KERNEL_H

#include "mcxt_shim.h"

typedef struct AaProcessMemory
{
	int64 resident;		 /* private memory in use: RssAnon */
	int64 mapped;		 /* private memory, whether touched or not */
	int64 address_space; /* all of its mappings: VmSize */
} AaProcessMemory;

extern bool aa_is_main_thread(void);
extern bool aa_read_small_file(const char *path, char *buffer, Size size);
extern int64 aa_read_resident_shmem(int pid);
extern bool aa_read_process_memory(int pid, AaProcessMemory *memory);

#endif /* AA_KERNEL_H */
