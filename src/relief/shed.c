/*
 * shed.c
 *	  Gives up caches and plans that can be rebuilt.
 *
 * With aset_alt.spill a session sheds on three occasions: when it ends a
 * statement near backend_limit, when another process asks it to because a
 * shared limit is near, and before one of those limits would refuse it.
 * aa_surplus() says what is near, and how much is to go.
 *
 * Held cursors go to disk first, since nothing of them has to be made again.
 * The rest goes in the order of what is cheapest to rebuild.  First come the
 * plans or the catalog entries, whichever take more memory, and then the other
 * of the two.  Compiled functions follow, and last the entries of the relations
 * that the transaction has locked.
 *
 * The transaction keeps the plans of the simple expressions that it has
 * evaluated.  If their function is freed and called again, it holds two copies
 * until it ends.  So such a function goes only when all else has not averted a
 * refusal, which would have come without aset_alt.spill too.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "alloc/compact.h"
#include "limit/cluster.h"
#include "limit/limit.h"
#include "limit/surplus.h"
#include "relief/plans.h"
#include "relief/release.h"
#include "relief/shed.h"
#include "server/catalog_cache.h"
#include "server/contexts.h"
#include "server/events.h"
#include "server/held_cursors.h"
#include "server/plan_cache.h"

/*
 * Between statements, a session sheds for backend_limit only if it holds this
 * fraction of the limit more than state.bare.  Otherwise a session that cannot
 * get below the threshold would shed in vain after every statement.
 */
#define REGROWTH_DIVISOR 32

/* Sizes are in bytes. */
static struct
{
	bool is_shedding;
	int64 target; /* shedding stops when no more than this is held */

	/* Have our hooks seen all of this statement with aset_alt.spill on? */
	bool has_frames;

	/*
	 * This estimates what cannot be shed.  It is the least that the process has
	 * held since its login, or since it last shed all that it could.
	 */
	int64 bare;
} state = {.bare = AA_UNLIMITED};

static bool
is_enough(void)
{
	return aa_account.held <= state.target;
}

/* Drops the unused catalog entries, and frees the blocks that they filled. */
static void
shed_catalogs(bool also_locked)
{
	if (is_enough())
		return;
	aa_drop_catalog_entries(also_locked);
	for (MemoryContext context = TopMemoryContext->firstchild; context != NULL;
		 context = context->nextchild)
		aa_compact(context);
}

/*
 * Tells other processes how much this one could shed.  "statement" is the
 * running statement's growth, which is presumably in use.
 */
static void
publish_sheddable(int64 statement)
{
	pg_atomic_write_u64(
		&aa_slots.mine->sheddable,
		aa_spill ? Max(aa_account.held - statement - state.bare, 0) : 0);
}

static void
shed_until_enough(void)
{
	bool catalogs_first =
		aa_plans_take_stock() < (int64) CacheMemoryContext->mem_allocated;

	if (catalogs_first)
		shed_catalogs(false);
	aa_plans_free(is_enough);
	if (!catalogs_first)
		shed_catalogs(false);
	if (!is_enough())
		aa_free_functions(is_enough, false);
	shed_catalogs(true);
}

/*
 * Tries to free "wanted" bytes, of which "needed" avert a refusal.  Held
 * cursors are moved only with "may_allocate", since copying their rows takes
 * memory.
 */
static void
give_up(int64 wanted, int64 needed, bool may_allocate)
{
	int64 before = aa_account.held;
	int64 statement = aa_account_own_growth();

	state.target = before - wanted;
	state.is_shedding = true;
	HOLD_INTERRUPTS();
	if (may_allocate)
		aa_spill_held_cursors(is_enough);
	if (!is_enough())
		shed_until_enough();
	if (before - aa_account.held < needed)
		aa_free_functions(is_enough, true);
	RESUME_INTERRUPTS();
	state.is_shedding = false;

	if (!is_enough())
		state.bare = Max(aa_account.held - statement, 0);
	aa_release_all();
	publish_sheddable(statement);
	if (aa_account.held < before)
	{
		aa_count_event(AA_COUNT_SHEDS, 1);
		aa_count_event(AA_COUNT_SHED_BYTES, before - aa_account.held);
	}
}

/* The listener for aa_events.shed.  Does not throw. */
static void
shed(int64 wanted, int64 needed)
{
	give_up(wanted, needed, false);
}

