/*
 * sample.c
 *	  Bounds the sample that autovacuum's ANALYZE takes.
 *
 * ANALYZE chooses some blocks, and keeps a fixed number of their rows in
 * memory, however wide they are.  It has no hook.  But it gets each row from
 * the table's access method, which also counts the live and dead rows.  So we
 * stand in front of the heap's method, and pass each row on by chance, such
 * that all that are passed on would fit.  The counts stay right, and the sample
 * stays a fair one.  If the rows are narrow, more are still passed on than
 * ANALYZE keeps, and the sample has its usual size.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "access/tableam.h"
#include "commands/progress.h"
#include "commands/vacuum.h"
#include "common/pg_prng.h"
#include "miscadmin.h"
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
/* clang-format on */

static struct
{
	bool (*heaps_next_row)(NEXT_ROW_PARAMS);
	int64 (*most_bytes)(void);
	double chance; /* for each row of the present scan */
} state;

/* The server tells their number only where activities are tracked. */
static int64
blocks_in_sample(TableScanDesc scan)
{
	int64 blocks = ((HeapScanDesc) scan)->rs_nblocks;

	if (MyBEEntry != NULL &&
		MyBEEntry->st_progress_command == PROGRESS_COMMAND_ANALYZE)
		return MyBEEntry->st_progress_param[PROGRESS_ANALYZE_BLOCKS_TOTAL];
	return Min(blocks, (int64) default_statistics_target * ROWS_PER_TARGET);
}

static bool
next_row(NEXT_ROW_PARAMS)
{
	if (MyBackendType != B_AUTOVAC_WORKER)
		return state.heaps_next_row(NEXT_ROW_ARGS);

	if (*live == 0)
		state.chance = (double) state.most_bytes() /
					   (double) (Max(blocks_in_sample(scan), 1) * BLCKSZ);
	while (state.heaps_next_row(NEXT_ROW_ARGS))
	{
		if (state.chance >= 1 ||
			pg_prng_double(&pg_global_prng_state) < state.chance)
			return true;
	}
	return false;
}

/*
 * Call this once, in the postmaster.  The function tells how much of a table's
 * pages a sample may take.  Returns NULL, or why samples stay as they are.
 */
const char *
aa_sample_init(int64 (*most_bytes)(void))
{
	const TableAmRoutine *heap = GetHeapamTableAmRoutine();
	bool (*ours)(NEXT_ROW_PARAMS) = next_row;

	state.most_bytes = most_bytes;
	state.heaps_next_row = heap->scan_analyze_next_tuple;
	return aa_write_protected("the heap's methods",
							  &heap->scan_analyze_next_tuple, &ours,
							  sizeof(ours));
}
