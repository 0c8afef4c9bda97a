/*
 * problem.c
 *	  Reports damage to a context's memory.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "alloc/problem.h"

void
aa_report_problem(int level, const char *context_name, const char *text)
{
	ereport(level, (errcode(ERRCODE_DATA_CORRUPTED),
					errmsg_internal("problem in memory context \"%s\": %s",
									context_name, text)));
}

/*
 * An AaProblemFn that gives a WARNING.  It holds off interrupts, so that a
 * cancel request cannot throw an error out of the middle of a context's method.
 */
void
aa_warn_of_problem(const char *context_name, const char *text, void *arg)
{
	ErrorContextCallback *callbacks = error_context_stack;

	/* Skip the callbacks, whose data may be in the memory being freed. */
	error_context_stack = NULL;
	HOLD_INTERRUPTS();
	aa_report_problem(WARNING, context_name, text);
	RESUME_INTERRUPTS();
	error_context_stack = callbacks;
}
