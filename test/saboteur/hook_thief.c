/*
 * hook_thief.c
 *	  A library that takes shmem_request_hook, and does not call the one before.
 */
#include "postgres.h"

#include "fmgr.h"
#include "miscadmin.h"

PG_MODULE_MAGIC;

extern PGDLLEXPORT void _PG_init(void);

void
_PG_init(void)
{
	shmem_request_hook = NULL;
}
