/*
 * limit.h
 *	  Asks aa_decide() about this process, and carries out its verdict.
 */
#ifndef AA_LIMIT_H
#define AA_LIMIT_H

#include "limit/failure.h"
#include "limit/report.h"
#include "limit/usage.h"
#include "limit/window.h"

extern void aa_limit_after_growth(void);

/*
 * These return NULL to grant.  For a refusal they return the function that
 * words the error, which the caller passes to aa_fail_with().
 */
extern AaDescribeFn aa_limit_request(MemoryContext context, int64 bytes,
									 bool is_resize);
extern AaDescribeFn aa_limit_file_request(int64 bytes);
extern AaDescribeFn aa_limit_check(bool *must_wait, AaLimit *held_at);

extern AaExcess *aa_limit_outside_request(AaRequester requester, int64 bytes);
extern bool aa_limit_thread_request(int64 uncounted, int64 bytes,
									AaExcess *excess);
extern void aa_limit_note_holders(AaExcess *excess);
extern void aa_limit_count_refusal(void);
extern void aa_limit_reword_as_refusal(void);
extern bool aa_limit_may_shed(AaRequester requester, MemoryContext context,
							  int64 bytes);

extern void aa_limit_begin_statement(AaStatementClass unparsed);
extern void aa_limit_after_subtransaction_abort(void);
extern bool aa_limit_session_must_end(void);
extern void aa_limit_end_session(void);

#endif /* AA_LIMIT_H */
