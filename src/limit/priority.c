/*
 * priority.c
 *	  How statements of other priorities bear on a statement's room.
 *
 * A sort that has finished in memory cannot give it back.  So a statement of a
 * lower priority has to keep clear before the memory is wanted.  It leaves
 * those above it twice the most that they have held together in the last five
 * seconds (AA_PAUSED_AFTER_MS).  That way they stay below half of their room,
 * and do not spill.  But it may always have an eighth of the limit if that is
 * free, so that it is slowed and not stopped.
 *
 * In turn, a statement pays no heed to what lower ones wait for or have been
 * promised.  turn.c and decide.c say who waits and who is refused.
 */
#include "postgres.h"

#include "utils/timestamp.h"

#include "account/slots.h"
#include "limit/priority.h"

static int64
sum_above(AaTotals *totals, AaPriority priority, AaSum sum)
{
	if (priority == AA_PRIORITY_LOW)
		return Max(aa_read(&totals->all[sum]) - aa_read(&totals->low[sum]), 0);
	return priority == AA_PRIORITY_NORMAL ? aa_read(&totals->high[sum]) : 0;
}

static int64
sum_below(AaTotals *totals, AaPriority priority, AaSum sum)
{
	if (priority == AA_PRIORITY_HIGH)
		return Max(aa_read(&totals->all[sum]) - aa_read(&totals->high[sum]), 0);
	return priority == AA_PRIORITY_NORMAL ? aa_read(&totals->low[sum]) : 0;
}

static AaRecentPeak *
peak_above(AaTotals *totals, AaPriority priority)
{
	Assert(priority != AA_PRIORITY_HIGH);
	return priority == AA_PRIORITY_LOW ? &totals->above_low :
										 &totals->above_normal;
}

/* Returns a recent peak, or 0 if it is older than AA_PAUSED_AFTER_MS. */
static int64
read_peak(AaRecentPeak *peak)
{
	return TimestampDifferenceExceeds(aa_read(&peak->at), GetCurrentTimestamp(),
									  AA_PAUSED_AFTER_MS) ?
			   0 :
			   aa_read(&peak->bytes);
}

/*
 * Call this when our statement has grown.  It updates the recent peaks for
 * which lower priorities leave room.  A peak stays fresh for as long as over
 * half of it is reached again.  There is no lock, since the next update makes
 * up for one that is lost.
 */
void
aa_priority_note_growth(const AaUsage *usage, AaLimit which)
{
	AaTotals *totals = aa_totals(aa_group_under(usage, which));

	if (likely(aa_read(&totals->all[AA_SUM_RANKED]) == 0) ||
		usage->held[AA_LIMIT_STATEMENT] <= AA_SMALL_STATEMENT)
		return;
	for (AaPriority lower = AA_PRIORITY_LOW; lower < usage->priority; lower++)
	{
		AaRecentPeak *peak = peak_above(totals, lower);
		int64 bytes = sum_above(totals, lower, AA_SUM_GROWTH);
		int64 before = read_peak(peak);

		if (bytes > before / 2)
		{
			pg_atomic_write_u64(&peak->bytes, Max(bytes, before));
			pg_atomic_write_u64(&peak->at, GetCurrentTimestamp());
		}
	}
}

/* Returns how much is to stay free for the statements above this priority. */
static int64
claim_above(AaTotals *totals, AaPriority priority, int64 limit)
{
	int64 now = sum_above(totals, priority, AA_SUM_GROWTH);
	int64 lately = read_peak(peak_above(totals, priority));
	int64 taken = aa_read(&totals->all[AA_SUM_HELD]) -
				  aa_read(&totals->all[AA_SUM_GROWTH]) + now;
	int64 most = aa_less_reserve(limit) - limit / AA_RESERVE_DIVISOR - taken;

	return Max(Min(2 * Max(now, lately) - now, most), 0);
}

/*
 * Corrects the AaCrowd of a shared limit for priorities.  The caller has filled
 * it in as if all were equal.
 */
void
aa_priority_add_facts(AaUsage *usage, AaLimit which)
{
	AaTotals *totals = aa_totals(aa_group_under(usage, which));
	AaCrowd *crowd = &usage->crowd[AA_SHARED(which)];
	AaPriority priority = usage->priority;
	int64 unheeded = sum_below(totals, priority, AA_SUM_PROMISED) +
					 sum_below(totals, priority, AA_SUM_AWAITED);

	if (which == AA_LIMIT_GROUP)
		unheeded += sum_below(totals, priority, AA_SUM_AWAITED_IN_GROUP);
	if (priority != AA_PRIORITY_HIGH)
		crowd->claimed = claim_above(totals, priority, usage->limit[which]);
	crowd->lower_growth = sum_below(totals, priority, AA_SUM_GROWTH);
	crowd->higher_growth = sum_above(totals, priority, AA_SUM_GROWTH);
	crowd->others_wanted =
		Max(crowd->others_wanted - unheeded, 0) + crowd->claimed;
}
