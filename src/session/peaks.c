/*
 * peaks.c
 *	  The shared table behind aset_alt.statements.
 *
 * Locking: adding or removing entries takes the table's lock exclusively.
 * Reading or changing the counters of an entry in the table takes that lock
 * shared and the entry's spinlock, or the lock exclusively.  Nothing is
 * allocated under either, and nothing here raises an error between statements.
 *
 * Backends that run the same short statements would all contend for that lock
 * and for the same entries.  So each backend sums up its latest queries in
 * pending entries of its own, and moves one to the table only when it needs
 * that entry for another query.  The pending entries lie in shared memory, and
 * a reader first moves all of them to the table.  A pending entry's counters
 * need only its spinlock.  Only the owner changes its key, and only under the
 * table's lock.
 *
 * A full table drops the twentieth of its entries with the smallest peaks.
 */
#include "postgres.h"

#include "server/compat.h"

#include "miscadmin.h"
#include "storage/ipc.h"
#include "storage/lwlock.h"
#include "storage/shmem.h"
#include "utils/hsearch.h"

#include "account/slots.h"
#include "session/peaks.h"

#define MAX_ENTRIES 5000

/* A statement without a query ID is recorded from this peak on, in bytes. */
#define LEAST_ANONYMOUS_PEAK (1024 * 1024)

#define TRANCHE "aset_alt"

/*
 * A query's ID chooses a row of a backend's pending entries.  A query that is
 * not in that row takes the place of the entry that was least recently used.
 */
#define PENDING_ROWS 8
#define PENDING_IN_ROW 4
#define NPENDING (PENDING_ROWS * PENDING_IN_ROW)

static struct
{
	/* NULL without preloading. */
	HTAB *table;
	LWLock *lock;
	AaPeakEntry *pending; /* NPENDING for each slot */

	/* When each of our pending entries was last used, in statements. */
	uint64 used_at[NPENDING];
	uint64 clock;
} peaks;

static int
all_pending(void)
{
	return aa_slots_needed() * NPENDING;
}

void
aa_peaks_request(void)
{
	RequestAddinShmemSpace(
		hash_estimate_size(MAX_ENTRIES, sizeof(AaPeakEntry)));
	RequestAddinShmemSpace(mul_size(all_pending(), sizeof(AaPeakEntry)));
	RequestNamedLWLockTranche(TRANCHE, 1);
}

void
aa_peaks_attach(void)
{
	HASHCTL control = {.keysize = sizeof(AaPeakKey),
					   .entrysize = sizeof(AaPeakEntry)};
	bool found;

	peaks.pending =
		ShmemInitStruct("aset_alt pending statements",
						mul_size(all_pending(), sizeof(AaPeakEntry)), &found);
	for (int i = 0; !found && i < all_pending(); i++)
	{
		peaks.pending[i] = (AaPeakEntry){0};
		SpinLockInit(&peaks.pending[i].mutex);
	}
	peaks.lock = &GetNamedLWLockTranche(TRANCHE)->lock;
	peaks.table = aa_shmem_init_hash("aset_alt statements", MAX_ENTRIES,
									 &control, HASH_ELEM | HASH_BLOBS);
}

static int
compare_peaks(const void *a, const void *b)
{
	int64 left = (*(AaPeakEntry *const *) a)->counters.max_peak;
	int64 right = (*(AaPeakEntry *const *) b)->counters.max_peak;

	return left < right ? -1 : left > right;
}

static void
make_room(void)
{
	AaPeakEntry *entries[MAX_ENTRIES];
	HASH_SEQ_STATUS scan;
	AaPeakEntry *entry;
	int count = 0;

	Assert(LWLockHeldByMeInMode(peaks.lock, LW_EXCLUSIVE));
	hash_seq_init(&scan, peaks.table);
	while ((entry = hash_seq_search(&scan)) != NULL)
		entries[count++] = entry;
	qsort(entries, count, sizeof(AaPeakEntry *), compare_peaks);
	for (int i = 0; i < count / 20; i++)
		(void) hash_search(peaks.table, &entries[i]->key, HASH_REMOVE, NULL);
}

/* The caller holds the lock exclusively. */
static AaPeakEntry *
add_entry(const AaPeakKey *key)
{
	AaPeakEntry *entry;
	bool found;

	if (hash_get_num_entries(peaks.table) >= MAX_ENTRIES)
		make_room();
	entry = hash_search(peaks.table, key, HASH_ENTER_NULL, &found);
	if (entry != NULL && !found)
	{
		*entry = (AaPeakEntry){.key = *key};
		SpinLockInit(&entry->mutex);
	}
	return entry;
}

static inline void
add_counters(AaPeakEntry *entry, const AaPeakCounters *more)
{
	AaPeakCounters *sum = &entry->counters;

	SpinLockAcquire(&entry->mutex);
	sum->calls += more->calls;
	sum->refusals += more->refusals;
	sum->would_refuse += more->would_refuse;
	sum->early_spills += more->early_spills;
	sum->spilled += more->spilled;
	sum->wait_us += more->wait_us;
	sum->max_peak = Max(sum->max_peak, more->max_peak);
	sum->total_peak += more->total_peak;
	SpinLockRelease(&entry->mutex);
}

