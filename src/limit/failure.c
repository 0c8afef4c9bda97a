/*
 * failure.c
 *	  Makes an allocation fail with an error of our own wording.
 *
 * A context's allocation method may have to report a failure by returning NULL,
 * and before PostgreSQL 17 always does.  Whoever gets that NULL raises a plain
 * "out of memory", or copes without the memory.  So the reason is remembered,
 * and reaches the error in one of two ways.  The server's own report begins by
 * printing TopMemoryContext's statistics, from where aa_raise_failure() raises
 * ours instead and spares the log the dump.  Any other report is reworded by an
 * error context callback.  That goes at the bottom of the callback stack, where
 * it needs no unlinking until the statement ends.  It is there only after a
 * refusal, since other extensions count the entries of that stack.
 *
 * A library that gets a NULL may report anything at all, such as a syntax
 * error.  So for a library every error is reworded, until
 * aa_reword_all_errors() is called with NULL.
 */
#include "postgres.h"

#include "limit/failure.h"

static void reword_error(void *arg);

static struct
{
	AaDescribeFn describe; /* NULL once reported, or after a real failure */
	AaDescribeFn volatile describe_all; /* any thread may set it */
	ErrorContextCallback rewording;
	bool is_rewording;
} failure = {.rewording.callback = reword_error};

static AaDescribeFn
take_description(void)
{
	AaDescribeFn describe = failure.describe;

	failure.describe = NULL;
	return describe;
}

/* Is this neither a mere message, nor the result of a cancel or a shutdown? */
static bool
is_failure(int code)
{
	int category = ERRCODE_TO_CATEGORY(code);

	return category != ERRCODE_SUCCESSFUL_COMPLETION &&
		   category != ERRCODE_WARNING &&
		   category != ERRCODE_OPERATOR_INTERVENTION;
}

/*
 * If aa_reword_all_errors() is in effect, rewords the error that is being
 * raised, or that a PG_CATCH() block is about to pass on.
 */
void
aa_reword_if_asked(void)
{
	AaDescribeFn describe_all = failure.describe_all;

	if (describe_all != NULL && is_failure(geterrcode()))
	{
		errcode(ERRCODE_OUT_OF_MEMORY);
		describe_all();
	}
}

static void
reword_error(void *arg)
{
	aa_reword_if_asked();

	/* The regular expression compiler has its own code for a lack of memory. */
	if (failure.describe != NULL &&
		(geterrcode() == ERRCODE_OUT_OF_MEMORY ||
		 geterrcode() == ERRCODE_INVALID_REGULAR_EXPRESSION))
	{
		errcode(ERRCODE_OUT_OF_MEMORY);
		failure.is_rewording = true;
		take_description()();
		failure.is_rewording = false;
	}
}

/*
 * Is an AaDescribeFn being called to reword another's report, rather than for
 * an error of our own?
 */
bool
aa_is_rewording(void)
{
	return failure.is_rewording;
}

/* Raises the error for the last NULL, if that was ours and is unreported. */
void
aa_raise_failure(void)
{
	AaDescribeFn describe = take_description();

	if (describe == NULL)
		describe = failure.describe_all;
	if (describe != NULL)
		ereport(ERROR, (errcode(ERRCODE_OUT_OF_MEMORY), describe()));
}

/* Call this where the next out-of-memory error would have another cause. */
void
aa_forget_failure(void)
{
	failure.describe = NULL;
}

/* Makes sure that the errors raised from here on can be reworded. */
void
aa_watch_errors(void)
{
	ErrorContextCallback **link = &error_context_stack;

	while (*link != NULL && *link != &failure.rewording)
		link = &(*link)->previous;
	*link = &failure.rewording;
}

/*
 * Removes our error context callback.  Call this between statements, when the
 * stack has no other entry.
 */
pg_attribute_hot void
aa_stop_watching_errors(void)
{
	if (unlikely(error_context_stack == &failure.rewording))
		error_context_stack = NULL;
}

/* Gives every error this wording; NULL ends that.  Any thread may call it. */
void
aa_reword_all_errors(AaDescribeFn describe)
{
	failure.describe_all = describe;
}

/* Returns what aa_reword_all_errors() has set, or NULL. */
AaDescribeFn
aa_wording_of_all_errors(void)
{
	return failure.describe_all;
}

/* Raises SQLSTATE 53200, or returns NULL if the flags ask for that. */
void *
aa_fail_with(AaDescribeFn describe, int flags)
{
	failure.describe = describe;
	if ((flags & MCXT_ALLOC_NO_OOM) == 0)
		aa_raise_failure();
	aa_watch_errors();
	return NULL;
}
