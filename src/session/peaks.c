/*
 * peaks.c
 *	  The shared table behind aset_alt.statements.
 *
 * Locking: adding or removing entries takes the table's lock exclusively.
 * Reading or changing an entry's counters takes that lock shared and the
 * entry's spinlock, or the lock exclusively.  Nothing is allocated under
 * either, and nothing here raises an error between statements.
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

#include "session/peaks.h"

#define MAX_ENTRIES 5000
#define LEAST_ANONYMOUS_PEAK (1024 * 1024)
#define TRANCHE "aset_alt"

/* NULL without preloading. */
static struct
{
	HTAB *table;
	LWLock *lock;
} peaks;

void
aa_peaks_request(void)
{
	RequestAddinShmemSpace(
		hash_estimate_size(MAX_ENTRIES, sizeof(AaPeakEntry)));
	RequestNamedLWLockTranche(TRANCHE, 1);
}

void
aa_peaks_attach(void)
{
	HASHCTL control = {.keysize = sizeof(AaPeakKey),
					   .entrysize = sizeof(AaPeakEntry)};

	peaks.lock = &GetNamedLWLockTranche(TRANCHE)->lock;
	peaks.table = aa_shmem_init_hash("aset_alt statements", MAX_ENTRIES,
									 &control, HASH_ELEM | HASH_BLOBS);
}

static int
compare_peaks(const void *a, const void *b)
{
	int64 left = (*(AaPeakEntry *const *) a)->max_peak;
	int64 right = (*(AaPeakEntry *const *) b)->max_peak;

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

static pg_noinline void
add_to_entry(const AaStatementResult *statement)
{
	AaPeakKey key = {statement->user_id, MyDatabaseId, statement->query_id};
	AaPeakEntry *entry;

	LWLockAcquire(peaks.lock, LW_SHARED);
	entry = hash_search(peaks.table, &key, HASH_FIND, NULL);
	if (entry == NULL)
	{
		LWLockRelease(peaks.lock);
		LWLockAcquire(peaks.lock, LW_EXCLUSIVE);
		entry = add_entry(&key);
	}
	if (entry != NULL)
	{
		SpinLockAcquire(&entry->mutex);
		entry->calls++;
		entry->refusals += statement->refusals;
		entry->would_refuse += statement->would_refuse;
		entry->early_spills += statement->spilled > 0;
		entry->spilled += statement->spilled;
		entry->wait_us += statement->wait_us;
		entry->max_peak = Max(entry->max_peak, statement->peak);
		entry->total_peak += (double) statement->peak;
		SpinLockRelease(&entry->mutex);
	}
	LWLockRelease(peaks.lock);
}

/* Small statements that cannot be told apart are not worth the lock. */
void
aa_peaks_record(const AaStatementResult *statement)
{
	if (peaks.table != NULL &&
		(statement->query_id != 0 || statement->peak >= LEAST_ANONYMOUS_PEAK ||
		 statement->refusals > 0 || statement->would_refuse))
		add_to_entry(statement);
}

/* Returns an array in the current context, and its length in *count. */
AaPeakEntry *
aa_peaks_copy(int *count)
{
	AaPeakEntry *copies = palloc(MAX_ENTRIES * sizeof(AaPeakEntry));
	HASH_SEQ_STATUS scan;
	AaPeakEntry *entry;

	*count = 0;
	LWLockAcquire(peaks.lock, LW_SHARED);
	hash_seq_init(&scan, peaks.table);
	while ((entry = hash_seq_search(&scan)) != NULL)
	{
		SpinLockAcquire(&entry->mutex);
		copies[(*count)++] = *entry;
		SpinLockRelease(&entry->mutex);
	}
	LWLockRelease(peaks.lock);
	return copies;
}

void
aa_peaks_reset(void)
{
	HASH_SEQ_STATUS scan;
	AaPeakEntry *entry;

	LWLockAcquire(peaks.lock, LW_EXCLUSIVE);
	hash_seq_init(&scan, peaks.table);
	while ((entry = hash_seq_search(&scan)) != NULL)
		(void) hash_search(peaks.table, &entry->key, HASH_REMOVE, NULL);
	LWLockRelease(peaks.lock);
}
