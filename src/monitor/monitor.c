/*
 * monitor.c
 *	  The background worker that watches the server's memory from outside.
 *
 * A process that grows by asking us is judged then and there.  The monitor is
 * for all growth that no one asks for: that of other programs, that of files on
 * tmpfs, and that of a library which fills what it has reserved.  It has three
 * jobs, each with a pace of its own:
 *
 * While cluster_limit is set, it looks at the container as often as the figure
 * goes stale or files are written to tmpfs, and has shortage.c act on what it
 * finds.
 *
 * While sessions with count_all are at work, it has watch.c read their sizes.
 *
 * Under strict overcommit, it has the pools given back before another program
 * or the postmaster lacks their memory.
 *
 * With no job it sleeps until it is woken.  No process ever waits for it, and
 * all that it keeps to itself can be found out again.  So when it is ended the
 * figures just stay as they are, until the postmaster starts another.
 */
#include "postgres.h"

#include "server/compat.h"

#include "miscadmin.h"
#include "postmaster/bgworker.h"
#include "postmaster/interrupt.h"
#include "storage/ipc.h"
#include "storage/latch.h"

#include "limit/automatic.h"
#include "limit/limit.h"
#include "monitor/clock.h"
#include "monitor/monitor.h"
#include "monitor/shortage.h"
#include "monitor/watch.h"
#include "pool/address_space.h"
#include "server/temp_files.h"

/* The postmaster starts a new monitor this long after one has ended. */
#define RESTART_SECONDS 1

/* Requests for pools are repeated this often, in case one was lost. */
#define RESEND_MS 1000

/*
 * While nothing changes, the time between two looks doubles up to this, however
 * short memory is.
 */
#define QUIET_MS 250

/*
 * After running a job, the monitor does not schedule it again for this many
 * times the processor time that it took.  So a job takes about a tenth of a
 * processor at most, even with many files or a slow /proc.
 */
#define REST_FACTOR 9

static struct
{
	int64 *files; /* the bytes found for each slot */

	/* These are from the last look at the container. */
	int64 total;
	int64 limit;
	int64 pause_ms;

	int64 rested_at; /* when the latest job may run again */
	int64 resend_at; /* when to repeat unanswered requests for pools */
} state;

void
aa_monitor_register(void)
{
	BackgroundWorker worker = {.bgw_name = "aset_alt monitor",
							   .bgw_type = "aset_alt monitor",
							   .bgw_flags =
								   BGWORKER_SHMEM_ACCESS |
								   BGWORKER_BACKEND_DATABASE_CONNECTION,
							   .bgw_start_time = BgWorkerStart_ConsistentState,
							   .bgw_restart_time = RESTART_SECONDS,
							   .bgw_library_name = "aset_alt",
							   .bgw_function_name = "aa_monitor_main"};

	RegisterBackgroundWorker(&worker);
}

static void
add_files(int pid, int64 bytes)
{
	AaSlot *slot = aa_find_slot(pid);

	if (slot != NULL)
		state.files[pg_atomic_read_u32(&slot->leader_number)] += bytes;
}

/*
 * Publishes in each slot the size of its temporary files on tmpfs.  Those of a
 * parallel worker count for its leader.
 */
static void
count_temp_files(void)
{
	pg_atomic_write_u32(&aa_cluster()->files_written, false);
	memset(state.files, 0, aa_slot_count() * sizeof(int64));
	aa_find_temp_files_on_tmpfs(add_files);
	for (int i = 0; i < aa_slot_count(); i++)
	{
		if (aa_read(&aa_slot(i)->files) != state.files[i])
			pg_atomic_write_u64(&aa_slot(i)->files, state.files[i]);
	}
}

/* Takes a look at the container and acts on it.  Returns when to look again. */
static int64
look_at_container(void)
{
	AaLook look;
	bool is_quiet;

	count_temp_files();
	aa_automatic_look(&look);
	aa_automatic_log_changes(&look);
	aa_act_on_shortage(&look);

	is_quiet =
		state.total == aa_cluster_held() && state.limit == look.parts.limit;
	state.total = aa_cluster_held();
	state.limit = look.parts.limit;
	state.pause_ms = is_quiet ? Min(2 * state.pause_ms, QUIET_MS) : 0;
	state.pause_ms = Max(state.pause_ms, look.stale_after_ms);
	return aa_now_ms() + state.pause_ms;
}

