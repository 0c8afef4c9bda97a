/*
 * automatic.c
 *	  Keeps up to date what the container or machine leaves for the server.
 *
 * A "look" reads the kernel's figures and our own, has container.c work out
 * what cluster_limit = -1 stands for, and publishes that.  Any process can take
 * one, in about a tenth of a millisecond.  The postmaster does at its start and
 * at a reload, and after that mostly the monitor.  But a large statement never
 * goes by a stale figure: it looks for itself if the monitor is late or gone,
 * and before it is refused.
 *
 * A backend takes up a reload later than the postmaster, and must not publish
 * what an old cgroup_path says.  So it publishes only if the hash of its path
 * equals the postmaster's.
 */
#include "postgres.h"

#include <signal.h>
#include <unistd.h>

#include "common/hashfn.h"
#include "miscadmin.h"
#include "utils/timestamp.h"

#include "account/kernel.h"
#include "account/largest.h"
#include "account/slots.h"
#include "limit/automatic.h"
#include "limit/decide.h"

/*
 * A look is stale when the memory that it found free could have been filled at
 * FILL_PER_MS.  So looks come between once a second, and a hundred times a
 * second when memory is short.
 */
#define FILL_PER_MS AA_MB
#define LEAST_AGE_MS 10
#define MOST_AGE_MS 1000

/*
 * The touched part of our shared memory is sampled again when the machine's
 * shared memory has changed by more than a 256th of the size of ours.
 */
#define TOUCHED_DIVISOR 256

/*
 * In a full container, a process is left alone if it has less than a 64th of
 * the size, since ending it would hardly help.  So is one with less than
 * LEAST_CULPRIT, which has only the usual caches.  The larger of the two is
 * published as least_culprit.
 */
#define CULPRIT_DIVISOR 64
#define LEAST_CULPRIT (8 * AA_MB)

static struct
{
	int limit_kb; /* the setting */
	char path[MAXPGPATH];
	AaMapping shared; /* found by the postmaster, and inherited from it */
} state;

static AaCluster *
find_cluster(void)
{
	return IsUnderPostmaster ? aa_cluster() : aa_cluster_in_postmaster();
}

static uint64
hash_text(const char *text, uint64 seed)
{
	return hash_bytes_extended((const unsigned char *) text, (int) strlen(text),
							   seed);
}

/* ---------- A look ---------- */

/*
 * Returns by how much the kernel's figure for a process is above its count.
 * That is negative for pages that have not been touched yet.  It is positive
 * while the process frees what it has stopped counting; any other surplus is
 * left to appear as someone else's memory.
 */
static int64
resident_beyond_count(AaSlot *slot, int pid, int64 segments)
{
	int64 freeing = aa_read(&slot->last_fall);
	int64 counted = aa_read(&slot->held) + aa_read(&slot->unseen) +
					aa_read(&slot->pooled) - segments;
	AaProcessMemory memory;

	if (aa_read(&slot->growth) + aa_read(&slot->spared) + freeing <
			AA_SMALL_STATEMENT ||
		!aa_read_process_memory(pid, &memory))
		return 0;
	return Min(memory.resident - aa_read(&slot->inherited) - counted, freeing);
}

/*
 * Returns what a slot's last owner held, for as long as that process exists.
 * It leaves its slot before the kernel takes its memory back.
 */
static int64
held_by_leaver(AaSlot *slot)
{
	int64 bytes = aa_read(&slot->leaver_bytes);

	if (bytes == 0 || kill((pid_t) pg_atomic_read_u32(&slot->leaver), 0) == 0)
		return bytes;
	pg_atomic_write_u64(&slot->leaver_bytes, 0);
	return 0;
}

/*
 * Adds up what we know of the server's own memory.  Without preloading, shared
 * memory is taken to be the buffers alone.
 */
static AaServerMemory
read_server(AaCluster *cluster)
{
	int64 page_size = sysconf(_SC_PAGESIZE);
	AaServerMemory server = {.shared = (int64) NBuffers * BLCKSZ,
							 .shared_page_size = page_size,
							 .processes = MaxBackends};

	if (state.shared.page_size > 0)
	{
		server.shared = state.shared.size;
		server.shared_page_size = state.shared.page_size;
		server.has_huge_pages = state.shared.page_size > page_size;
	}
	if (cluster != NULL)
	{
		server.held = aa_read(&cluster->totals.all[AA_SUM_HELD]);
		server.pooled = aa_read(&cluster->totals.all[AA_SUM_POOLED]);
		server.kept = aa_read(&cluster->totals.all[AA_SUM_KEPT]);
		server.resident = server.held;
	}
	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);
		int pid = (int) pg_atomic_read_u32(&slot->pid);
		int64 segments;

		server.resident += held_by_leaver(slot);
		if (pid == 0)
			continue;
		segments = Min(aa_read(&slot->shared) + aa_read(&slot->library_shmem),
					   aa_read(&slot->outside) + aa_read(&slot->unseen));
		server.segments += segments;
		server.resident += resident_beyond_count(slot, pid, segments);
		server.files += aa_read(&slot->files);
	}
	return server;
}

