/*
 * policy.h
 *	  The numbers by which memory is shared.
 *
 * With aset_alt.spill, sharing keeps two promises.  A statement that peaks
 * below half of its room does not spill, however busy the server is.  A
 * statement that needs at most half of a limit finishes, even in a crowd,
 * unless sessions and small statements hold the rest.  So memory that can spill
 * and memory that cannot must each be able to have half.  That fraction follows
 * from the promises, and has no constant here.
 *
 * Three files apply the numbers, and each states its rules at its head.
 * share.c says how much each consumer may hold, turn.c who may grow with memory
 * that cannot spill, and surplus.c what caches and pools have to give back.
 * Like decide.c, they read nothing but their arguments and change nothing.
 * test/decision/cases.c has examples.
 *
 * A constant named *_DIVISOR stands for a fraction: 8 means an eighth.
 */
#ifndef AA_POLICY_H
#define AA_POLICY_H

#include "server/work_mem.h"

/*
 * The reserve is an eighth of a limit.  Consumers, caches and pools stop
 * growing when only the reserve is free.  It is left for the many small
 * allocations of a running plan, and for small statements, which never wait.
 */
#define AA_RESERVE_DIVISOR 8

/*
 * The excess is the 5% by which the cluster or a group may pass its limit.  It
 * lets other statements go on while the largest is being ended, and makes room
 * for small statements.  container.c leaves it free above an automatic limit.
 */
#define AA_EXCESS_DIVISOR 20

/*
 * A statement is always small up to this size, however many clients there are,
 * so that an administrator can still read the views and end a session.  This
 * also serves as the size below which a process's growth is not worth a closer
 * look.
 */
#define AA_SMALL_STATEMENT (2 * AA_MB)

/*
 * An amount below this is negligible.  Such growth causes no review, such a
 * pool is not worth asking for, and a plan's hash tables may always start with
 * this much.
 */
#define AA_TRIFLE (256 * AA_KB)

/*
 * With count_all, a process may request at most this much from malloc() between
 * two looks at its size.  Its count can thus lag by this much.
 */
#define AA_MOST_BUDGET (4 * AA_MB)

/*
 * A sort that has this much for each of its runs merges them in one pass, even
 * if it is somewhat larger than expected.  A hash table's batches need less.
 *
 * An allowance of A bytes cuts N bytes of rows into N / A runs.  So one pass
 * needs A = sqrt(N * AA_MERGE_BUFFER), which is 23 MB times the square root of
 * the gigabytes of rows.
 */
#define AA_MERGE_BUFFER (512 * AA_KB)

/*
 * A hash join is promised the size that it has planned its batches for; see
 * aa_promise().  That size is an estimate, and others must do without it, so
 * the promise is at most this many times what the join already holds.
 */
#define AA_PROMISE_FACTOR 8

/*
 * A bitmap, and a hash table in shared memory, cannot give memory back once
 * they have started, and they peak at these multiples of their allowance.  So a
 * bitmap starts with a sixth of what it could otherwise have.  A shared table,
 * whose segments are larger than its contents, starts with five eighths.
 */
#define AA_BITMAP_OVERSHOOT 6.0
#define AA_SEGMENT_OVERSHOOT 1.6

/*
 * Under the allocators "stock" and "guard", a review cannot find every tuple
 * store, and so cannot make it shrink.  There work_mem is a third of what a
 * consumer could otherwise have, so that two such stores fit at once.  It is
 * not cut below the server's default.
 */
#define AA_UNFOLLOWED_DIVISOR 3

/*
 * LLVM takes about this much in each process, and cannot give it back.  With
 * spill and count_all, a plan runs without JIT unless twice this much is free
 * for each of its processes.
 */
#define AA_JIT_BYTES (32 * AA_MB)

/*
 * A hashed subquery cannot spill.  If its table would not fit,
 * session/planning.c has it run for each row instead, but only where that will
 * not take far too long.  Either one call must be AA_CHEAPER_CALL times cheaper
 * than reading the whole subquery, or the whole plan must cost no more than
 * AA_SLOWER_PLAN such readings.
 */
#define AA_CHEAPER_CALL 100
#define AA_SLOWER_PLAN 1000

/*
 * These times are measured from a statement's last growth.  A statement is
 * blocked while it waits for a heavyweight lock, its client or another server;
 * pg_sleep() does not count.
 *
 * A blocked statement loses its place in line after AA_BLOCKED_AFTER_MS.  That
 * is short, because it may be waiting for a lock that someone behind it holds.
 *
 * Any statement loses its place after AA_PAUSED_AFTER_MS, since it probably has
 * all that it needs.  Others may still wait for it to end and free its memory.
 *
 * After AA_GIVE_UP_AFTER_MS, no one waits for the memory of a blocked statement
 * any longer, since it may never end.
 */
#define AA_BLOCKED_AFTER_MS 250
#define AA_PAUSED_AFTER_MS 5000
#define AA_GIVE_UP_AFTER_MS 10000

/*
 * Sessions are asked to give back pools and to shed when 70% of a shared limit
 * is in use.  That is well before the reserve, because other processes take a
 * while to answer.  Under backend_limit a session sheds for itself, and need
 * not begin until it reaches the reserve.
 *
 * Shedding goes on until 60% of the limit is in use, so that it is not needed
 * again at once.
 */
#define AA_SHARED_SHEDS_ABOVE 0.7
#define AA_SHED_TO 0.6

/*
 * All pools together may keep a sixteenth of a shared limit without its being
 * counted.  Statements then find free blocks, while the memory in use stays
 * near the limit.
 */
#define AA_POOLS_DIVISOR 16

/* Returns what is left of this much when its reserve is taken off. */
static inline int64
aa_less_reserve(int64 bytes)
{
	return bytes - bytes / AA_RESERVE_DIVISOR;
}

/*
 * Returns the size up to which a statement is small.  A small statement never
 * waits for its turn, and the shared limit never ends it.  The size is the
 * excess divided by the number of clients, so that one such statement from each
 * client fits in the excess.  With very many clients AA_SMALL_STATEMENT is
 * more, and holds instead.
 */
static inline int64
aa_small_statement(int64 limit, int clients)
{
	return Max(limit / AA_EXCESS_DIVISOR / Max(clients, 1), AA_SMALL_STATEMENT);
}

#endif /* AA_POLICY_H */
