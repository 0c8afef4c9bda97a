/*
 * library.h
 *	  Sees to what follows when malloc() or its kin is made to fail.
 */
#ifndef AA_LIBRARY_H
#define AA_LIBRARY_H

#include <signal.h>

#include "storage/ipc.h"

#include "limit/failure.h"
#include "limit/report.h"

/* This is set from a refusal until its error has been dealt with. */
extern AA_HIDDEN volatile sig_atomic_t aa_library_was_refused;

/*
 * This is set from the rollback that dealt with such an error until a plan has
 * finished, a subtransaction has begun or the statement has ended.
 */
extern AA_HIDDEN bool aa_library_error_was_just_caught;

extern bool aa_library_may_be_refused(int64 held);
extern void aa_library_note_refusal(const AaExcess *excess);
extern void aa_library_describe_refusal(void);
extern void aa_library_reword_caught_error(void);
extern void aa_library_forget_refusal(void);
extern void aa_library_after_abort(SubTransactionId id);
extern void aa_library_forget_threads_refusal(void);
extern void aa_library_end_session_if_thread_died(void);
extern void aa_library_stop(AaExcess *excess, bool is_in_library);
extern void aa_library_exits(void *caller);
extern bool aa_library_is_broken(void);

/*
 * Call this when the statement has gone on to other work after catching our
 * error.  Later errors are then not taken for ours.
 */
static inline void
aa_library_note_progress(void)
{
	aa_library_error_was_just_caught = false;
}

/*
 * Raises the error for a library that has gone on after its NULL.  Call this
 * before anything relies on the statement's success.  It does nothing in an
 * exiting process, which must still be able to drop its temporary tables.
 */
static inline void
aa_raise_if_library_was_refused(void)
{
	if (unlikely(aa_library_was_refused) && !proc_exit_inprogress)
		(void) aa_fail_with(aa_library_describe_refusal, 0);
}

#endif /* AA_LIBRARY_H */