/*
 * Returns how much of the fixed shared memory has been touched, or 0 for huge
 * pages.  That can have changed only if the machine's shared memory has, so
 * otherwise the last sample is used again.
 */
static int64
touched_shared_memory(AaCluster *cluster, int64 machines_shmem)
{
	if (cluster == NULL || state.shared.page_size != sysconf(_SC_PAGESIZE))
		return 0;
	if (llabs(machines_shmem - aa_read(&cluster->shmem_when_sampled)) >
		state.shared.size / TOUCHED_DIVISOR)
	{
		pg_atomic_write_u64(&cluster->shared_touched,
							aa_touched_part(&state.shared));
		pg_atomic_write_u64(&cluster->shmem_when_sampled, machines_shmem);
	}
	return aa_read(&cluster->shared_touched);
}

static void
publish(AaCluster *cluster, const AaLook *look)
{
	if (cluster == NULL ||
		pg_atomic_read_u64(&cluster->path_hash) != hash_text(state.path, 0))
		return;
	pg_atomic_write_u64(&cluster->automatic_limit, look->parts.limit);
	pg_atomic_write_u64(&cluster->foreign_bytes,
						look->parts.other + look->parts.tmpfs);
	pg_atomic_write_u64(&cluster->full_at, look->parts.full_at);
	pg_atomic_write_u64(
		&cluster->least_culprit,
		Max(look->tightest->size / CULPRIT_DIVISOR, LEAST_CULPRIT));
	pg_atomic_write_u64(&cluster->stale_at,
						TimestampTzPlusMilliseconds(GetCurrentTimestamp(),
													look->stale_after_ms));
}

/*
 * Returns for how many milliseconds a look that found this much free is valid.
 */
int
aa_ms_until_stale(int64 bytes)
{
	return (int) Max(Min(bytes / FILL_PER_MS, MOST_AGE_MS), LEAST_AGE_MS);
}

/* Takes a look, and publishes the result.  Keeps errno. */
void
aa_automatic_look(AaLook *look)
{
	AaCluster *cluster = find_cluster();
	int saved_errno = errno;
	AaServerMemory before = read_server(cluster);
	AaServerMemory server;
	int64 full_at = AA_UNLIMITED;

	/*
	 * What a process of ours takes or frees meanwhile must not seem to be
	 * someone else's, so the higher of two readings counts.
	 */
	aa_find_bounds(state.path, &look->bounds);
	server = read_server(cluster);
	if (before.resident > server.resident)
		server = before;
	server.shared_touched =
		touched_shared_memory(cluster, look->bounds.all[0].shmem);

	for (int i = 0; i < look->bounds.count; i++)
	{
		const AaBound *bound = &look->bounds.all[i];
		AaAutomaticLimit parts = aa_automatic_limit(bound, &server);

		full_at = Min(full_at, parts.full_at);
		if (i == 0 || parts.limit < look->parts.limit)
		{
			look->tightest = bound;
			look->parts = parts;
		}
	}
	look->parts.full_at = full_at;
	look->is_full = server.held > full_at;
	look->stale_after_ms = aa_ms_until_stale(full_at - server.held);
	publish(cluster, look);
	errno = saved_errno;
}

/* Takes a look for a caller that needs only the published figures. */
pg_noinline void
aa_automatic_refresh(void)
{
	AaLook look;

	aa_automatic_look(&look);
}

/*
 * Takes a look if the published figures are stale, and returns whether it did.
 * Of several processes that find them stale, only one looks.
 */
bool
aa_automatic_refresh_if_stale(void)
{
	AaCluster *cluster = aa_cluster();
	TimestampTz now = GetCurrentTimestamp();
	uint64 stale_at = pg_atomic_read_u64(&cluster->stale_at);
	int64 left_ms = ((TimestampTz) stale_at - now) / 1000;

	/* More time can be left only if the clock was set back. */
	if ((left_ms > 0 && left_ms <= MOST_AGE_MS) ||
		!pg_atomic_compare_exchange_u64(
			&cluster->stale_at, &stale_at,
			TimestampTzPlusMilliseconds(now, LEAST_AGE_MS)))
		return false;
	aa_automatic_refresh();
	return true;
}

/* ---------- The log ---------- */