static AaPeakCounters
take_counters(AaPeakEntry *pending)
{
	AaPeakCounters counters;

	SpinLockAcquire(&pending->mutex);
	counters = pending->counters;
	pending->counters = (AaPeakCounters){0};
	SpinLockRelease(&pending->mutex);
	return counters;
}

/*
 * Moves a pending entry's counters to the table.  The caller holds the lock.
 * Returns false if the table lacks the key, and the lock is only shared.
 */
static bool
move_to_table(AaPeakEntry *pending, LWLockMode mode)
{
	AaPeakCounters counters;
	AaPeakEntry *entry;

	if (pending->counters.calls == 0)
		return true;
	entry = hash_search(peaks.table, &pending->key, HASH_FIND, NULL);
	if (entry == NULL && mode == LW_SHARED)
		return false;
	if (entry == NULL)
		entry = add_entry(&pending->key);

	counters = take_counters(pending);
	if (entry != NULL)
		add_counters(entry, &counters);
	return true;
}

/*
 * Moves a pending entry's counters to the table, and gives the entry a new key.
 * The table's lock keeps readers away while the key changes.
 */
static pg_noinline void
reuse_pending(AaPeakEntry *pending, const AaPeakKey *key)
{
	LWLockAcquire(peaks.lock, LW_SHARED);
	if (!move_to_table(pending, LW_SHARED))
	{
		LWLockRelease(peaks.lock);
		LWLockAcquire(peaks.lock, LW_EXCLUSIVE);
		(void) move_to_table(pending, LW_EXCLUSIVE);
	}
	pending->key = *key;
	LWLockRelease(peaks.lock);
}

static inline AaPeakEntry *
find_pending(const AaPeakKey *key)
{
	AaPeakEntry *own = peaks.pending + (Size) aa_proc_number(MyProc) * NPENDING;
	int first = (int) (key->query_id % PENDING_ROWS) * PENDING_IN_ROW;
	int chosen = first;
	bool found = false;

	for (int i = first; i < first + PENDING_IN_ROW && !found; i++)
	{
		found = memcmp(&own[i].key, key, sizeof(*key)) == 0;
		if (found || peaks.used_at[i] < peaks.used_at[chosen])
			chosen = i;
	}
	if (!found)
		reuse_pending(&own[chosen], key);
	peaks.used_at[chosen] = ++peaks.clock;
	return &own[chosen];
}

static pg_noinline void
add_statement(const AaStatementResult *statement)
{
	AaPeakKey key = {statement->user_id, MyDatabaseId, statement->query_id};

	add_counters(find_pending(&key),
				 &(AaPeakCounters){.calls = 1,
								   .refusals = statement->refusals,
								   .would_refuse = statement->would_refuse,
								   .early_spills = statement->spilled > 0,
								   .spilled = statement->spilled,
								   .wait_us = statement->wait_us,
								   .max_peak = statement->peak,
								   .total_peak = (double) statement->peak});
}

/*
 * Records a statement that has ended.  Those without a query ID share one entry
 * for each user and database, and are left out unless they were large, were
 * refused, or would have been.
 */
void
aa_peaks_record(const AaStatementResult *statement)
{
	if (peaks.table != NULL &&
		(statement->query_id != 0 || statement->peak >= LEAST_ANONYMOUS_PEAK ||
		 statement->refusals > 0 || statement->would_refuse))
		add_statement(statement);
}

/* Returns an array in the current context, and its length in *count. */
AaPeakEntry *
aa_peaks_copy(int *count)
{
	AaPeakEntry *copies = palloc(MAX_ENTRIES * sizeof(AaPeakEntry));
	HASH_SEQ_STATUS scan;
	AaPeakEntry *entry;

	*count = 0;
	LWLockAcquire(peaks.lock, LW_EXCLUSIVE);
	for (int i = 0; i < all_pending(); i++)
		(void) move_to_table(&peaks.pending[i], LW_EXCLUSIVE);
	hash_seq_init(&scan, peaks.table);
	while ((entry = hash_seq_search(&scan)) != NULL)
		copies[(*count)++] = *entry;
	LWLockRelease(peaks.lock);
	return copies;
}

void
aa_peaks_reset(void)
{
	HASH_SEQ_STATUS scan;
	AaPeakEntry *entry;

	LWLockAcquire(peaks.lock, LW_EXCLUSIVE);
	for (int i = 0; i < all_pending(); i++)
		(void) take_counters(&peaks.pending[i]);
	hash_seq_init(&scan, peaks.table);
	while ((entry = hash_seq_search(&scan)) != NULL)
		(void) hash_search(peaks.table, &entry->key, HASH_REMOVE, NULL);
	LWLockRelease(peaks.lock);
}
