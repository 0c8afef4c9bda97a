/*
 * reserve.c
 *	  A library that reserves memory and fills it without asking anyone, and a
 *	  background worker that grows.
 */
#include "postgres.h"

#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "fmgr.h"
#include "miscadmin.h"
#include "postmaster/bgworker.h"
#include "storage/latch.h"
#include "utils/builtins.h"
#include "utils/wait_event.h"

PG_FUNCTION_INFO_V1(client_reserve);
PG_FUNCTION_INFO_V1(client_start_worker);

extern __attribute__((visibility("default"))) void client_worker(Datum arg);

#define MB ((Size) 1024 * 1024)

/* At this pace a test does not depend on how soon the monitor is scheduled. */
#define PAUSE_PER_MB_US 4000

static struct
{
	char *area; /* or NULL, if the file is written */
	int file;
	Size size;
	Size used;
	bool checks;
	bool is_filling;
} job;

static void
reserve(const char *way)
{
	/* The headers of an old glibc do not have it. */
	int (*make_memfd)(const char *, unsigned) =
		dlsym(RTLD_DEFAULT, "memfd_create");
	int protection = PROT_READ | PROT_WRITE;
	int flags = MAP_PRIVATE | MAP_ANONYMOUS;

	job.file = -1;
	job.area = NULL;
	if (strstr(way, "memfd") != NULL)
		job.file = make_memfd("client", 0);
	if (strcmp(way, "written memfd") == 0)
		return;

	if (job.file >= 0 && ftruncate(job.file, (off_t) job.size) == 0)
		flags = MAP_SHARED;
	else if (strcmp(way, "shared") == 0)
		flags = MAP_SHARED | MAP_ANONYMOUS;
	else if (strcmp(way, "noreserve") == 0)
		flags |= MAP_NORESERVE;
	else if (strcmp(way, "mprotect") == 0)
		protection = PROT_NONE;

	if (strcmp(way, "system call") == 0)
		job.area = (char *) syscall(SYS_mmap, NULL, job.size, protection, flags,
									-1, 0);
	else
		job.area = mmap(NULL, job.size, protection, flags, job.file, 0);
	if (job.area == MAP_FAILED ||
		mprotect(job.area, job.size, PROT_READ | PROT_WRITE) != 0)
		elog(ERROR, "could not reserve: %m");
	if (strcmp(way, "closed memfd") == 0)
	{
		close(job.file);
		job.file = -1;
	}
}

static void *
fill(void *arg)
{
	static char zeros[MB];

	job.is_filling = true;
	for (Size at = 0; at < job.used; at += MB)
	{
		if (job.area != NULL)
			memset(job.area + at, 1, MB);
		else if (write(job.file, zeros, MB) < 0)
			break;
		usleep(PAUSE_PER_MB_US);
		if (job.checks)
			CHECK_FOR_INTERRUPTS();
	}
	return NULL;
}

/* Like PL/Python's callback, this cannot run in the middle of the work. */
static void
enter_again(void *arg)
{
	if (job.is_filling)
		elog(PANIC, "the library was entered again");
}

static void
release(void)
{
	job.is_filling = false;
	if (job.area != NULL)
		munmap(job.area, job.size);
	if (job.file >= 0)
		close(job.file);
}

/* As is usual, the thread blocks all signals. */
static pthread_t
fill_in_thread(void)
{
	pthread_t thread;
	sigset_t all;
	sigset_t before;

	sigfillset(&all);
	pthread_sigmask(SIG_BLOCK, &all, &before);
	if (pthread_create(&thread, NULL, fill, NULL) != 0)
		elog(FATAL, "could not start a thread");
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	return thread;
}

/* Reserves so many megabytes, and touches so many of them. */
Datum
client_reserve(PG_FUNCTION_ARGS)
{
	char *place = text_to_cstring(PG_GETARG_TEXT_PP(3));
	MemoryContextCallback *callback = palloc0(sizeof(MemoryContextCallback));

	callback->func = enter_again;
	if (strcmp(place, "query") == 0)
		MemoryContextRegisterResetCallback(CurrentMemoryContext, callback);
	job.size = PG_GETARG_INT32(0) * MB;
	job.used = PG_GETARG_INT32(1) * MB;
	job.checks = strcmp(place, "with checks") == 0;
	reserve(text_to_cstring(PG_GETARG_TEXT_PP(2)));
	if (strcmp(place, "background") == 0)
	{
		(void) fill_in_thread();
		PG_RETURN_VOID();
	}

	PG_TRY();
	{
		if (strcmp(place, "thread") == 0)
			pthread_join(fill_in_thread(), NULL);
		else
			fill(NULL);
	}
	PG_CATCH();
	{
		release();
		PG_RE_THROW();
	}
	PG_END_TRY();
	if (strcmp(place, "kept") != 0)
		release();
	PG_RETURN_VOID();
}

/* Grows by so many megabytes, says so, and holds them until it is ended. */
void
client_worker(Datum arg)
{
	BackgroundWorkerUnblockSignals();
	for (int i = 0; i < DatumGetInt32(arg); i++)
	{
		memset(palloc(MB), 1, MB);
		CHECK_FOR_INTERRUPTS();
	}
	elog(LOG, "the worker has its memory");
	for (;;)
	{
		(void) WaitLatch(MyLatch, WL_LATCH_SET | WL_EXIT_ON_PM_DEATH, -1,
						 PG_WAIT_EXTENSION);
		ResetLatch(MyLatch);
		CHECK_FOR_INTERRUPTS();
	}
}

/* Returns the worker's pid, or 0 if it has gone already. */
Datum
client_start_worker(PG_FUNCTION_ARGS)
{
	BackgroundWorker worker = {.bgw_name = "hungry worker",
							   .bgw_type = "hungry worker",
							   .bgw_flags = BGWORKER_SHMEM_ACCESS,
							   .bgw_start_time = BgWorkerStart_ConsistentState,
							   .bgw_restart_time = BGW_NEVER_RESTART,
							   .bgw_library_name = "aset_alt_client",
							   .bgw_function_name = "client_worker",
							   .bgw_main_arg = PG_GETARG_DATUM(0),
							   .bgw_notify_pid = MyProcPid};
	BackgroundWorkerHandle *handle;
	pid_t pid = 0;

	if (!RegisterDynamicBackgroundWorker(&worker, &handle))
		elog(ERROR, "could not start a worker");
	(void) WaitForBackgroundWorkerStartup(handle, &pid);
	PG_RETURN_INT32(pid);
}
