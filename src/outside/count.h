/*
 * count.h
 *	  Counts the memory that is in no context.  Sizes are in bytes.
 */
#ifndef AA_COUNT_H
#define AA_COUNT_H

#include "datatype/timestamp.h"

#include "account/account.h"
#include "account/slots.h"
#include "limit/policy.h"

typedef struct AaOutside
{
	/* This much may be requested before the next look. Any thread lowers it. */
	volatile int64 budget;

	/*
	 * This is set while our own code causes a call of malloc() that the limits
	 * need not judge, as for the block of a counted context, which has been
	 * judged already.
	 */
	bool is_admitted;

	/* Uncounted bytes that other threads have asked for since the last look. */
	volatile int64 asked_by_threads;

	/*
	 * stop.c notes here when the first alert since the last look came, or 0 if
	 * none has, and how many bytes were uncounted then.
	 */
	volatile TimestampTz alerted_at;
	volatile int64 uncounted_at_alert;

	/* The rest belongs to count.c. */
	int64 budget_given;
	int64 promised;
	int64 untouched; /* mapped less resident; 0 before the first look */
	int64 touched;	 /* resident, private and outside contexts */
	int64 may_be_hidden;
	int64 contexts_at_look;
	bool looked_in_statement;
} AaOutside;

extern AA_HIDDEN AaOutside aa_outside;

extern void aa_outside_look(void);
extern void aa_outside_look_at_end(void);
extern void aa_outside_look_back(void);
extern void aa_outside_note_reserved(int64 bytes);
extern void aa_outside_restart(void);
extern void aa_outside_promise(int64 bytes, bool is_shared);
extern void aa_outside_set_budget(int64 bytes);
extern int64 aa_outside_uncounted(void);
extern int64 aa_outside_of(AaSlot *slot);

/* Has the process reserved memory that it can fill without asking? */
static inline bool
aa_outside_has_reserved(void)
{
	return pg_atomic_read_u32(&aa_slots.mine->has_reserved) != 0;
}

/*
 * Makes sure that the monitor is watching this process.  Call this before a
 * process with a limit does any work.
 */
static inline void
aa_be_watched(void)
{
	if (unlikely(pg_atomic_read_u32(&aa_slots.mine->is_watched) == 0))
		aa_wake_monitor();
}

/*
 * Makes aa_outside_is_stale() true, after a change that only a look can
 * measure.  Any thread may call this.
 */
static inline void
aa_outside_note_stale(void)
{
	aa_outside.contexts_at_look = AA_UNLIMITED;
}

/*
 * Call this when a statement begins.  It also clears is_admitted, which an
 * error can leave set.
 */
static inline void
aa_outside_begin_statement(void)
{
	aa_outside.looked_in_statement = aa_outside.is_admitted = false;
	aa_outside.budget_given = aa_outside.budget;
}

/*
 * Could the count have gone wrong by much during this statement?  It could if
 * the statement has needed a look, or if memory is known to be uncounted.  It
 * also could if the contexts have shrunk by over 2 MB since the last look,
 * because malloc() may be keeping their blocks.
 */
static inline bool
aa_outside_is_stale(void)
{
	return aa_outside.looked_in_statement ||
		   aa_read(&aa_slots.mine->unseen) > 0 ||
		   aa_account.held - aa_account.outside <
			   aa_outside.contexts_at_look - 2 * AA_MB;
}

#endif /* AA_COUNT_H */
