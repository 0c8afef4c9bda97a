/*
 * heap_profile.c
 *	  SQL functions that read the heap profile.
 */
#include "postgres.h"

#include "api/inspect/listing.h"

#include "api/inspect/outline.h"
#include "debug/profile.h"
#include "debug/wrappers.h"
#include "server/unwinder.h"

typedef struct NamedAddress
{
	void *address;
	char name[AA_FUNCTION_NAME_SIZE];
} NamedAddress;

/* Naming an address searches a symbol table, so each is named once. */
static const char *
function_at(HTAB *names, void *address)
{
	bool found;
	NamedAddress *entry = hash_search(names, &address, HASH_ENTER, &found);

	if (!found)
		aa_name_function(address, entry->name);
	return entry->name;
}

/*
 * Stacks that differ only in where their functions made the calls become one
 * path.  Each path ends in a node for the context, which has the figures.
 */
static AaOutline *
outline_profile(bool live)
{
	HTAB *names = hash_create("aset_alt function names", 256,
							  &(HASHCTL){.keysize = sizeof(void *),
										 .entrysize = sizeof(NamedAddress),
										 .hcxt = CurrentMemoryContext},
							  HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	int count;
	AaProfileEntry *entries = aa_profile_copy(&count);
	AaOutline *outline = aa_outline_create();

	for (AaProfileEntry *entry = entries; entry < entries + count; entry++)
	{
		AaNode *node = NULL;

		CHECK_FOR_INTERRUPTS();
		if (entry->samples == 0)
			continue;
		for (int i = entry->depth - 1; i >= 0; i--)
			node = aa_outline_child(outline, node,
									function_at(names, entry->addresses[i]));
		if (node == NULL)
			node = aa_outline_child(outline, NULL, "(other stacks)");
		node =
			aa_outline_child(outline, node, psprintf("[%s]", entry->context));
		node->own_bytes += live ? entry->live_bytes : entry->total_bytes;

		if (node->detail == NULL)
			node->detail = entry;
		else
		{
			AaProfileEntry *first = node->detail;

			first->samples += entry->samples;
			first->live_bytes += entry->live_bytes;
			first->total_bytes += entry->total_bytes;
		}
	}
	aa_outline_finish(outline);
	return outline;
}

static char *
stack_of(const AaNode *node)
{
	if (node->parent->label == NULL)
		return pstrdup(node->label);
	return psprintf("%s;%s", stack_of(node->parent), node->label);
}

static int
most_live_first(const ListCell *a, const ListCell *b)
{
	const AaProfileEntry *left = ((AaNode *) lfirst(a))->detail;
	const AaProfileEntry *right = ((AaNode *) lfirst(b))->detail;

	if (left->live_bytes != right->live_bytes)
		return left->live_bytes > right->live_bytes ? -1 : 1;
	return left->total_bytes > right->total_bytes ?
			   -1 :
			   left->total_bytes < right->total_bytes;
}

AA_FUNCTION(aa_sql_profile)
{
	MemoryContext caller;
	List *leaves = NIL;
	AaRow row = {0};
	AaOutline *outline;
	ListCell *cell;

	InitMaterializedSRF(fcinfo, 0);
	caller = aa_workspace_begin();
	outline = outline_profile(true);
	foreach(cell, outline->in_order)
	{
		if (((AaNode *) lfirst(cell))->detail != NULL)
			leaves = lappend(leaves, lfirst(cell));
	}
	list_sort(leaves, most_live_first);

	foreach(cell, leaves)
	{
		const AaNode *leaf = lfirst(cell);
		const AaProfileEntry *entry = leaf->detail;

		aa_add_text(&row, leaf->parent->label);
		aa_add_text(&row, entry->context);
		aa_add_bigint(&row, entry->live_bytes);
		aa_add_bigint(&row, entry->total_bytes);
		aa_add_bigint(&row, entry->samples);
		aa_add_text(&row, stack_of(leaf->parent));
		aa_emit_row(fcinfo, &row);
	}
	aa_workspace_end(caller);
	return (Datum) 0;
}

AA_FUNCTION(aa_sql_profile_folded)
{
	bool live = DatumGetBool(aa_arg(fcinfo, 0, "live"));
	MemoryContext caller = aa_workspace_begin();

	return aa_workspace_end_with_text(caller,
									  aa_draw_folded(outline_profile(live)));
}

AA_FUNCTION(aa_sql_profile_flamegraph)
{
	bool live = DatumGetBool(aa_arg(fcinfo, 0, "live"));
	MemoryContext caller = aa_workspace_begin();

	return aa_workspace_end_with_text(
		caller, aa_draw_flamegraph(outline_profile(live),
								   live ? "Live memory by call stack" :
										  "All allocations by call stack"));
}

AA_FUNCTION(aa_sql_profile_reset)
{
	aa_profile_clear();
	aa_wrappers_update();
	PG_RETURN_VOID();
}
