/*
 * ledger.c
 *	  Turns the running count into statement growth and peaks.
 *
 * A statement's growth is measured from its base: what the process held when
 * the statement began, or less if it has held less since.  Without the latter
 * a statement could also spend whatever its predecessor left to be freed.
 *
 * That a new statement has begun is often known only after it was parsed.  So
 * each point where one might begin is marked, and the statement is later
 * restarted from the last mark.
 */
#include "postgres.h"

#include "ledger/ledger.h"
#include "ledger/limits.h"
#include "ledger/shared.h"

/* How far the published count may be from the true one. */
#define SETTLE_STEP (256 * AA_KB)

AaLedger aa_ledger = {.wary = true, .spare = AA_UNLIMITED};

static int64 base;
static int64 growth;		 /* the statement's peak above base */
static int64 mark;			 /* like base, for the last mark */
static int64 growth_to_mark; /* growth when the mark was set */
static int64 growth_from_mark;
static int64 process_peak;
static int64 measure_peak;

/* Fold the recent peak, the parallel workers' included, into every total. */
static void
fold_peak(void)
{
	int64 group_peak = aa_shared_take_group_peak();
	int64 top = Max(aa_ledger.peak, group_peak);

	process_peak = Max(process_peak, aa_ledger.peak);
	measure_peak = Max(measure_peak, top);
	growth = Max(growth, top - base);
	growth_from_mark = Max(growth_from_mark, top - mark);

	aa_ledger.peak = aa_ledger.held;
	base = Min(base, aa_ledger.held);
	mark = Min(mark, aa_ledger.held);
}

static inline bool
runs_statements(void)
{
	return MessageContext != NULL || aa_statement_slot != aa_my_slot;
}

pg_attribute_hot void
aa_ledger_settle(void)
{
	int64 headroom;

	if (unlikely(!aa_shared_is_settled_in) && aa_shared_settle_in())
	{
		/* What came before was the postmaster's, or the start-up. */
		base = mark = aa_ledger.held;
		growth = growth_to_mark = growth_from_mark = 0;
	}
	fold_peak();
	aa_shared_publish(aa_ledger.held,
					  runs_statements() ? aa_ledger.held - base : 0,
					  process_peak);
	aa_shared_publish_pooled(aa_ledger.pooled);

	headroom = aa_limits_headroom();
	aa_ledger.spare = Min(headroom, aa_limits_pool_share());
	aa_ledger.wary = headroom < 0 || aa_limits_cluster_is_short() ||
					 !aa_shared_is_settled_in;
	aa_ledger.floor = aa_ledger.held - SETTLE_STEP;
	aa_ledger.ceiling =
		aa_ledger.wary ? -1 : aa_ledger.held + Min(headroom, SETTLE_STEP);
}

/* Note that the next statement may begin here. */
void
aa_ledger_mark(void)
{
	fold_peak();
	mark = aa_ledger.held;
	growth_to_mark = growth;
	growth_from_mark = 0;
}

/*
 * Begin a statement at the last mark, and return the peak of the one before.
 * The caller settles.
 */
int64
aa_ledger_restart_at_mark(void)
{
	int64 result = growth_to_mark;

	fold_peak();
	base = mark;
	growth = growth_from_mark;
	growth_to_mark = 0;
	return result;
}

/* Count bytes that were there before the statement began. */
void
aa_ledger_add_old(int64 bytes)
{
	fold_peak();
	base += bytes;
	mark += bytes;
	aa_ledger_add(bytes);
}

/* The statement continues one that has already grown by this much. */
void
aa_ledger_resume(int64 bytes)
{
	base -= bytes;
	aa_ledger_settle();
}

int64
aa_ledger_statement_base(void)
{
	return base;
}

/* What the statement holds now, in this process and in its parallel group. */
int64
aa_ledger_statement_bytes(void)
{
	return aa_ledger.held - base + aa_shared_rest_of_group();
}

int64
aa_ledger_statement_peak(void)
{
	fold_peak();
	return growth;
}

int64
aa_ledger_process_peak(void)
{
	return Max(process_peak, aa_ledger.peak);
}

/* Measures nest.  Each must be ended, also after an error. */
void
aa_ledger_measure_begin(AaMeasure *measure)
{
	fold_peak();
	measure->start = aa_ledger.held;
	measure->outer_peak = measure_peak;
	measure_peak = aa_ledger.held;
}

/* Return the peak growth since aa_ledger_measure_begin(). */
int64
aa_ledger_measure_end(const AaMeasure *measure)
{
	int64 result;

	fold_peak();
	result = measure_peak - measure->start;
	measure_peak = Max(measure_peak, measure->outer_peak);
	return result;
}
