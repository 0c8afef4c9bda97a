/*
 * shortage.c
 *	  What the monitor does when the server's room has shrunk.
 *
 * Processes notice a lower limit only when they grow.  So the monitor takes the
 * steps that a growing one would take, and has a last one of its own.
 *
 * Past an automatic cluster_limit, it asks sessions to shed.  More than 5% past
 * it, it also asks the largest statement of the lowest priority to end.
 *
 * When the container is nearly full (see limit/container.c), it takes both
 * steps under any cluster_limit.  The largest statement then ends whatever its
 * priority, and may be a service's.
 *
 * If the container stays full and the same process stays the largest, no error
 * has helped: the session is idle, or blocked on its client, or in a library.
 * Then the session is ended, which costs less than the OOM killer's restart of
 * the whole server.  This last step is taken only where the container's use is
 * measured.
 */
#include "postgres.h"

#include <signal.h>

#include "limit/cluster.h"
#include "limit/usage.h"
#include "limit/victims.h"
#include "monitor/clock.h"
#include "monitor/shortage.h"
#include "outside/stop.h"

/*
 * The largest process in a full container has this long to end its statement
 * before it is told to end its session.  After as long again, it gets SIGTERM.
 */
#define PATIENCE_MS 2000

/* Who has been the largest in a full container, and since when. */
static struct
{
	int pid; /* 0 while the container is not full */
	int64 since;
} culprit;

/*
 * Asks the largest statement of the lowest priority to end, if it is not small
 * and the total is more than 5% past cluster_limit.  It is chosen as if a
 * statement of the highest priority wanted the memory.
 */
static void
end_statement_at_limit(void)
{
	AaOtherStatement victim;
	AaVictims victims;
	AaUsage usage;

	aa_usage_of_slot(aa_slots.mine, &usage);
	if (usage.limit[AA_LIMIT_CLUSTER] == AA_UNLIMITED)
		return;
	usage.priority = AA_PRIORITY_HIGH;
	usage.is_squeezed = false;
	victims =
		aa_find_victims(&(AaAsker){.usage = &usage, .which = AA_LIMIT_CLUSTER});
	victim = victims.lower_bytes > 0 ? victims.lowest : victims.largest;
	if (victim.bytes < AA_SMALL_STATEMENT)
		return;
	aa_usage_of_slot(victim.slot, &usage);
	if (usage.limit[AA_LIMIT_CLUSTER] != AA_UNLIMITED &&
		aa_is_far_over(&usage, AA_LIMIT_CLUSTER, 0))
		aa_ask_to_end(&victim, AA_LIMIT_CLUSTER, true);
}

static void
end_statement(bool is_full)
{
	AaOtherStatement largest = aa_find_largest_statement();

	if (is_full && largest.bytes >= Max(aa_read(&aa_cluster()->least_culprit),
										AA_SMALL_STATEMENT))
		aa_ask_to_end(&largest, AA_LIMIT_CLUSTER, true);
	else if (aa_limit_kb[AA_LIMIT_CLUSTER] == AA_AUTOMATIC)
		end_statement_at_limit();
}

/*
 * Returns the slot of the process that holds the most, even if it is idle.
 * Returns NULL if none that can be ended has least_culprit bytes.
 */
static AaSlot *
find_largest_process(void)
{
	int64 most = aa_read(&aa_cluster()->least_culprit);
	AaSlot *largest = NULL;

	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);
		int64 bytes = aa_read(&slot->held) + aa_read(&slot->unseen) +
					  aa_read(&slot->files) + aa_read(&slot->worker_growth) -
					  aa_read(&slot->vacuum_bytes);

		if (bytes >= most && pg_atomic_read_u32(&slot->pid) != 0 &&
			slot != aa_slots.mine && aa_slot_leader(slot) == slot &&
			aa_slot_class(slot) != AA_PROCESS_EXEMPT)
		{
			most = bytes;
			largest = slot;
		}
	}
	return largest;
}

/*
 * Takes the next step against the largest process in a full container.  Call
 * this after each look, with NULL if there is no such process.
 */
static void
end_largest_session(AaSlot *slot)
{
	int pid = slot != NULL ? (int) pg_atomic_read_u32(&slot->pid) : 0;
	int64 now = aa_now_ms();

	if (pid == 0 || pid != culprit.pid)
	{
		culprit.pid = pid;
		culprit.since = now;
	}
	else if (now > culprit.since + PATIENCE_MS + PATIENCE_MS)
	{
		/* Only SIGTERM gets a backend out of a write to its client. */
		ereport(
			LOG,
			(errcode(ERRCODE_OUT_OF_MEMORY),
			 errmsg(
				 "aset_alt is terminating process %d, because the container or machine is nearly full",
				 pid)));
		(void) kill(pid, SIGTERM);
		culprit.pid = 0;
	}
	else if (now > culprit.since + PATIENCE_MS)
		aa_stop_doom(slot, pid);
}

/* Takes the steps that a look calls for.  Call this after each look. */
void
aa_act_on_shortage(const AaLook *look)
{
	int64 total = aa_cluster_held();
	bool is_measured = look->tightest->is_measured;
	bool is_automatic = aa_limit_kb[AA_LIMIT_CLUSTER] == AA_AUTOMATIC;

	/* An estimate alone is no reason to overrule a configured size. */
	bool is_full =
		look->is_full && (is_measured || is_automatic || look->parts.tmpfs > 0);

	if (is_full || (is_automatic && total > look->parts.limit))
	{
		(void) aa_ask_to_shed(AA_NO_GROUP, look->parts.limit, total, false);
		end_statement(is_full);
	}
	end_largest_session(is_full && is_measured ? find_largest_process() : NULL);
}