/*
 * Under strict overcommit, asks for the pools if little is left to commit.
 * Returns when to look again, or AA_NEVER if overcommit is not strict.
 */
static int64
look_at_commit_limit(void)
{
	bool resend = aa_now_ms() >= state.resend_at;
	int64 left = aa_address_space_ask_for_pools(0, resend);

	if (resend)
		state.resend_at = aa_now_ms() + RESEND_MS;
	pg_atomic_write_u32(&aa_cluster()->watches_commit, left != AA_UNLIMITED);
	return left == AA_UNLIMITED ? AA_NEVER :
								  aa_now_ms() + aa_ms_until_stale(left);
}

/* Runs a job, which tells when it is due again.  Returns that, or later. */
static int64
run_job(int64 (*job)(void))
{
	int64 start_us = aa_read_clock_us(CLOCK_THREAD_CPUTIME_ID);
	int64 due = job();
	int64 used_us = aa_read_clock_us(CLOCK_THREAD_CPUTIME_ID) - start_us;

	state.rested_at = aa_now_ms() + used_us * REST_FACTOR / 1000;
	return Max(due, state.rested_at);
}

void
aa_monitor_main(Datum arg)
{
	MemoryContext scratch;
	int64 next_look = 0;
	int64 earliest_look = 0;
	int64 next_commit_look = 0;

	pqsignal(SIGHUP, SignalHandlerForConfigReload);
	pqsignal(SIGTERM, SignalHandlerForShutdownRequest);
	BackgroundWorkerUnblockSignals();

	/* This connects to no database, but gets us into pg_stat_activity. */
	BackgroundWorkerInitializeConnection(NULL, NULL, 0);
	aa_limit_sync();
	state.files =
		MemoryContextAlloc(TopMemoryContext, aa_slot_count() * sizeof(int64));
	aa_watch_init();
	pg_atomic_write_u32(&aa_cluster()->monitor, aa_proc_number(MyProc));
	scratch = AllocSetContextCreate(TopMemoryContext, "aset_alt monitor",
									ALLOCSET_DEFAULT_SIZES);
	MemoryContextSwitchTo(scratch);

	while (!ShutdownRequestPending)
	{
		int64 wake_at;
		int events;

		CHECK_FOR_INTERRUPTS();
		if (ConfigReloadPending)
		{
			ConfigReloadPending = false;
			ProcessConfigFile(PGC_SIGHUP);
			next_look = 0;
		}

		wake_at = run_job(aa_watch_processes);
		if (pg_atomic_read_u32(&aa_cluster()->files_written) != 0)
			next_look = Min(next_look, earliest_look);
		if (aa_limit_kb[AA_LIMIT_CLUSTER] == 0)
			next_look = AA_NEVER;
		else if (aa_now_ms() >= next_look)
		{
			next_look = run_job(look_at_container);
			earliest_look =
				Max(state.rested_at, aa_now_ms() + aa_ms_until_stale(0));
		}
		if (aa_now_ms() >= next_commit_look)
			next_commit_look = run_job(look_at_commit_limit);
		MemoryContextReset(scratch);

		/*
		 * We report no wait event.  Before 17 it would be that of the
		 * statements which wait for memory, and an alert could not tell us from
		 * them.
		 */
		wake_at = Min(wake_at, Min(next_look, next_commit_look)) - aa_now_ms();
		events =
			WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH,
					  (long) Max(Min(wake_at, PG_INT32_MAX), 0), 0);
		ResetLatch(MyLatch);

		/* A process that finds overcommit to be strict wakes us. */
		if ((events & WL_LATCH_SET) != 0 && next_commit_look == AA_NEVER)
			next_commit_look = 0;
	}

	/* Status 0 would keep the postmaster from starting another monitor. */
	proc_exit(1);
}
