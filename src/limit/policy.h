/*
 * policy.h
 *	  The numbers by which memory is shared.
 *
 * docs/spilling.md states the rules.  Three files apply them: share.c says how
 * much each sort and hash table may hold, turn.c who may grow with memory that
 * cannot spill, and surplus.c what caches and pools have to give back.  Like
 * decide.c, they read nothing but their arguments and change nothing, and
 * test/decision/cases.c has examples.
 *
 * One fraction has no name, because it comes from the two promises.  Work that
 * peaks below half of its room must not spill, and work that needs half of the
 * limit must finish.  So both kinds of memory can always have half.
 */
#ifndef AA_POLICY_H
#define AA_POLICY_H

#include "server/work_mem.h"

/*
 * Sorts, hash tables, caches and pools leave this fraction of a limit free, for
 * the small change of running a plan and for statements that are yet to come.
 */
#define AA_RESERVE_DIVISOR 8

/*
 * The cluster or a group may be this fraction over its limit, while a larger
 * statement is being ended and through small statements.
 */
#define AA_EXCESS_DIVISOR 20

/* A statement is small up to this size, however many clients there are. */
#define AA_SMALL_STATEMENT (2 * AA_MB)

/* Less than this is worth neither a review nor any doubt of an estimate. */
#define AA_TRIFLE (256 * AA_KB)

/* The most that malloc() is asked for between two looks at the process. */
#define AA_MOST_BUDGET (4 * AA_MB)

/*
 * A sort that has this much for each of its runs merges them in one pass, even
 * if it is somewhat larger than expected.  A hash table's batches need less.
 */
#define AA_MERGE_BUFFER (512 * AA_KB)

/*
 * A hash join is promised the size that it has planned its batches for.  The
 * estimate is believed up to so many times what it has read.
 */
#define AA_PROMISE_FACTOR 8

/*
 * A bitmap, and a hash table in shared memory, cannot give memory back.  They
 * peak at so many times their allowance.
 */
#define AA_BITMAP_OVERSHOOT 6.0
#define AA_SEGMENT_OVERSHOOT 1.6

/*
 * Under the allocators "stock" and "guard" a review misses some tuple stores.
 * Each starts with this fraction of the room, so that two fit at once.
 */
#define AA_UNFOLLOWED_DIVISOR 3

/* LLVM takes about this much in each process, and cannot give it back. */
#define AA_JIT_BYTES (32 * AA_MB)

/*
 * A subquery whose hash table would not fit is run for each row instead, if a
 * call is so many times cheaper than reading it all, or if the whole plan then
 * costs no more than so many such readings.
 */
#define AA_CHEAPER_CALL 100
#define AA_SLOWER_PLAN 1000

/*
 * A statement loses its place in line when it has not grown for the first time
 * and is blocked, or for the second whatever it does.  If it is blocked after
 * the third, no one waits for its memory any longer.
 */
#define AA_BLOCKED_AFTER_MS 250
#define AA_PAUSED_AFTER_MS 5000
#define AA_GIVE_UP_AFTER_MS 10000

/*
 * Other processes take a while to give memory back, so they are asked at the
 * first part of a shared limit.  Shedding goes down to the second part of a
 * limit, so that it is seldom needed.
 */
#define AA_SHARED_SHEDS_ABOVE 0.7
#define AA_SHED_TO 0.6

/* All pools together keep this fraction of a shared limit uncounted. */
#define AA_POOLS_DIVISOR 16

static inline int64
aa_less_reserve(int64 bytes)
{
	return bytes - bytes / AA_RESERVE_DIVISOR;
}

/*
 * Returns the size up to which a statement is small.  A small statement never
 * waits for its turn, and the shared limit never ends it.  One from each client
 * fits in the excess, unless the clients are very many.
 */
static inline int64
aa_small_statement(int64 limit, int clients)
{
	return Max(limit / AA_EXCESS_DIVISOR / Max(clients, 1), AA_SMALL_STATEMENT);
}

#endif /* AA_POLICY_H */
