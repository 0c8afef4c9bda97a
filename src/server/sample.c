/*
 * sample.c
 *	  Bounds the sample that autovacuum's ANALYZE takes.
 *
 * ANALYZE chooses some blocks, and keeps a fixed number of their rows in
 * memory, however wide they are.  It has no hook.  But it gets each row from
 * the table's access method, which also counts the live and dead rows.  So we
 * wrap the heap's method, and pass each row on at random, with a chance at
 * which all that are passed on would fit.  The counts stay right, and the
 * sample stays a fair one.  If the rows are narrow, more are still passed on
 * than ANALYZE keeps, and the sample has its usual size.
 *
 * The tables of an inheritance tree are scanned in turn for one sample, each
 * for the same part of its blocks.  They must all have the same chance.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "access/relation.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "catalog/pg_inherits.h"
#include "commands/progress.h"
#include "commands/vacuum.h"
#include "common/pg_prng.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "utils/backend_status.h"

#include "server/patch.h"
#include "server/sample.h"

/* ANALYZE wants so many rows, and blocks, for each unit of its target. */
#define ROWS_PER_TARGET 300

/* clang-format off */
#if PG_VERSION_NUM >= 190000
#define NEXT_ROW_PARAMS TableScanDesc scan, double *live, double *dead, TupleTableSlot *slot
#define NEXT_ROW_ARGS scan, live, dead, slot
#else
#define NEXT_ROW_PARAMS TableScanDesc scan, TransactionId oldest, double *live, double *dead, TupleTableSlot *slot
#define NEXT_ROW_ARGS scan, oldest, live, dead, slot
#endif

#if PG_VERSION_NUM >= 170000
#define NEXT_BLOCK_PARAMS TableScanDesc scan, ReadStream *stream
#define NEXT_BLOCK_ARGS scan, stream
#else
#define NEXT_BLOCK_PARAMS TableScanDesc scan, BlockNumber block, BufferAccessStrategy strategy
#define NEXT_BLOCK_ARGS scan, block, strategy
#endif
/* clang-format on */

static struct
{
	bool (*heaps_next_block)(NEXT_BLOCK_PARAMS);
	bool (*heaps_next_row)(NEXT_ROW_PARAMS);
	int64 (*most_bytes)(void);

	/*
	 * These identify the sample that "chance" is for.  Autovacuum analyzes each
	 * table in a transaction of its own, and takes a second sample there if the
	 * table is the parent of an inheritance tree.
	 */
	TimestampTz transaction;
	bool is_for_tree;
	double chance;
} state;

/*
 * Returns the blocks of all tables in an inheritance tree, or 0 if it has a
 * table that is not a heap, whose rows we would not see.
 */
static int64
blocks_in_tree(Oid parent)
{
	int64 blocks = 0;
	bool is_all_heap = true;
	ListCell *cell;

	foreach(cell, find_all_inheritors(parent, AccessShareLock, NULL))
	{
		Relation table = relation_open(lfirst_oid(cell), NoLock);

		if (table->rd_tableam != GetHeapamTableAmRoutine())
			is_all_heap = false;
		else if (!RELATION_IS_OTHER_TEMP(table))
			blocks += RelationGetNumberOfBlocks(table);
		relation_close(table, NoLock);
	}
	return is_all_heap ? blocks : 0;
}

/*
 * Returns the number of blocks that the whole sample is from, or 0 if that is
 * not known.  The server tells what it is doing only if activities are tracked.
 */
static double
blocks_in_sample(TableScanDesc scan, bool is_tracked)
{
	Relation table = scan->rs_rd;
	double all = Max(((HeapScanDesc) scan)->rs_nblocks, 1);
	double chosen;

	if (!is_tracked)
		return table->rd_rel->relhassubclass ||
					   (has_superclass(table->rd_id) &&
						!table->rd_rel->relispartition) ?
				   0 :
				   Min(all,
					   (double) default_statistics_target * ROWS_PER_TARGET);

	chosen =
		(double) MyBEEntry->st_progress_param[PROGRESS_ANALYZE_BLOCKS_TOTAL];
	if (!state.is_for_tree)
		return chosen;
	return chosen / all *
		   (double) blocks_in_tree(MyBEEntry->st_progress_command_target);
}

/*
 * Works out the chance at the first block of each sample.  No buffer is locked
 * here, so this is the place to read the catalogs.
 */
static bool
next_block(NEXT_BLOCK_PARAMS)
{
	bool is_tracked = MyBEEntry != NULL && MyBEEntry->st_progress_command ==
											   PROGRESS_COMMAND_ANALYZE;
	bool is_for_tree =
		is_tracked && MyBEEntry->st_progress_param[PROGRESS_ANALYZE_PHASE] ==
						  PROGRESS_ANALYZE_PHASE_ACQUIRE_SAMPLE_ROWS_INH;

	if (MyBackendType == B_AUTOVAC_WORKER &&
		(state.transaction != GetCurrentTransactionStartTimestamp() ||
		 state.is_for_tree != is_for_tree))
	{
		double most = (double) state.most_bytes();
		double bytes;

		state.transaction = GetCurrentTransactionStartTimestamp();
		state.is_for_tree = is_for_tree;
		bytes = most > 0 ? blocks_in_sample(scan, is_tracked) * BLCKSZ : 0;
		state.chance = bytes > 0 ? most / bytes : 1;
	}
	return state.heaps_next_block(NEXT_BLOCK_ARGS);
}

static bool
next_row(NEXT_ROW_PARAMS)
{
	while (state.heaps_next_row(NEXT_ROW_ARGS))
	{
		if (state.chance >= 1 ||
			pg_prng_double(&pg_global_prng_state) < state.chance)
			return true;
	}
	return false;
}

/*
 * Call this once, in the postmaster.  most_bytes() tells how many bytes of a
 * table's pages a sample may take, or 0 for any amount.  Returns NULL, or why
 * samples stay as they are.
 */
const char *
aa_sample_init(int64 (*most_bytes)(void))
{
	const TableAmRoutine *heap = GetHeapamTableAmRoutine();
	TableAmRoutine ours = *heap;

	state.most_bytes = most_bytes;
	state.chance = 1;
	state.heaps_next_block = heap->scan_analyze_next_block;
	state.heaps_next_row = heap->scan_analyze_next_tuple;
	ours.scan_analyze_next_block = next_block;
	ours.scan_analyze_next_tuple = next_row;
	return aa_write_protected("the heap's methods", heap, &ours, sizeof(ours));
}