/*
 * The listener for aa_events.can_shed_here.  Shedding deletes contexts, so no
 * walk of the context tree may be in progress.  Some SQL functions, ours and
 * the server's, allocate during such a walk.  They are recognized by the
 * context that is asking.
 */
static bool
can_shed_here(MemoryContext asker)
{
	return state.has_frames && !state.is_shedding &&
		   !aa_interrupt_is_nested() && aa_plans_can_be_freed(asker != NULL) &&
		   (asker == NULL ||
			(strncmp(asker->name, "aset_alt", strlen("aset_alt")) != 0 &&
			 !aa_server_lists_contexts_in(asker)));
}

void
aa_shed_init(void)
{
	aa_events.release = aa_release_all;
	aa_events.shed = shed;
	aa_events.can_shed_here = can_shed_here;
}

/* Frees every plan and function that is not in use, whatever the settings. */
void
aa_shed_plans(void)
{
	state.target = 0;
	(void) aa_plans_take_stock();
	aa_plans_free(is_enough);
	aa_free_functions(is_enough, false);
}

/* Call this if some of the calls in progress may have no frame. */
void
aa_shed_note_missing_frames(void)
{
	state.has_frames = false;
}

/*
 * Call this when a statement is awaited.  A process that never calls it never
 * sheds for a limit.
 */
pg_attribute_hot void
aa_shed_begin_statement(void)
{
	state.has_frames = aa_spill;
	state.bare = Min(state.bare, aa_account.held);
	publish_sheddable(0);
	pg_atomic_write_u32(&aa_slots.mine->is_idle, true);
}

/*
 * Sheds what another process has asked for.  The request is cleared only
 * afterwards, because its senders count on the memory for as long as it is set.
 */
static pg_noinline void
serve_request(void)
{
	if (aa_spill && !aa_slot_is_dry(aa_slots.mine))
		give_up(aa_read(&aa_slots.mine->shed_request), 0, true);
	pg_atomic_write_u64(&aa_slots.mine->shed_request, 0);
}

/*
 * Serves another process's request to shed, or else moves held cursors to disk
 * if the backend is near backend_limit.  Call this from aa_events.interrupt.
 */
void
aa_shed_if_asked(void)
{
	int64 limit = aa_limits_in_force()[AA_LIMIT_BACKEND];
	int64 surplus = aa_surplus(AA_LIMIT_BACKEND, limit, aa_account.held);
	bool is_asked = aa_read(&aa_slots.mine->shed_request) != 0;
	AaServerState server;

	if ((!is_asked && surplus == 0) || !can_shed_here(NULL))
		return;
	server = aa_server_state();
	if (server.cannot_throw || server.error_bytes > 0)
		return;
	if (is_asked)
		serve_request();
	else
	{
		/*
		 * Plans can wait until a request passes the limit.  Held cursors cannot
		 * be moved inside a request, so they go now.
		 */
		state.target = aa_account.held - surplus;
		state.is_shedding = true;
		HOLD_INTERRUPTS();
		aa_spill_held_cursors(is_enough);
		RESUME_INTERRUPTS();
		state.is_shedding = false;
	}
}

/* Call this between messages, with aset_alt.spill on and no statement open. */
pg_attribute_hot void
aa_shed_between_statements(void)
{
	const int64 *limits = aa_limits_in_force();
	int64 limit = limits[AA_LIMIT_BACKEND];

	/* The limit may have been lowered while no statement was growing. */
	aa_foreach_shared(which, limits)
	{
		int group = which == AA_LIMIT_GROUP ? aa_slot_group(aa_slots.mine) :
											  AA_NO_GROUP;
		int64 total = aa_read(&aa_totals(group)->all[AA_SUM_HELD]);

		if (unlikely(total > limits[which]))
			(void) aa_ask_to_shed(group, limits[which], total, false);
	}
	if (unlikely(aa_read(&aa_slots.mine->shed_request) != 0))
		serve_request();
	if (unlikely(aa_account.held > state.bare + limit / REGROWTH_DIVISOR) &&
		aa_surplus(AA_LIMIT_BACKEND, limit, aa_account.held) > 0)
		give_up(aa_surplus(AA_LIMIT_BACKEND, limit, aa_account.held), 0, true);
}
