/*
 * unseen.c
 *	  Counts the contexts that have never been used.
 *
 * We hear of a context at its first allocation, but one that is never used
 * still holds its first block; every open cursor has a few.  So the context
 * tree is walked whenever the process has grown by a step, and such contexts
 * are counted late by up to that step.  What a statement's first walk finds may
 * be left from earlier statements, so it is not counted as that statement's
 * growth.
 *
 * Each open savepoint has such a context, which is far larger than the counted
 * memory that the savepoint adds.  Nested savepoints could therefore take much
 * memory before a walk is due.  So under a limit, session/hooks.c counts a
 * savepoint's context as soon as another savepoint is made inside it.
 *
 * Nothing here allocates or throws.
 */
#include "postgres.h"

#include "account/account.h"
#include "alloc/table.h"
#include "alloc/unseen.h"
#include "limit/usage.h"
#include "server/contexts.h"

/*
 * The step between two walks is STEP_PER_CONTEXT bytes for each context in the
 * tree, which keeps the cost of walking constant for each byte of growth.  It
 * is at least MIN_STEP, so that small statements seldom walk at all.
 */
#define MIN_STEP AA_MB
#define STEP_PER_CONTEXT 256

/*
 * A large statement walks less often: its step may be as large as its growth
 * divided by GROWTH_DIVISOR.  That is capped at the tightest limit divided by
 * LIMIT_DIVISOR, so that the growth between two walks stays a small part of any
 * limit.
 */
#define GROWTH_DIVISOR 32
#define LIMIT_DIVISOR 128

static struct
{
	int64 step;	  /* bytes of growth between walks */
	int64 due_at; /* bytes held */
	bool walked_in_statement;
	AaLargest *near_peak;
} walks = {.step = MIN_STEP};

/*
 * Makes an unseen context a pending or a counted one.  Returns the bytes that
 * the caller must add to the account, which are 0 if the context was not
 * unseen.
 */
int64
aa_take_on_if_unseen(MemoryContext context)
{
	AaType type = aa_shim_type(context);
	AaTableId table = AA_TABLE_COUNTED;

	if (context->methods != aa_server_table[type])
		return 0;

	/* ErrorContext and TopMemoryContext are never adopted. */
	if (context->isReset && context != ErrorContext &&
		context != TopMemoryContext)
		table = AA_TABLE_PENDING;
	context->methods = &aa_tables.all[table + type].methods;
	return (int64) context->mem_allocated;
}

/*
 * Walks the context tree, and counts every unseen context.  The caller should
 * call aa_limit_sync() afterwards.
 */
void
aa_count_unseen(void)
{
	int64 count = 0;
	int64 found = 0;

	aa_foreach_context(context, TopMemoryContext)
	{
		found += aa_take_on_if_unseen(context);
		count++;
	}
	if (walks.walked_in_statement)
		aa_account_add(found);
	else
		aa_account_add_old(found);
	walks.walked_in_statement = true;
	walks.step = Max(count * STEP_PER_CONTEXT, MIN_STEP);
}

void
aa_count_unseen_if_due(void)
{
	int64 large_step;

	if (aa_account.held <= walks.due_at || aa_tables.inactive_reason != NULL)
		return;
	aa_count_unseen();
	if (walks.near_peak != NULL)
		aa_find_largest(walks.near_peak);
	large_step = Min((aa_account.held - aa_account.base) / GROWTH_DIVISOR,
					 aa_tightest(aa_limits_in_force()) / LIMIT_DIVISOR);
	walks.due_at = aa_account.held + Max(walks.step, large_step);
}

/*
 * Call this when a statement begins.  A walk is due only when the statement
 * holds more than at its last one, so that is also a good time to note the
 * largest contexts.  Each such walk stores them in *near_peak, unless near_peak
 * is NULL.
 */
void
aa_unseen_begin_statement(AaLargest *near_peak)
{
	walks.due_at = Min(walks.due_at, aa_account.held + walks.step);
	walks.walked_in_statement = false;
	walks.near_peak = near_peak;
}