const char *
aa_bound_name(const AaBound *bound)
{
	static const char *const names[] = {[AA_BOUND_MACHINE] = "machine",
										[AA_BOUND_GROUP] = "control group",
										[AA_BOUND_COMMIT] = "commit limit"};

	return names[bound->kind];
}

static const char *
source_of(const AaLook *look)
{
	const AaBound *bound = look->tightest;

	if (bound->kind == AA_BOUND_GROUP)
		return psprintf("\"%.*s/%s\"", bound->folder_length,
						look->bounds.folder, bound->file);
	return bound->kind == AA_BOUND_COMMIT ? "CommitLimit" :
											"the machine's size";
}

static void
report(const AaLook *look)
{
	const AaBounds *bounds = &look->bounds;
	const AaAutomaticLimit *parts = &look->parts;
	const char *in_use = "";

	errno = bounds->bad_errno;
	if (bounds->bad_file[0] != '\0')
		ereport(
			WARNING,
			(errcode(ERRCODE_CONFIG_FILE_ERROR),
			 bounds->bad_errno != 0 ?
				 errmsg("could not read file \"%s\": %m", bounds->bad_file) :
				 errmsg("file \"%s\" holds no memory size", bounds->bad_file),
			 errdetail("aset_alt.cluster_limit is estimated without it."),
			 errhint(
				 "In a container, set aset_alt.cgroup_path to the folder that has memory.max and memory.stat.")));
	if (parts->is_too_small)
		ereport(
			WARNING,
			(errcode(ERRCODE_CONFIG_FILE_ERROR),
			 errmsg("shared memory leaves too little of %s for queries",
					aa_pretty_bytes(look->tightest->size)),
			 errdetail(
				 "aset_alt.cluster_limit cannot keep the server within that size."),
			 errhint("Lower shared_buffers, or provide more memory.")));

	if (look->tightest->is_measured)
		in_use = psprintf(
			", %s in other use,",
			aa_pretty_bytes(parts->kernel + parts->tmpfs + parts->other));
	ereport(
		LOG,
		(errmsg("aset_alt.cluster_limit is %s", aa_pretty_bytes(parts->limit)),
		 errdetail(
			 "That is %s from %s, less %s of shared memory%s%s and a reserve of %s.",
			 aa_pretty_bytes(look->tightest->size), source_of(look),
			 aa_pretty_bytes(parts->shared),
			 parts->shared == 0 ? " outside huge pages" : "", in_use,
			 aa_pretty_bytes(parts->reserve))));
}

/*
 * Tells the log how the limit came about, if a bound or a problem is new since
 * any process last did.  The limit moves with the use, and that is not logged.
 */
void
aa_automatic_log_changes(const AaLook *look)
{
	const AaBounds *bounds = &look->bounds;
	AaCluster *cluster = find_cluster();
	uint64 hash = hash_text(state.path, 0);
	MemoryContext texts;
	MemoryContext caller;

	if (state.limit_kb != AA_AUTOMATIC ||
		pg_atomic_read_u64(&cluster->path_hash) != hash)
		return;
	hash = hash_text(bounds->bad_file, hash);
	for (int i = 0; i < bounds->count; i++)
		hash = hash_combine64(hash, bounds->all[i].size);
	if (pg_atomic_exchange_u64(&cluster->logged_hash, hash) == hash)
		return;

	texts = AllocSetContextCreate(CurrentMemoryContext, "aset_alt report",
								  ALLOCSET_SMALL_SIZES);
	caller = MemoryContextSwitchTo(texts);
	report(look);
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(texts);
}

/* ---------- The postmaster ---------- */

static void
look_in_postmaster(void)
{
	AaCluster *cluster = aa_cluster_in_postmaster();
	AaLook look;

	if (cluster == NULL)
		return;
	pg_atomic_write_u64(&cluster->path_hash, hash_text(state.path, 0));
	pg_atomic_write_u64(&cluster->logged_hash, 0);
	if (state.limit_kb == 0)
		return;
	aa_automatic_look(&look);
	aa_automatic_log_changes(&look);
}

/* Call this when shared memory has been made, and aa_slots_attach() called. */
void
aa_automatic_attach(void)
{
	if (aa_cluster_in_postmaster() == NULL)
		return;
	(void) aa_find_mapping(aa_cluster_in_postmaster(), &state.shared);
	look_in_postmaster();
}

/*
 * Takes note of the setting cluster_limit.  Call this before the setting is
 * published, so that the figures are there.
 */
void
aa_automatic_set(int kb)
{
	if (kb == state.limit_kb)
		return;
	state.limit_kb = kb;
	look_in_postmaster();
}

void
aa_automatic_set_path(const char *path)
{
	if (strcmp(state.path, path) == 0)
		return;
	strlcpy(state.path, path, sizeof(state.path));
	look_in_postmaster();
}
