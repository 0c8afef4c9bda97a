/*
 * container.h
 *	  How much of a container or machine is left for the server's processes.
 *
 * All sizes are in bytes.
 */
#ifndef AA_CONTAINER_H
#define AA_CONTAINER_H

#include "account/machine.h"

/* What we know of the server's own memory. */
typedef struct AaServerMemory
{
	int64 shared; /* fixed shared memory */
	int64 shared_touched;
	int64 shared_page_size;
	bool has_huge_pages;
	int processes; /* that the server may have */

	int64 held;		/* the total that cluster_limit bounds */
	int64 resident; /* the pages that the kernel has provided for "held" */
	int64 pooled;	/* in pools, in addition to "held" */
	int64 kept;		/* the part of the pools that cluster_limit counts too */
	int64 segments; /* the part of "held" that is shared memory */
	int64 files;	/* the processes' temporary files on tmpfs */
} AaServerMemory;

typedef struct AaAutomaticLimit
{
	/* These add up to the bound's size, unless that is too small. */
	int64 limit;
	int64 shared;
	int64 kernel;
	int64 tmpfs;
	int64 other;
	int64 reserve;

	bool is_too_small; /* does shared memory alone leave too little? */

	/* At this total the container is nearly full, and the OOM killer near. */
	int64 full_at;
} AaAutomaticLimit;

extern AaAutomaticLimit aa_automatic_limit(const AaBound *bound,
										   const AaServerMemory *server);

#endif /* AA_CONTAINER_H */
