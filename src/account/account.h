/*
 * account.h
 *	  Counts the bytes that this process's contexts hold.  Decides nothing.
 *
 * Bytes are counted when a context gets or loses a block, never for a chunk.
 * With aset_alt.count_all, outside/count.c adds what is in no context.
 * While the count stays between the floor and the ceiling, a change is a few
 * private stores.  Whoever takes it outside calls aa_limit_sync(), which
 * publishes the count and sets a new window around it.
 *
 * Nothing here allocates or throws.  All sizes are in bytes.
 */
#ifndef AA_ACCOUNT_H
#define AA_ACCOUNT_H

#include "mcxt_shim.h"

/* More than any process can hold, yet safe to add to. */
#define AA_UNLIMITED (INT64CONST(1) << 56)

/* The pool may keep this much uncounted, whatever the limits. */
#define AA_LEAST_POOL_ROOM (2 * AA_MB)

typedef struct AaAccount
{
	int64 held;
	int64 recent_peak; /* of held, since account.c last looked */

	/* The window; see aa_account_set_window(). */
	int64 ceiling;
	int64 floor;
	bool must_ask; /* the window is shut: ask before any allocation */

	int64 outside;		  /* the part of "held" that is in no context */
	int64 most;			  /* that its own limits let the process hold */
	int64 pooled;		  /* free memory in the pool, which maintains this */
	int64 pool_room;	  /* most that the limits leave for the pool */
	int64 pool_uncounted; /* most of it that cluster_limit does not count */
	int64 pooled_ceiling; /* above this, "pooled" is to be published */

	/* The rest belongs to account.c, which explains it. */
	int64 base;
	int64 growth; /* the statement's peak above base */
	int64 mark;	  /* like base, for the last mark */
	int64 growth_to_mark;
	int64 growth_from_mark;
	int64 folded; /* "held" at the last fold, or -1 to force the next */
	int64 process_peak;
	int64 measure_peak;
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

static inline void
aa_account_add(int64 bytes)
{
	aa_account.held += bytes;
	if (aa_account.held > aa_account.recent_peak)
		aa_account.recent_peak = aa_account.held;
}

/* Returns whether the count has left the window. */
static inline bool
aa_account_subtract(int64 bytes)
{
	Assert(bytes >= 0 && bytes <= aa_account.held);
	aa_account.held -= bytes;
	return aa_account.held < aa_account.floor;
}

/* What the statement holds now in this process. */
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
