/*
 * install.c
 *	  Gets our methods onto the server's allocation path.
 *
 * First we test every assumption about the server that can be tested.  Then the
 * server's tables are written, and we check that the server calls us.  Up to
 * that point everything can be undone, and a failure leaves the library
 * inactive.
 *
 * Two contexts get a method of their own, because the server offers no hook for
 * the events that we need.  MessageContext is reset between any two messages
 * from the client.  TopMemoryContext is the first context to be asked for its
 * statistics, both before an out-of-memory error and at the interrupt that
 * server/interrupt.c uses.
 */
#include "postgres.h"

#include "utils/tuplestore.h"

#include "alloc/adopt.h"
#include "alloc/alt.h"
#include "alloc/counted.h"
#include "alloc/deleted.h"
#include "alloc/sequential.h"
#include "alloc/stores.h"
#include "alloc/unseen.h"
#include "guard/guard.h"
#include "limit/limit.h"
#include "outside/allocators.h"
#include "outside/libc.h"
#include "outside/mappings.h"
#include "server/contexts.h"
#include "server/events.h"
#include "server/interrupt.h"
#include "server/temp_buffers.h"
#include "server/tuple_memory.h"
#include "server/work_mem.h"
#include "session/install.h"

static pg_attribute_hot void
message_reset(MemoryContext context)
{
	static int kind = -1;
	AaTableId base = aa_tables.all[AA_TABLE_MESSAGE].base;

	aa_tables.all[base].unwrapped.reset(context);

	/*
	 * MessageContext lasts for the session, and the parser and planner work in
	 * it.  So it changes its kind here when aset_alt.allocator has changed.
	 */
	if (unlikely(kind != aa_allocator))
	{
		kind = aa_allocator;
		aa_restart_using(context, kind);
		aa_table_assign_own(context, AA_TABLE_MESSAGE);
	}
	if (aa_events.between_messages != NULL)
		aa_events.between_messages();
}

static void
top_stats(MemoryContext context, MemoryStatsPrintFunc print, void *arg,
		  MemoryContextCounters *totals, bool to_stderr)
{
	AaStatsReason reason = aa_stats_reason(print, to_stderr);

	if (reason == AA_STATS_FOR_OUT_OF_MEMORY)
		aa_raise_failure();
	else if (reason == AA_STATS_FOR_INTERRUPT && aa_interrupt_handle())
		return;
	aa_stock_methods[AA_TYPE_ASET].stats(context, print, arg, totals,
										 to_stderr);
	if (reason != AA_STATS_FOR_TOTALS)
		aa_protect_listing();
}

static const MemoryContextMethods message_methods = {.reset = message_reset};
static const MemoryContextMethods top_methods = {.stats = top_stats};

static const AaTableParts parts = {
	.adopted = {[AA_TABLE_ALT] = &aa_alt_methods,
				[AA_TABLE_CLASSIC] = &aa_classic_methods,
				[AA_TABLE_GUARD] = &aa_guard_methods,
				[AA_TABLE_GENERATION] = &aa_generation_methods,
				[AA_TABLE_BUMP] = &aa_bump_methods},
	.counted = &aa_counted_methods,
	.pending = &aa_pending_methods,
	.unseen = &aa_unseen_methods,
	.message = &message_methods,
	.top = &top_methods,
	.guard_chunks = &aa_guard_chunk_methods};

/* Returns NULL, or the first assumption that does not hold. */
static const char *
prove_assumptions(void)
{
	const char *problem = aa_shim_probe();

	if (problem == NULL &&
		TopMemoryContext->methods != aa_server_table[AA_TYPE_ASET])
		problem = "another library has taken over TopMemoryContext";
	if (problem == NULL)
		problem = aa_contexts_prove();
	if (problem == NULL)
		problem = aa_interrupt_prove();
	if (problem == NULL)
		problem = aa_temp_buffers_prove();
	if (problem == NULL)
		problem = aa_work_mem_prove();
	return problem;
}

/*
 * Check that each of the server's entry points now reaches us.  The context
 * has no parent, and nothing else is allocated meanwhile, so the tables can
 * still be put back.
 */
static const char *
prove_dispatch(void)
{
	MemoryContext context =
		AllocSetContextCreate(NULL, "probe", ALLOCSET_DEFAULT_SIZES);
	int setting = aa_allocator;
	bool reached;
	char *chunk;

	aa_allocator = AA_KIND_ALT;
	chunk = MemoryContextAlloc(context, 24);
	aa_allocator = setting;

	reached = aa_set_of(context) != NULL &&
			  GetMemoryChunkContext(chunk) == context &&
			  GetMemoryChunkSpace(chunk) == sizeof(AaChunk) + 24 &&
			  repalloc(chunk, 40) == chunk;
	if (reached)
	{
		pfree(chunk);
		reached = MemoryContextAlloc(context, 40) == chunk;
	}
	MemoryContextDelete(context);
	return reached ? NULL : "the server does not call the replaced methods";
}

/*
 * Patches the server's tables, and checks the result.  Returns NULL on success.
 * Otherwise puts the tables back, and returns the reason.
 */
static const char *
patch_server(void)
{
	const char *problem = aa_tables_install(&parts);

	if (problem == NULL)
		problem = prove_dispatch();
	if (problem != NULL)
	{
		/*
		 * An entry of ours stays in the server's table if it cannot be put
		 * back.  With aa_server_table cleared, it passes every call on to the
		 * server's method and adopts nothing.
		 */
		(void) aa_shim_unpatch();
		memset(aa_server_table, 0, sizeof(aa_server_table));
	}
	return problem;
}

/* Is a new tuple store found again from its array? */
static bool
prove_store_is_found(void)
{
	MemoryContext context = aa_create_context(AA_KIND_ALT, CurrentMemoryContext,
											  "probe", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	Tuplestorestate *store;
	bool found;

	aa_spill = true;
	store = tuplestore_begin_heap(false, false, 64);
	aa_spill = false;
	found = aa_store_of(aa_set_of(context)->blocks) == store;

	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
	return found;
}

/*
 * Installs our methods and the wrappers of mmap().  Afterwards
 * aa_tables.inactive_reason is NULL, or says why the library is inactive.
 */
void
aa_install(void)
{
	const char *problem = prove_assumptions();
	bool knows_tuple_memory = problem == NULL && aa_tuple_memory_prove();

	aa_classes_init();
	aa_deleted_init();
	if (problem == NULL)
		problem = patch_server();
	aa_tables.inactive_reason = problem;
	if (problem != NULL)
		return;

	aa_temp_buffers_init();
	aa_count_unseen();
	aa_table_assign_own(TopMemoryContext, AA_TABLE_TOP);
	if (MessageContext != NULL && aa_table_of(MessageContext) != NULL &&
		!MessageContext->isReset)
		aa_table_assign_own(MessageContext, AA_TABLE_MESSAGE);

	aa_libc_init();
	aa_allocators_init();
	if ((problem = aa_mappings_watch()) != NULL)
		ereport(
			WARNING,
			(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			 errmsg("aset_alt cannot follow mmap(): %s", problem),
			 errdetail("Dynamic shared memory is neither shown nor counted.")));

	if (knows_tuple_memory && prove_store_is_found())
		return;
	aa_tuple_memory_forget();
	ereport(
		WARNING,
		(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
		 errmsg(
			 "aset_alt does not recognize this server's sorts and tuple stores"),
		 errdetail(
			 "With aset_alt.spill they start with less memory, but cannot be made to spill once they run.")));
}
