/*
 * machine.h
 *	  What bounds the server's memory, and how much of that is in use.
 *
 * All sizes are in bytes.
 */
#ifndef AA_MACHINE_H
#define AA_MACHINE_H

#include "mcxt_shim.h"

typedef enum AaBoundKind
{
	AA_BOUND_MACHINE,
	AA_BOUND_GROUP,
	AA_BOUND_COMMIT /* CommitLimit, under strict overcommit */
} AaBoundKind;

/* One thing that bounds the server's memory, with its size and its use. */
typedef struct AaBound
{
	AaBoundKind kind;
	int64 size;

	/*
	 * For a control group, "size" was read from this file.  The file's folder
	 * is the first folder_length bytes of AaBounds.folder.
	 */
	const char *file;
	int folder_length;

	/*
	 * These tell how much of the size is in use by any program and cannot be
	 * reclaimed.  They are 0 unless is_measured is set.
	 */
	bool is_measured;
	int64 anonymous; /* for AA_BOUND_COMMIT, all that is committed */
	int64 shmem;	 /* shared memory, and files on tmpfs */
	int64 kernel;	 /* page tables, stacks, sockets and slabs */
	int64 huge;		 /* huge pages, if they are charged */
	bool charges_huge_pages;

	int64 free_swap;
} AaBound;

/* This is enough for the machine, CommitLimit and ten nested control groups. */
#define AA_MAX_BOUNDS 12

typedef struct AaBounds
{
	int count;
	AaBound all[AA_MAX_BOUNDS];
	char folder[MAXPGPATH]; /* of the innermost group */

	/* A file that should have been there and readable, or else empty. */
	char bad_file[MAXPGPATH];
	int bad_errno; /* 0 if its contents were at fault */
} AaBounds;

extern bool aa_overcommit_is_strict(void);
extern int64 aa_free_to_commit(void);
extern void aa_find_bounds(const char *cgroup_path, AaBounds *bounds);

typedef struct AaMapping
{
	char *start;
	int64 size;
	int64 page_size;
} AaMapping;

extern bool aa_find_mapping(const void *address, AaMapping *mapping);
extern int64 aa_touched_part(const AaMapping *mapping);

#endif /* AA_MACHINE_H */
