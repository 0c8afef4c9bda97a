/*
 * init.c
 *	  Loading the library, and its shared memory.
 */
#include "postgres.h"

#include "compat.h"

#include "miscadmin.h"
#include "storage/ipc.h"
#include "storage/lwlock.h"
#include "storage/shmem.h"

#include "allocator/admit.h"
#include "allocator/tables.h"
#include "hooks/hooks.h"
#include "hooks/mailbox.h"
#include "hooks/peaks.h"
#include "ledger/shared.h"
#include "pool/pool.h"

PG_MODULE_MAGIC;

extern PGDLLEXPORT void _PG_init(void);

bool aa_preloaded;

static shmem_request_hook_type next_shmem_request;
static shmem_startup_hook_type next_shmem_startup;

static void
request_shared_memory(void)
{
	if (next_shmem_request != NULL)
		next_shmem_request();
	RequestAddinShmemSpace(aa_shared_size());
	aa_mailbox_request();
	aa_peaks_request();
}

static void
attach_shared_memory(void)
{
	if (next_shmem_startup != NULL)
		next_shmem_startup();
	LWLockAcquire(AddinShmemInitLock, LW_EXCLUSIVE);
	aa_shared_attach();
	aa_mailbox_attach();
	aa_peaks_attach();
	LWLockRelease(AddinShmemInitLock);
}

static void
shared_memory_init(void)
{
	next_shmem_request = shmem_request_hook;
	shmem_request_hook = request_shared_memory;
	next_shmem_startup = shmem_startup_hook;
	shmem_startup_hook = attach_shared_memory;
}

void
_PG_init(void)
{
	aa_preloaded = process_shared_preload_libraries_in_progress;
	aa_shared_init();
	aa_tables_install();
	aa_settings_init();

	if (aa_inactive_reason != NULL)
	{
		ereport(
			WARNING,
			(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			 errmsg("aset_alt is not active: %s", aa_inactive_reason),
			 errdetail(
				 "The server's own allocator stays in use. %s, %s and %s are not in force.",
				 aa_limit_names[AA_LIMIT_STATEMENT],
				 aa_limit_names[AA_LIMIT_BACKEND],
				 aa_limit_names[AA_LIMIT_CLUSTER])));
		return;
	}

	aa_pool_init();
	aa_statement_init();
	aa_doorbell_init();
	if (aa_preloaded)
		shared_memory_init();
}

void
aa_require_preload(const char *what)
{
	if (!aa_preloaded)
		ereport(
			ERROR,
			(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			 errmsg("%s needs aset_alt in shared_preload_libraries", what),
			 errhint(
				 "Add aset_alt to shared_preload_libraries in postgresql.conf and restart the server.")));
	aa_require_active();
}
