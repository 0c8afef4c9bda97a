/*
 * anatomy.c
 *	  blocks(), freelists(), chunks() and verify(): the inside of a context.
 *
 * Returning a row allocates, perhaps in the very context that is being read.
 * So each function first notes all its rows in a workspace.
 */
#include "postgres.h"

#include "api/inspect/listing.h"

#include "alloc/view.h"
#include "api/built/registry.h"
#include "debug/check.h"
#include "guard/guard.h"
#include "guard/quarantine.h"
#include "server/contexts.h"

/* The rows to return, packed tightly since a context can have millions. */
typedef struct Notes
{
	const char *types; /* a letter for each column */
	Size count;		   /* of values */
	Size capacity;
	int64 *values;
} Notes;

/* No column's value is negative, so this can stand for NULL. */
#define NO_VALUE (-1)

typedef void (*NoteRows)(MemoryContext context, Notes *notes);

/* An address and what is known of it, in arrays sorted for bsearch(). */
typedef struct Known
{
	void *address;
	int64 handle;
} Known;

typedef struct KnownSet
{
	Size count;
	Known *members;
} KnownSet;

/*
 * Notes one row.  "types" has a letter for each column: i for integer, l for
 * bigint, b for boolean, and t for text, whose value is a string's address.
 */
static void
note_row(Notes *notes, const char *types, const int64 *values)
{
	Size columns = strlen(types);

	if (notes->count + columns > notes->capacity)
	{
		notes->capacity *= 2;
		notes->values =
			repalloc_huge(notes->values, notes->capacity * sizeof(int64));
	}
	memcpy(notes->values + notes->count, values, columns * sizeof(int64));
	notes->count += columns;
	notes->types = types;
}

/*
 * Has note() collect its rows in a workspace, and then returns them.  Only
 * verify() passes a NULL context, which means all contexts.
 */
static Datum
return_rows(FunctionCallInfo fcinfo, MemoryContext context, NoteRows note)
{
	MemoryContext caller = aa_workspace_begin();
	Notes notes = {.capacity = 64, .values = palloc(64 * sizeof(int64))};
	AaRow row = {0};

	note(context, &notes);
	for (int64 *value = notes.values; value < notes.values + notes.count;
		 value++)
	{
		char type = notes.types[row.count];

		if (type == 't')
			aa_add_text(&row, (char *) (intptr_t) *value);
		else
			aa_add(&row,
				   type == 'i' ? Int32GetDatum((int32) *value) :
				   type == 'b' ? BoolGetDatum(*value != 0) :
								 Int64GetDatum(*value),
				   *value == NO_VALUE);
		if (notes.types[row.count] == '\0')
			aa_emit_row(fcinfo, &row);
	}
	aa_workspace_end(caller);
	return (Datum) 0;
}

static Datum
dissect(FunctionCallInfo fcinfo, bool by_id, NoteRows note)
{
	MemoryContext context;

	InitMaterializedSRF(fcinfo, 0);
	context = aa_context_arg(fcinfo, 0, by_id);
	aa_require_active();
	if (!aa_can_view(context))
		ereport(
			ERROR,
			(errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			 errmsg("cannot look inside context \"%s\"",
					aa_context_name(context)),
			 errdetail("It is a %s context that the server's own code runs.",
					   aa_context_kind(context))));
	return return_rows(fcinfo, context, note);
}

static void
note_blocks(MemoryContext context, Notes *notes)
{
	AaView view = {.context = context};

	for (int64 number = 1; aa_view_next_block(&view); number++)
	{
		const AaBlockInfo *block = &view.block;
		int64 size = (int64) block->size;

		note_row(notes, "illbbb",
				 (int64[]){number, size, size - (block->end - block->unused),
						   block->keeper, block->active, block->dedicated});
	}
}

static void
add_known(KnownSet *set, void *address, int64 handle)
{
	/* The array doubles whenever its length is a power of two. */
	if (set->count == 0)
		set->members = palloc(sizeof(Known));
	else if ((set->count & (set->count - 1)) == 0)
		set->members =
			repalloc_huge(set->members, 2 * set->count * sizeof(Known));
	set->members[set->count++] = (Known){address, handle};
}

static KnownSet
sorted(KnownSet set)
{
	if (set.count > 0)
		qsort(set.members, set.count, sizeof(Known), aa_compare_addresses);
	return set;
}

static const Known *
find_known(const KnownSet *set, void *address)
{
	Known key = {address, 0};

	return set->count == 0 ? NULL :
							 bsearch(&key, set->members, set->count,
									 sizeof(Known), aa_compare_addresses);
}

/* Returns the chunks that are on the context's free lists. */
static KnownSet
listed_chunks(MemoryContext context)
{
	KnownSet set = {0};
	AaFreeLists lists;

	aa_view_free_lists(context, &lists);
	for (int i = 0; i < lists.count; i++)
	{
		for (AaChunk *chunk = *lists.heads[i]; chunk != NULL;
			 chunk = *aa_view_link(context, chunk))
			add_known(&set, chunk, 0);
	}
	return sorted(set);
}

