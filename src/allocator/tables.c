/*
 * tables.c
 *	  Assembles our methods tables and installs them in the server.
 *
 * Debugging features replace entries here while they are on ("taps"), so that
 * they cost nothing while off and reach every context at once.
 *
 * Two contexts have a table of their own, because the server offers no hook
 * for what happens to them.  MessageContext is reset between any two messages
 * from the client.  TopMemoryContext is the first to print its statistics,
 * both before an out-of-memory error and on a request to log all contexts.
 */
#include "postgres.h"

#include "allocator/admit.h"
#include "allocator/census.h"
#include "allocator/tables.h"

AaTable aa_tables[AA_NTABLES];
AaListeners aa_listeners;
const char *aa_inactive_reason = "not initialized";

static AaTaps current_taps;

static void
overlay(MemoryContextMethods *methods, const MemoryContextMethods *changes)
{
	void *entries[sizeof(*methods) / sizeof(void *)];
	void *changed[lengthof(entries)];

	memcpy(entries, methods, sizeof(entries));
	memcpy(changed, changes, sizeof(changed));
	for (Size i = 0; i < lengthof(entries); i++)
	{
		if (changed[i] != NULL)
			entries[i] = changed[i];
	}
	memcpy(methods, entries, sizeof(entries));
}

static pg_attribute_hot void
message_reset(MemoryContext context)
{
	static int kind = -1;

	aa_tables[aa_tables[AA_TABLE_MESSAGE].base].untapped.reset(context);

	/* The parser and planner should follow the setting like everything else. */
	if (unlikely(kind != aa_allocator))
	{
		kind = aa_allocator;
		aa_restart_using(context, kind);
		aa_tables_watch_messages();
	}
	if (aa_listeners.between_messages != NULL)
		aa_listeners.between_messages();
}

static void
top_stats(MemoryContext context, MemoryStatsPrintFunc print, void *arg,
		  MemoryContextCounters *totals, bool to_stderr)
{
	if (print != NULL && to_stderr)
		aa_raise_failure();
	else if (print != NULL && aa_listeners.log_request != NULL)
		aa_listeners.log_request();
	aa_stock_methods[AA_TYPE_ASET].stats(context, print, arg, totals,
										 to_stderr);
}

static void
build_table(AaTableId id, AaTableId base)
{
	static const MemoryContextMethods *const adopted[] = {
		[AA_TABLE_ALT] = &aa_alt_methods,
		[AA_TABLE_CLASSIC] = &aa_classic_methods,
		[AA_TABLE_GUARD] = &aa_guard_methods,
		[AA_TABLE_GENERATION] = &aa_generation_methods,
		[AA_TABLE_BUMP] = &aa_bump_methods};
	AaTable *table = &aa_tables[id];

	table->base = base;
	if (base < AA_TABLE_COUNTED)
	{
		table->untapped = aa_alt_methods;
		overlay(&table->untapped, adopted[base]);
	}
	else
	{
		table->untapped =
			aa_stock_methods[(base - AA_TABLE_COUNTED) % AA_NTYPES];
		overlay(&table->untapped, &aa_counted_methods);
		if (base >= AA_TABLE_PENDING)
			overlay(&table->untapped, &aa_pending_methods);
	}

	if (id == AA_TABLE_MESSAGE)
		table->untapped.reset = message_reset;
	else if (id == AA_TABLE_TOP)
		table->untapped.stats = top_stats;

	table->methods = table->untapped;
	if (base < AA_TABLE_PENDING)
		overlay(&table->methods, base < AA_TABLE_COUNTED ?
									 &current_taps.adopted :
									 &current_taps.counted);
}

static const char *
build_and_patch(void)
{
	MemoryContextMethods stock;

	for (AaTableId id = 0; id < AA_NTABLES; id++)
		build_table(id, id < AA_TABLE_MESSAGE ? id : aa_tables[id].base);

	stock = aa_tables[AA_TABLE_COUNTED].methods;
	overlay(&stock, &aa_unseen_methods);
	return aa_shim_patch(&(AaServerPatch){
		.stock = &stock, .own = &aa_tables[AA_TABLE_ALT].methods});
}

/* Returns NULL, or why the taps on pfree() and repalloc() may be incomplete. */
const char *
aa_tables_tap(const AaTaps *taps)
{
	if (aa_inactive_reason != NULL)
		return aa_inactive_reason;
	current_taps = *taps;
	return build_and_patch();
}

static void
give_own_table(MemoryContext context, AaTableId id)
{
	build_table(id, aa_table_of(context)->base);
	context->methods = &aa_tables[id].methods;
}

/* MessageContext must be in use and counted. */
void
aa_tables_watch_messages(void)
{
	give_own_table(MessageContext, AA_TABLE_MESSAGE);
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

/* On failure the server is as it was, and aa_inactive_reason says why. */
void
aa_tables_install(void)
{
	const char *problem = aa_shim_probe();

	aa_init_classes();
	if (problem == NULL &&
		TopMemoryContext->methods != aa_server_table[AA_TYPE_ASET])
		problem = "another library has taken over TopMemoryContext";
	if (problem == NULL)
	{
		problem = build_and_patch();
		if (problem == NULL)
			problem = prove_dispatch();
		if (problem != NULL)
		{
			/* If an entry cannot be put back, it must at least adopt nothing.
			 */
			(void) aa_shim_unpatch();
			memset(aa_server_table, 0, sizeof(aa_server_table));
		}
	}
	aa_inactive_reason = problem;
	if (problem != NULL)
		return;

	aa_census(NULL);
	give_own_table(TopMemoryContext, AA_TABLE_TOP);
	if (MessageContext != NULL && aa_table_of(MessageContext) != NULL &&
		!MessageContext->isReset)
		aa_tables_watch_messages();
}
