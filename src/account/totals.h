/*
 * totals.h
 *	  What the processes under one shared limit hold together.
 *
 * The cluster has one set of totals, and each group has another.  Any process
 * adds to them and reads them without a lock.  All sizes are in bytes.
 */
#ifndef AA_TOTALS_H
#define AA_TOTALS_H

#include "port/atomics.h"

#include "mcxt_shim.h"

/* The values of aset_alt.priority. */
typedef enum AaPriority
{
	AA_PRIORITY_LOW = -1,
	AA_PRIORITY_NORMAL = 0,
	AA_PRIORITY_HIGH = 1
} AaPriority;

/* Each process adds its own part to these, and takes it back when it leaves. */
typedef enum AaSum
{
	AA_SUM_HELD, /* includes the slots' "unseen" */
	AA_SUM_POOLED,
	AA_SUM_KEPT,
	AA_SUM_GROWTH, /* of the statements that can be refused */
	AA_SUM_SPARED, /* growth that no limit refuses */
	AA_SUM_PROMISED,
	AA_SUM_AWAITED, /* by requests that wait at cluster_limit */
	AA_SUM_CLIENTS,
	AA_SUM_RANKED, /* processes whose priority is not the normal one */
	AA_SUM_AWAITED_IN_GROUP,
	AA_SUM_DRY, /* the part of AA_SUM_SPARED that only a dry run spares */
	AA_NSUMS
} AaSum;

/* Events since the server started, in the order of the views' columns. */
typedef enum AaCounter
{
	AA_COUNT_EARLY_SPILLS,
	AA_COUNT_SPILLED_BYTES,
	AA_COUNT_WAITS,
	AA_COUNT_WAIT_US,
	AA_COUNT_REFUSALS,
	AA_COUNT_SESSIONS_ENDED,
	AA_COUNT_RELEASES,
	AA_COUNT_SHEDS,
	AA_COUNT_SHED_BYTES,
	AA_COUNT_WOULD_REFUSE,
	AA_NCOUNTERS
} AaCounter;

/* The most that some statements have lately held together. */
typedef struct AaRecentPeak
{
	pg_atomic_uint64 bytes;
	pg_atomic_uint64 at; /* a TimestampTz */
} AaRecentPeak;

typedef struct AaTotals
{
	pg_atomic_uint64 all[AA_NSUMS];

	/*
	 * These are the parts of "all" that belong to processes of low and of high
	 * priority.  The rest is that of normal priority.
	 */
	pg_atomic_uint64 low[AA_NSUMS];
	pg_atomic_uint64 high[AA_NSUMS];

	/*
	 * These are the recent peaks of all statements above low priority, and of
	 * all above normal priority; see limit/priority.c.
	 */
	AaRecentPeak above_low;
	AaRecentPeak above_normal;

	pg_atomic_uint64 counters[AA_NCOUNTERS];
} AaTotals;

static inline int64
aa_read(pg_atomic_uint64 *counter)
{
	return (int64) pg_atomic_read_u64(counter);
}

static inline void
aa_init_totals(AaTotals *totals)
{
	for (int i = 0; i < AA_NSUMS; i++)
	{
		pg_atomic_init_u64(&totals->all[i], 0);
		pg_atomic_init_u64(&totals->low[i], 0);
		pg_atomic_init_u64(&totals->high[i], 0);
	}
	pg_atomic_init_u64(&totals->above_low.bytes, 0);
	pg_atomic_init_u64(&totals->above_low.at, 0);
	pg_atomic_init_u64(&totals->above_normal.bytes, 0);
	pg_atomic_init_u64(&totals->above_normal.at, 0);
	for (int i = 0; i < AA_NCOUNTERS; i++)
		pg_atomic_init_u64(&totals->counters[i], 0);
}

static inline const char *
aa_priority_name(AaPriority priority)
{
	if (priority == AA_PRIORITY_NORMAL)
		return "normal";
	return priority == AA_PRIORITY_LOW ? "low" : "high";
}

#endif /* AA_TOTALS_H */
