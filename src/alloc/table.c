/*
 * table.c
 *	  Assembles our methods tables, and writes our entries into the server's.
 *
 * Contexts point to these tables, so changing an entry reaches every context at
 * once.  That is how the debugging tools cost nothing while they are off.
 */
#include "postgres.h"

#include "alloc/table.h"
#include "server/events.h"

AaTables aa_tables = {.inactive_reason = "not initialized"};
int aa_allocator = AA_KIND_STOCK;

/* Copies the entries that are not NULL. */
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

static inline void *
watched_alloc(MemoryContext context, Size size, int flags)
{
	MemoryContextMethods next = {.alloc =
									 aa_table_of(context)->unwatched_alloc};

	aa_events.allocation();
	return aa_call_alloc(&next, context, size, flags);
}

AA_ALLOC_METHOD(watched_alloc);

static void
watch(AaTable *table)
{
	table->unwatched_alloc = table->methods.alloc;
	table->methods.alloc = watched_alloc_method;
}

/*
 * Starts or stops the call of aa_events.allocation before each allocation.
 * That callback may itself call this function to stop the calls.
 */
void
aa_table_watch_allocations(bool on)
{
	Assert(!on || aa_events.allocation != NULL);
	if (on == aa_tables.watching)
		return;
	aa_tables.watching = on;
	for (AaTable *table = aa_tables.all; table < aa_tables.all + AA_NTABLES;
		 table++)
	{
		if (on)
			watch(table);
		else
			table->methods.alloc = table->unwatched_alloc;
	}
}

/*
 * Fills in the table "id".  "base" is the table whose methods it has, which is
 * another one only for AA_TABLE_MESSAGE and AA_TABLE_TOP.
 */
static void
build_table(AaTableId id, AaTableId base)
{
	const AaTableParts *parts = aa_tables.parts;
	AaTable *table = &aa_tables.all[id];

	Assert(base < AA_TABLE_MESSAGE);
	table->base = base;
	if (base < AA_TABLE_COUNTED)
	{
		table->unwrapped = *parts->adopted[AA_TABLE_ALT];
		overlay(&table->unwrapped, parts->adopted[base]);
	}
	else
	{
		table->unwrapped =
			aa_stock_methods[(base - AA_TABLE_COUNTED) % AA_NTYPES];
		overlay(&table->unwrapped, parts->counted);
		if (base >= AA_TABLE_PENDING)
			overlay(&table->unwrapped, parts->pending);
	}

	if (id == AA_TABLE_MESSAGE)
		overlay(&table->unwrapped, parts->message);
	else if (id == AA_TABLE_TOP)
		overlay(&table->unwrapped, parts->top);

	table->methods = table->unwrapped;
	if (base < AA_TABLE_PENDING)
		overlay(&table->methods, base < AA_TABLE_COUNTED ?
									 &aa_tables.wrappers.adopted :
									 &aa_tables.wrappers.counted);
	if (aa_tables.watching)
		watch(table);
}

static const char *
build_and_patch(void)
{
	MemoryContextMethods stock;

	for (AaTableId id = 0; id < AA_NTABLES; id++)
		build_table(id, id < AA_TABLE_MESSAGE ? id : aa_tables.all[id].base);

	stock = aa_tables.all[AA_TABLE_COUNTED].methods;
	overlay(&stock, aa_tables.parts->unseen);
	return aa_shim_patch(&(AaServerPatch){
		.stock = &stock, .own = &aa_tables.all[AA_TABLE_ALT].methods});
}

/*
 * Builds our tables and patches the server's.  Returns NULL on success.
 * Otherwise returns the reason, and the caller must call aa_shim_unpatch().
 */
const char *
aa_tables_install(const AaTableParts *parts)
{
	aa_tables.parts = parts;
	return build_and_patch();
}

/*
 * Rebuilds our tables with these wrappers.  Returns NULL, or why the server's
 * tables could not be written; then pfree() and repalloc() may bypass the
 * wrappers.
 */
const char *
aa_tables_wrap(const AaWrappers *wrappers)
{
	Assert(aa_tables.inactive_reason == NULL);
	aa_tables.wrappers = *wrappers;
	return build_and_patch();
}

/*
 * Gives MessageContext or TopMemoryContext its own table, which is a copy of
 * its present one with one entry replaced.  The context must not be unseen.
 */
void
aa_table_assign_own(MemoryContext context, AaTableId id)
{
	Assert(id == AA_TABLE_MESSAGE || id == AA_TABLE_TOP);
	build_table(id, aa_table_of(context)->base);
	context->methods = &aa_tables.all[id].methods;
}

void
aa_require_active(void)
{
	if (aa_tables.inactive_reason != NULL)
		ereport(ERROR, (errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
						errmsg("aset_alt is not active in this process"),
						errdetail("Its self-check failed: %s.",
								  aa_tables.inactive_reason)));
}
