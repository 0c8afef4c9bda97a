/*
 * unseen.c
 *	  Counts the contexts that have never been used.
 *
 * We hear of a context at its first allocation, but one that is never used
 * still holds its first block; every open cursor has a few.  So the tree is
 * walked whenever the process has grown by a step that is proportional to the
 * number of contexts, which keeps the cost per byte constant.  What a
 * statement's first walk finds may be its predecessors', so it is not held
 * against that statement.
 *
 * Open savepoints outweigh by far the growth that would bring a walk, so each
 * one's context is counted as soon as another savepoint is made inside it.
 *
 * Nothing here allocates or throws.
 */
#include "postgres.h"

#include "account/account.h"
#include "alloc/table.h"
#include "alloc/unseen.h"
#include "limit/usage.h"
#include "server/contexts.h"

#define MIN_STEP AA_MB
#define STEP_PER_CONTEXT 256

/* A large statement takes larger steps, as far as the limits are unaffected. */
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
 * Gives a context a table of ours, unless it has been seen.  Returns the bytes
 * to count.
 */
int64
aa_take_on_if_unseen(MemoryContext context)
{
	AaType type = aa_shim_type(context);
	AaTableId table = AA_TABLE_COUNTED;

	if (context->methods != aa_server_table[type])
		return 0;

	/* Those two are never adopted. */
	if (context->isReset && context != ErrorContext &&
		context != TopMemoryContext)
		table = AA_TABLE_PENDING;
	context->methods = &aa_tables.all[table + type].methods;
	return (int64) context->mem_allocated;
}

/* The caller should call aa_limit_sync() afterwards. */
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
 * A walk comes only at a new high of the statement, which is also the time to
 * note its largest contexts.  They go to *near_peak, unless that is NULL.
 */
void
aa_unseen_begin_statement(AaLargest *near_peak)
{
	walks.due_at = Min(walks.due_at, aa_account.held + walks.step);
	walks.walked_in_statement = false;
	walks.near_peak = near_peak;
}
