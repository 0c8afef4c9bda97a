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

typedef struct AaBound
{
	AaBoundKind kind;
	int64 size;

	/* A group's size is from this file, in a prefix of AaBounds' folder. */
	const char *file;
	int folder_length;

	/*
	 * What the kernel cannot reclaim, whoever has it.  These are 0 unless the
	 * bound is measured.
	 */
	bool is_measured;
	int64 anonymous; /* for AA_BOUND_COMMIT, all that is committed */
	int64 shmem;	 /* shared memory, and files on tmpfs */
	int64 kernel;	 /* page tables, stacks, sockets and slabs */
	int64 huge;		 /* huge pages, if they are charged */
	bool charges_huge_pages;

	int64 free_swap;
} AaBound;

/* The machine, CommitLimit, and more nested groups than anyone has. */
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
