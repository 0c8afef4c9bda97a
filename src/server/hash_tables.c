/*
 * hash_tables.c
 *	  Holds hash joins, hash aggregates and Memoize caches to their allowances.
 *
 * Each of them compares its own count with a limit of its own, which we set in
 * a review.  That count leaves out some of what it holds, and it doubles its
 * buckets without asking whether they fit.  This file makes up for both.
 *
 * All the fields used here are in the server's headers, except where noted, but
 * their meaning is not promised.  test/t/doubling.pl has the hard cases.
 */
#include "postgres.h"

#include "server/compat.h"

#include "server/contexts.h"
#include "server/estimates.h"
#include "server/gathering.h"
#include "server/hash_tables.h"
#include "server/work_mem.h"

/*
 * Groups that collect rows are all taken at once if they should fill no more
 * than this part of the allowance.  That allowance is about half of the room,
 * so the states can double and still leave an eighth of the room free.
 */
#define MOST_GATHERED 0.875

/* A bucket of a Memoize cache has two pointers, a hash value and two flags. */
#define MEMOIZE_BUCKET_BYTES 24

/* ---------- Hash joins ---------- */

/* Each batch of a hash join has two files, with a buffer of a block each. */
int64
aa_batch_buffers(const HashJoinTableData *table)
{
	return table->nbatch * (int64) (2 * BLCKSZ);
}

/* Returns the size of the buckets that a hash join has, or is about to make. */
static int64
planned_buckets(const HashJoinTableData *table)
{
	return table->nbuckets_optimal * (int64) sizeof(HashJoinTuple);
}

/*
 * Returns what a hash join holds for its rows without counting it.  That is
 * mostly their padding, which adds over a tenth to narrow rows.
 */
static int64
unbooked_by_join(const HashJoinTableData *table)
{
	int64 booked =
		(int64) (table->spaceUsed + table->nbuckets * sizeof(HashJoinTuple));

	return Max((int64) table->batchCxt->mem_allocated - booked, 0);
}

/*
 * Returns by how much a hash join's buckets can grow at its next row.  While it
 * has one batch, it plans on twice as many whenever it has a row for each.  If
 * that takes it past its allowance, it makes them before it frees any row.
 */
int64
aa_hash_join_jump(const HashJoinTableData *table)
{
	return table->nbatch > 1 ? 0 : planned_buckets(table);
}

/*
 * Could more batches divide a hash join's rows?  They could not if most rows
 * have the same hash value.  The first row of each chunk serves as a sample.
 * Rows with different values are paired off, and the others are counted.
 */
static bool
is_divisible(const HashJoinTableData *table)
{
	int64 rows = 0;
	int64 unpaired = 0;
	uint32 value = 0;

	for (HashMemoryChunk chunk = table->chunks; chunk != NULL;
		 chunk = chunk->next.unshared)
	{
		HashJoinTuple row = (HashJoinTuple) HASH_CHUNK_DATA(chunk);

		if (unpaired == 0)
			value = row->hashvalue;
		unpaired += row->hashvalue == value ? 1 : -1;
		rows++;
	}
	return unpaired < rows / 4;
}

/*
 * Sets a hash join's allowance, past which it doubles its batches.  That frees
 * no buckets, and each batch costs the buffers of two files.  So with too small
 * an allowance it would double them without end, and grow.  It therefore keeps
 * three times its buckets, and twice its buffers.
 *
 * Once the first batch is built, more batches would mean writing both inputs
 * again.  From then on it keeps its peak, and a quarter more for a batch that
 * is larger than the others, as far as that is under its ceiling.
 *
 * When a split moves no row or all rows, the server takes them to have one key,
 * and never splits again.  But that also happens if the rows come batch by
 * batch from another join on the same key.  Such a join is made to split again.
 */
void
aa_confine_hash_join(const AaConsumer *consumer)
{
	HashJoinTable table = consumer->object;
	int64 buckets = planned_buckets(table);
	int64 buffers = aa_batch_buffers(table);
	int64 least = Max(Max(3 * buckets, 2 * buffers), AA_LEAST_FOR_HASH_TABLE);
	int64 beside = buffers + unbooked_by_join(table);
	int64 peak = (int64) table->spacePeak;

	if (consumer->phase == AA_CONSUMER_FINISHED)
		least = Max(Max(least, peak),
					Min(peak + peak / 4, consumer->ceiling - beside));
	table->spaceAllowed = Min(Max(consumer->allowance - beside, least),
							  Max(consumer->most, (int64) table->spaceAllowed));
	if (!table->growEnabled && is_divisible(table))
		table->growEnabled = true;
}

/*
 * Lowers the allowance of a shared table that is still in one batch, but not
 * below what stock gives it at its default settings.  That is done only once
 * the table has half of the new allowance, since it could then pass it before
 * its next segment brings a review.  At the split the server reads a new
 * allowance for each batch.  No split can begin while we hold the lock.
 */
void
aa_confine_shared_hash(const AaConsumer *consumer)
{
	HashJoinTable table = consumer->object;
	ParallelHashJoinState *shared = table->parallel_state;
	Size allowed =
		Max(consumer->allowance, AA_DEFAULT_HASH_MEM) * shared->nparticipants;

	LWLockAcquire(&shared->lock, LW_EXCLUSIVE);
	if (shared->growth == PHJ_GROWTH_OK && shared->nbatch == 1 &&
		table->batches != NULL && table->batches[0].shared->size > allowed / 2)
		shared->space_allowed = Min(shared->space_allowed, allowed);
	LWLockRelease(&shared->lock);
}