static KnownSet
chunks_with_handles(MemoryContext context)
{
	AaBuilt *built = aa_built_find(context->name);
	KnownSet set = {0};
	dlist_iter iter;

	if (built == NULL || built->context != context)
		return set;
	dlist_foreach(iter, &built->chunks)
	{
		AaHandle *handle = dlist_container(AaHandle, node, iter.cur);

		add_known(&set, handle->data, handle->number);
	}
	return sorted(set);
}

static void
note_free_lists(MemoryContext context, Notes *notes)
{
	int64 counts[AA_MAX_SMALL / 8 + 1] = {0};
	KnownSet listed = listed_chunks(context);
	AaView view = {.context = context};

	/* Any block will do to read a small chunk's size. */
	(void) aa_view_next_block(&view);
	for (Size i = 0; i < listed.count; i++)
		counts[(aa_view_span(&view, listed.members[i].address) -
				sizeof(AaChunk)) /
			   8]++;

	for (int64 words = 1; words < (int64) lengthof(counts); words++)
	{
		int64 span = words * 8 + (int64) sizeof(AaChunk);

		if (counts[words] > 0)
			note_row(notes, "lll",
					 (int64[]){words * 8, counts[words], counts[words] * span});
	}
}

/*
 * Returns the data of a chunk that is on no free list, or NULL if it has been
 * freed all the same, as a Generation chunk or one in guard's ring may be.
 */
static void *
live_data(AaSet *set, AaChunk *chunk)
{
	if (set != NULL && set->table == AA_TABLE_GUARD)
		return aa_guard_live_data(chunk);
	return set != NULL && aa_chunk_is_free(chunk) ? NULL : chunk + 1;
}

static void
note_chunks(MemoryContext context, Notes *notes)
{
	AaSet *set = aa_set_of(context);
	KnownSet listed = listed_chunks(context);
	KnownSet handles = chunks_with_handles(context);
	AaView view = {.context = context};

	if (set != NULL && set->table == AA_TABLE_BUMP)
		ereport(ERROR,
				(errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				 errmsg("the chunks of a bump context cannot be told apart")));

	for (int block = 1; aa_view_next_block(&view); block++)
	{
		for (AaChunk *chunk = aa_view_next_chunk(&view, NULL); chunk != NULL;
			 chunk = aa_view_next_chunk(&view, chunk))
		{
			void *data;
			const Known *known;

			if (set != NULL && !aa_chunk_is_data(chunk))
				continue;
			data = find_known(&listed, chunk) != NULL ? NULL :
														live_data(set, chunk);
			known = find_known(&handles, data);
			note_row(notes, "illbl",
					 (int64[]){
						 block, (char *) chunk - view.block.start,
						 (int64) (aa_view_span(&view, chunk) - sizeof(AaChunk)),
						 data != NULL,
						 known != NULL ? known->handle : NO_VALUE});
		}
	}
}

static void
note_problem(const char *context_name, const char *problem, void *notes)
{
	char *name = context_name != NULL ? pstrdup(context_name) : NULL;

	note_row(notes, "tt",
			 (int64[]){(intptr_t) name, (intptr_t) pstrdup(problem)});
}

static void
note_problems(MemoryContext root, Notes *notes)
{
	MemoryContext top = root != NULL ? root : TopMemoryContext;

	aa_foreach_context(context, top)
	{
		AaSet *set = aa_set_of(context);

		if (context == CurrentMemoryContext)
			continue;
		aa_verify_context(context, note_problem, notes);
		if (root != NULL && set != NULL && set->table == AA_TABLE_GUARD)
			aa_quarantine_verify(context, note_problem, notes);
	}
	if (root == NULL)
		aa_verify_process(note_problem, notes);
}

static Datum
verify(FunctionCallInfo fcinfo, bool by_id)
{
	InitMaterializedSRF(fcinfo, 0);
	return return_rows(
		fcinfo, PG_ARGISNULL(0) ? NULL : aa_context_arg(fcinfo, 0, by_id),
		note_problems);
}

AA_FUNCTION(aa_sql_blocks)
{
	return dissect(fcinfo, false, note_blocks);
}

AA_FUNCTION(aa_sql_blocks_by_id)
{
	return dissect(fcinfo, true, note_blocks);
}

AA_FUNCTION(aa_sql_freelists)
{
	return dissect(fcinfo, false, note_free_lists);
}

AA_FUNCTION(aa_sql_freelists_by_id)
{
	return dissect(fcinfo, true, note_free_lists);
}

AA_FUNCTION(aa_sql_chunks)
{
	return dissect(fcinfo, false, note_chunks);
}

AA_FUNCTION(aa_sql_chunks_by_id)
{
	return dissect(fcinfo, true, note_chunks);
}

AA_FUNCTION(aa_sql_verify)
{
	return verify(fcinfo, false);
}

AA_FUNCTION(aa_sql_verify_by_id)
{
	return verify(fcinfo, true);
}
