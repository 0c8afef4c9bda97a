/*
 * plans.c
 *	  Chooses which saved plans to free, and knows when that is safe.
 *
 * The server counts each plan's uses, but does not say when they were.  So the
 * counts are noted whenever plans are shed, which is called a round, and
 * compared the next time.  Plans go in the order of the last round by which
 * they had been used.  Within a round, those that were used less go first, and
 * then the older.
 *
 * A saved statement must not be touched while the server revalidates, plans or
 * describes it.  Our hooks' frames and error_context_stack tell when that can
 * be.  The server comes to its plan cache in four ways:
 *
 * For a Bind message, where debug_query_string is the statement's own text.
 *
 * For EXECUTE, where the innermost frame is that command's.
 *
 * Through SPI or an SQL function, where a callback in the server's code has
 * been pushed since the innermost frame began.
 *
 * To describe the result, for a Describe message or after EXECUTE has run.
 * That leaves no trace.  So where we have no frame, plans are freed only in
 * three cases: the process is reading a message, it is at a check inside a
 * statement, or it has a statement's text but has not recognized the statement
 * yet.
 *
 * Any frame or callback that is pushed on top of these belongs to code that
 * runs inside the parser or the planner.  Other plans can be freed there.
 * While a statement is parsed again, it has nothing left to free.  While it is
 * planned, the planner's frame has its text, by which is_in_progress() spares
 * it.  A running statement is spared by the text in the executor's frame,
 * because a foreign key's trigger drops a plan that it finds invalid, even if
 * that plan is running further out.
 *
 * An extension can also call the plan cache directly, and leave no such trace.
 * So last of all we look for the cache's functions on the C stack.
 */
#include "postgres.h"

#include "server/compat.h"

#include "account/slots.h"
#include "relief/frames.h"
#include "relief/plans.h"
#include "server/callers.h"
#include "server/contexts.h"
#include "server/plan_cache.h"
#include "server/state.h"

typedef struct Entry
{
	AaSavedPlan plan; /* first, for sorting by its source's address */
	int64 round;	  /* the last round by which it had been used */
	int64 uses_in_round;
} Entry;

/*
 * The entries are in an array from malloc(), which between rounds is sorted by
 * the statements' addresses.  Those addresses are then only compared, since the
 * statements may be gone.
 */
static struct
{
	Entry *entries;
	int count;
	int64 round;
} state;

/* Applies the tests at the head of this file, but for the last. */
static bool
server_may_be_in_plan_cache(bool in_allocation)
{
	AaHookFrame *frame = aa_innermost_frame;
	ErrorContextCallback *top = aa_innermost_error_context();

	if (frame != NULL && top == frame->error_context)
		return frame->uses_plan_cache;
	if (top != NULL && aa_is_server_code((void *) top->callback))
		return true;
	if (frame != NULL || pq_is_reading_msg())
		return false;
	return debug_query_string == NULL ||
		   (in_allocation && pg_atomic_read_u32(&aa_slots.mine->is_idle) == 0);
}

/*
 * May saved plans be freed here?  "in_allocation" says that the caller is
 * inside a context's allocation.  The answer can be trusted only if every call
 * of our hooks that is in progress has a frame.
 */
bool
aa_plans_can_be_freed(bool in_allocation)
{
	return !server_may_be_in_plan_cache(in_allocation) &&
		   !aa_plan_cache_is_on_stack(aa_innermost_frame);
}

static bool
is_in_progress(const CachedPlanSource *source)
{
	for (AaHookFrame *frame = aa_innermost_frame; frame != NULL;
		 frame = frame->outer)
	{
		if (frame->text == source->query_string)
			return true;
	}
	return source->query_string == debug_query_string;
}

static Entry
entry_for(const AaSavedPlan *plan)
{
	Entry entry = {*plan, state.round, plan->uses};
	const Entry *last = state.count == 0 ?
							NULL :
							bsearch(&entry, state.entries, state.count,
									sizeof(Entry), aa_compare_addresses);

	if (last != NULL && last->plan.uses == plan->uses)
	{
		entry.round = last->round;
		entry.uses_in_round = last->uses_in_round;
	}
	else if (last != NULL && last->plan.uses < plan->uses)
		entry.uses_in_round -= last->plan.uses;
	return entry;
}

/*
 * Begins a round, and returns the bytes that all saved statements hold.  No
 * statement may run between this and aa_plans_free().
 */
int64
aa_plans_take_stock(void)
{
	int count;
	AaSavedPlan *plans = aa_list_saved_plans(&count);
	Entry *entries = malloc((count + 1) * sizeof(Entry));
	int64 bytes = 0;

	if (entries == NULL)
		count = 0;
	state.round++;
	for (int i = 0; i < count; i++)
	{
		entries[i] = entry_for(&plans[i]);
		bytes += plans[i].bytes;
	}
	free(plans);
	free(state.entries);
	state.entries = entries;
	state.count = count;
	return bytes;
}

static int
compare_by_need(const void *a, const void *b)
{
	const Entry *left = a;
	const Entry *right = b;

	if (left->round != right->round)
		return left->round < right->round ? -1 : 1;
	if (left->uses_in_round != right->uses_in_round)
		return left->uses_in_round < right->uses_in_round ? -1 : 1;
	return left->plan.place - right->plan.place;
}

/* Frees the least needed plans until is_enough(), and ends the round. */
void
aa_plans_free(bool (*is_enough)(void))
{
	qsort(state.entries, state.count, sizeof(Entry), compare_by_need);
	for (int i = 0; i < state.count && !is_enough(); i++)
	{
		if (!is_in_progress(state.entries[i].plan.source))
			aa_free_saved_plan(&state.entries[i].plan);
	}
	qsort(state.entries, state.count, sizeof(Entry), aa_compare_addresses);
}