/* ---------- Hash aggregates ---------- */

/*
 * Sets how many groups a hash aggregate takes into memory.
 *
 * It spills only the rows of new groups.  It stops taking groups at a size, or
 * at a number that it works out from the planner's guess at a group's size.
 * For states that collect rows, that guess is the same whatever they collect.
 * So we go by our own estimate, until the first batch has shown how large they
 * get.
 *
 * If more groups come than the planner expected rows, our estimate is wrong
 * too.  So further groups wait for a later batch, unless all rows of the tables
 * below would fit.  But the aggregate may take as many as stock takes at its
 * default settings, which is about a thousand.
 */
void
aa_limit_groups(AggState *agg, int64 users_hash_mem)
{
	PlanState *input = outerPlanState(agg);
	double gathered = aa_estimate_hashed_states(agg);
	double fitting = MOST_GATHERED * (double) agg->hash_mem_limit;
	double booked =
		agg->table_filled ? agg->hashentrysize : aa_planned_group_size(agg);
	double groups = (double) users_hash_mem / booked;

	if (gathered > 0 && agg->table_filled)
		groups = (double) agg->hash_mem_limit / agg->hashentrysize;
	else if (gathered > 0 && (int64) agg->hash_mem_limit < users_hash_mem)
	{
		if (gathered > fitting)
		{
			/* The states may all have just doubled when the input ends. */
			agg->hashentrysize =
				Max(agg->hashentrysize, gathered / aa_estimate_groups(agg));
			groups = (double) agg->hash_mem_limit / 2 / agg->hashentrysize;
		}
		if (gathered * aa_possible_underestimate(input) > fitting)
			groups = Min(groups, Max(input->plan->plan_rows * agg->num_hashes,
									 AA_DEFAULT_HASH_MEM / booked));
		aa_doubt_groups(agg);
	}
	agg->hash_ngroups_limit = (uint64) Max(groups, 1);
}

/* Returns the size of a table's next buckets, or 0 if there is no table. */
static int64
doubled_buckets(const TupleHashTableData *table)
{
	return table != NULL ?
			   (int64) (2 * table->hashtab->size * sizeof(TupleHashEntryData)) :
			   0;
}

/*
 * Returns the most that a hash aggregate can take at one new group, for which
 * it may have to double a table.  For a moment the old buckets exist too.  It
 * checks its size after each group, so only one of its tables counts.
 */
int64
aa_hash_agg_jump(const AggState *agg)
{
	int64 bytes = 0;

	for (int i = 0; i < agg->num_hashes; i++)
		bytes = Max(bytes, doubled_buckets(agg->perhash[i].hashtable));
	return bytes;
}

/*
 * Keeps a hash aggregate from doubling any table whose new buckets would take
 * more than "room" bytes.
 *
 * A table doubles when it is nine tenths full, but also when it has a long run
 * of used buckets.  In a large table that happens from about six tenths on.  So
 * it takes groups only until it is half full.
 */
static void
prevent_doubling(AggState *agg, int64 room)
{
	for (int i = 0; i < agg->num_hashes; i++)
	{
		TupleHashTable table = agg->perhash[i].hashtable;
		uint64 in_other_tables;

		if (table == NULL || doubled_buckets(table) <= room)
			continue;
		in_other_tables = agg->hash_ngroups_current - table->hashtab->members;
		agg->hash_ngroups_limit =
			Min(agg->hash_ngroups_limit,
				in_other_tables + table->hashtab->size / 2);
	}
}

/*
 * Sets a hash aggregate's allowance.  With no more than its buckets take, it
 * would do a single group in each batch.  So it keeps a quarter more than
 * those.
 */
void
aa_confine_hash_agg(const AaConsumer *consumer)
{
	AggState *agg = consumer->object;
	int64 buckets = aa_subtree_bytes(agg->hash_metacxt);
	int64 least = buckets + Max(buckets / 4, AA_LEAST_FOR_HASH_TABLE);

	agg->hash_mem_limit = Min(Max(consumer->allowance, least), consumer->most);
	aa_limit_groups(agg, consumer->most);
	if (!aa_jump_fits(consumer) || consumer->allowance < least)
		prevent_doubling(agg, (int64) agg->hash_mem_limit - consumer->used);
}

/* ---------- Memoize caches ---------- */

/*
 * Returns the size of a Memoize cache's next buckets.  The table's type is
 * private, but has the layout of all tables that are made by lib/simplehash.h.
 */
int64
aa_memoize_jump(const MemoizeState *cache)
{
	const tuplehash_hash *table = (const tuplehash_hash *) cache->hashtable;

	return table != NULL ? 2 * (int64) table->size * MEMOIZE_BUCKET_BYTES : 0;
}

/*
 * Sets a Memoize cache's allowance.  The cache's own count leaves out the
 * chunks' headers, the free part of its table, and evicted chunks that suit no
 * new entry.  So those are taken off.  But it keeps half of its allowance.
 *
 * A cache needs nothing like prevent_doubling().  Its entries are so large that
 * its table is less than half full at an allowance of twice its buckets.
 */
void
aa_confine_memoize(const AaConsumer *consumer)
{
	MemoizeState *cache = consumer->object;
	int64 unbooked = consumer->used - (int64) cache->mem_used;
	int64 bytes = Max(consumer->allowance - unbooked, consumer->allowance / 2);

	cache->mem_limit = Min(Max(bytes, AA_LEAST_FOR_HASH_TABLE), consumer->most);
}
