/*
 * init.c
 *	  Loading the library, and its shared memory.
 */
#include "postgres.h"

#include "server/compat.h"

#include "miscadmin.h"
#include "storage/ipc.h"
#include "storage/lwlock.h"
#include "storage/shmem.h"

#include "account/slots.h"
#include "alloc/table.h"
#include "limit/automatic.h"
#include "limit/cluster.h"
#include "limit/queue.h"
#include "limit/usage.h"
#include "monitor/monitor.h"
#include "outside/files.h"
#include "outside/libc.h"
#include "outside/stop.h"
#include "pool/address_space.h"
#include "pool/pool.h"
#include "relief/release.h"
#include "server/callers.h"
#include "server/sample.h"
#include "session/hooks.h"
#include "session/install.h"
#include "session/mailbox.h"
#include "session/peaks.h"
#include "session/preload.h"
#include "session/settings.h"

PG_MODULE_MAGIC;

extern PGDLLEXPORT void _PG_init(void);

static struct
{
	shmem_request_hook_type shmem_request;
	shmem_startup_hook_type shmem_startup;
} next;

static bool memory_was_requested;

static void
request_shared_memory(void)
{
	if (next.shmem_request != NULL)
		next.shmem_request();
	memory_was_requested = true;
	aa_slots_request();
	aa_mailbox_request();
	aa_peaks_request();
}

static void
attach_shared_memory(void)
{
	/*
	 * A library that was loaded after us may have replaced shmem_request_hook
	 * without calling ours.  plprofiler 4.2.1 does that.
	 */
	if (!memory_was_requested)
		ereport(
			FATAL,
			(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			 errmsg("aset_alt could not request its shared memory"),
			 errdetail(
				 "A library that was loaded after it does not call the previous shmem_request_hook."),
			 errhint("Put aset_alt last in shared_preload_libraries.")));
	if (next.shmem_startup != NULL)
		next.shmem_startup();
	LWLockAcquire(AddinShmemInitLock, LW_EXCLUSIVE);
	aa_slots_attach();
	aa_mailbox_attach();
	aa_peaks_attach();
	LWLockRelease(AddinShmemInitLock);
	aa_automatic_attach();

	/* By now every preloaded library has installed its hooks. */
	aa_interrupt_hide_listings();
}

/* The handler of the signal that aa_nudge() sends. */
static void
handle_nudge(int number)
{
	int saved_errno = errno;

	aa_queue_answer_nudge();
	aa_release_answer_nudge();
	errno = saved_errno;
}

/* Sets up all that needs preloading. */
static void
init_in_postmaster(void)
{
	const char *problem = aa_sample_init(aa_most_sample_bytes);

	if (problem != NULL)
		ereport(WARNING,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("aset_alt cannot bound autovacuum's samples: %s",
						problem)));
	if ((problem = aa_files_watch()) != NULL)
		ereport(WARNING,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("aset_alt cannot follow pwrite(): %s", problem)));
	aa_stop_init();
	aa_nudge_init(handle_nudge);
	aa_monitor_register();

	next.shmem_request = shmem_request_hook;
	shmem_request_hook = request_shared_memory;
	next.shmem_startup = shmem_startup_hook;
	shmem_startup_hook = attach_shared_memory;
}

void
_PG_init(void)
{
	aa_preloaded = process_shared_preload_libraries_in_progress;
	aa_slots_init();
	aa_callers_init();
	aa_install();
	aa_settings_init();

	if (aa_tables.inactive_reason != NULL)
	{
		ereport(
			WARNING,
			(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			 errmsg("aset_alt is not active: %s", aa_tables.inactive_reason),
			 errdetail(
				 "The server's own allocator stays in use. %s are not in force.",
				 aa_limits_not_in_force())));
		return;
	}

	/*
	 * Under a cap on address space, the pool needs the wrappers of malloc().
	 * If they cannot be installed, it merely keeps nothing, so that is not
	 * reported.
	 */
	if (aa_address_space_is_capped())
		(void) aa_libc_watch_malloc();
	aa_pool_init();
	aa_hooks_init();
	if (aa_preloaded)
		init_in_postmaster();
	else
		aa_interrupt_hide_listings();
}
