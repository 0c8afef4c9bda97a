/*
 * contexts.c
 *	  The contexts view, contexts(pid), and the memory of a portal.
 */
#include "postgres.h"

#include "api/inspect/listing.h"

#include "catalog/pg_type.h"
#include "utils/array.h"
#include "utils/portal.h"

#include "server/contexts.h"

#define MAX_TIMEOUT_MS (3600 * 1000)

/* The ids from the top of the tree down to this entry. */
static ArrayType *
path_of(const AaListing *listing, const AaListed *entry)
{
	int levels = entry->level;
	Datum *ids = palloc(levels * sizeof(Datum));
	ArrayType *path;

	for (int i = levels - 1; i >= 0; i--)
	{
		ids[i] = Int32GetDatum(entry->id);
		entry = &listing->entries[Max(entry->parent, 0)];
	}
	path = construct_array(ids, levels, INT4OID, sizeof(int32), true,
						   TYPALIGN_INT);
	pfree(ids);
	return path;
}

static Datum
list_contexts(FunctionCallInfo fcinfo, int pid, int timeout_ms)
{
	MemoryContext caller;
	AaListing listing;
	AaRow row = {0};

	InitMaterializedSRF(fcinfo, 0);
	caller = aa_workspace_begin();
	listing = aa_list_process(pid, timeout_ms);

	for (int i = 0; i < listing.count; i++)
	{
		const AaListed *entry = &listing.entries[i];
		const MemoryContextCounters *counters = &entry->counters;

		CHECK_FOR_INTERRUPTS();
		aa_add_int(&row, entry->id);
		aa_add(&row, Int32GetDatum(listing.entries[Max(entry->parent, 0)].id),
			   entry->parent < 0);
		aa_add_text(&row, entry->name);
		aa_add_text(&row, entry->ident);
		aa_add_text(&row, entry->kind);
		aa_add_int(&row, entry->level);
		if (entry->level <= AA_MAX_PATH_LEVELS)
			aa_add_allocated(&row, path_of(&listing, entry));
		else
			aa_add(&row, (Datum) 0, true);
		aa_add_bigint(&row, (int64) counters->totalspace);
		aa_add_bigint(&row, (int64) counters->nblocks);
		aa_add_bigint(&row, (int64) counters->freespace);
		aa_add_bigint(&row, (int64) counters->freechunks);
		aa_add_bigint(&row,
					  (int64) (counters->totalspace - counters->freespace));
		aa_add_bigint(&row, entry->subtree_bytes);
		aa_add_bigint(&row, entry->summed);
		aa_emit_row(fcinfo, &row);
	}
	aa_workspace_end(caller);
	return (Datum) 0;
}

AA_FUNCTION(aa_sql_own_contexts)
{
	return list_contexts(fcinfo, MyProcPid, 0);
}

AA_FUNCTION(aa_sql_contexts)
{
	int64 timeout_ms = PG_ARGISNULL(1) ? 0 :
										 aa_bigint_arg(fcinfo, 1, "timeout_ms",
													   1, MAX_TIMEOUT_MS);

	return list_contexts(fcinfo,
						 PG_ARGISNULL(0) ? MyProcPid : PG_GETARG_INT32(0),
						 (int) timeout_ms);
}

static int64
add_subtree(MemoryContext root, MemoryContextCounters *counters)
{
	Size before = counters->totalspace;

	aa_foreach_context(context, root)
		context->methods->stats(context, NULL, NULL, counters, false);
	return (int64) (counters->totalspace - before);
}

/* The rows of a held cursor are in a context beside the portal's own. */
AA_FUNCTION(aa_sql_portal_memory)
{
	char *name = aa_text_arg(fcinfo, 0, "name");
	Portal portal = GetPortalByName(name);
	MemoryContextCounters counters = {0};
	int64 held_bytes;
	AaRow row = {0};

	if (portal == NULL)
		PG_RETURN_NULL();
	(void) add_subtree(portal->portalContext, &counters);
	held_bytes = add_subtree(portal->holdContext, &counters);

	aa_add_bigint(&row, (int64) counters.totalspace);
	aa_add_bigint(&row, (int64) (counters.totalspace - counters.freespace));
	aa_add_bigint(&row, held_bytes);
	return aa_return_row(fcinfo, &row);
}
