/*
 * account.h
 *	  Counts the bytes that this process's contexts hold.  Decides nothing.
 *
 * Bytes are counted when a context gets or loses a block, never for a chunk.
 * With aset_alt.count_all, outside/count.c adds what is in no context.  The
 * window is the range from "floor" to "ceiling".  While the count stays in it,
 * a change only writes this process's own variables.  Code that moves the count
 * out of the window calls aa_limit_sync(), which publishes the count and sets a
 * new window around it.
 *
 * Nothing here allocates or throws.  All sizes are in bytes.
 */
#ifndef AA_ACCOUNT_H
#define AA_ACCOUNT_H

#include "mcxt_shim.h"

/*
 * This stands for no limit.  No process can hold as much, yet adding a few such
 * values cannot overflow.
 */
#define AA_UNLIMITED (INT64CONST(1) << 56)

/*
 * The pool may always keep this much without its being counted, so that short
 * statements find free blocks even near a limit.
 */
#define AA_LEAST_POOL_ROOM (2 * AA_MB)

/* This process's count.  aa_account is the only instance. */
typedef struct AaAccount
{
	int64 held;
	int64 recent_peak; /* highest "held" since the last fold_peak() */

	/* The window; see aa_account_set_window(). */
	int64 ceiling;
	int64 floor;
	bool must_ask; /* the window is shut: ask before any allocation */

	int64 outside;	 /* the part of "held" that is in no context */
	int64 most;		 /* "held" that statement_limit and backend_limit allow */
	int64 pooled;	 /* free memory in the pool, which maintains this */
	int64 pool_room; /* most that the limits leave for the pool */
	int64 pool_uncounted; /* most of "pooled" that shared limits do not count */
	int64 pooled_ceiling; /* above this, "pooled" is to be published */

	/*
	 * Only account.c writes the remaining fields.  Its head explains the base
	 * and the mark.
	 */
	int64 base;
	int64 growth; /* the statement's peak above "base" */
	int64 mark;	  /* "base" of a statement that began at the last mark */

	/* These are the peak growth before the last mark, and since then. */
	int64 growth_to_mark;
	int64 growth_from_mark;
	int64 folded; /* "held" at the last fold_peak(); -1 forces the next */
	int64 process_peak;
	int64 measure_peak;

	/*
	 * A swing is a fall below the window's floor, followed by a rise past its
	 * ceiling.  The statement's swings are counted; see MANY_SWINGS.
	 */
	int64 swings;
	bool is_falling;
} AaAccount;

extern AA_HIDDEN AaAccount aa_account;

/* The setting aset_alt.count_all. */
extern AA_HIDDEN bool aa_count_all;

/* The state of one aa_account_measure_begin(). */
typedef struct AaMeasure
{
	int64 start;
	int64 outer_peak;
} AaMeasure;

extern void aa_account_publish(void);
extern bool aa_account_publish_if_near(void);
extern void aa_account_publish_pooled(void);
extern void aa_account_set_window(int64 room, int64 tightest_limit);
extern void aa_account_set_pool_room(int64 room, int64 uncounted);

extern void aa_account_mark(void);
extern int64 aa_account_restart_at_mark(void);
extern void aa_account_add_old(int64 bytes);
extern void aa_account_set_outside(int64 bytes, int64 old);
extern void aa_account_resume(int64 bytes);
extern int64 aa_account_statement_bytes(void);
extern int64 aa_account_statement_peak(void);
extern int64 aa_account_process_peak(void);

extern void aa_account_measure_begin(AaMeasure *measure);
extern int64 aa_account_measure_end(const AaMeasure *measure);

/* Counts more bytes.  The caller checks whether they have left the window. */
static inline void
aa_account_add(int64 bytes)
{
	aa_account.held += bytes;
	if (aa_account.held > aa_account.recent_peak)
		aa_account.recent_peak = aa_account.held;
}

/* Stops counting bytes.  Returns whether the count is now below the window. */
static inline bool
aa_account_subtract(int64 bytes)
{
	Assert(bytes >= 0 && bytes <= aa_account.held);
	aa_account.held -= bytes;
	return aa_account.held < aa_account.floor;
}

/* Returns by how much the statement has grown in this process. */
static inline int64
aa_account_own_growth(void)
{
	return aa_account.held - aa_account.base;
}

/* Can this much be added without asking the limits? */
static inline bool
aa_account_has_room(int64 bytes)
{
	return aa_account.held + bytes <= aa_account.ceiling;
}

#endif /* AA_ACCOUNT_H */
