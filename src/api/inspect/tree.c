/*
 * tree.c
 *	  tree(), folded() and flamegraph(), which draw a listing of contexts.
 *
 * tree() gives up to FOLD_SAME_ABOVE siblings of one name a line for each
 * identifier.  It folds more than that into one line, and merges their children
 * too.  Siblings whose names differ only in their numbers are folded if there
 * are more than FOLD_SIMILAR_ABOVE.
 */
#include "postgres.h"

#include "api/inspect/listing.h"

#include "account/largest.h"
#include "api/inspect/outline.h"

#define FOLD_SAME_ABOVE 3
#define FOLD_SIMILAR_ABOVE 20

/* A line is 98 columns, which leaves psql its margins. */
#define LABEL_COLUMNS 54
#define BAR_COLUMNS 10
#define MAX_INDENT 12

/* The name with # for each number in it. */
static char *
pattern_of(const char *name)
{
	char *pattern = palloc(strlen(name) + 1);
	char *end = pattern;

	for (const char *c = name; *c != '\0'; c++)
	{
		if (!isdigit((unsigned char) *c))
			*end++ = *c;
		else if (!isdigit((unsigned char) c[1]))
			*end++ = '#';
	}
	*end = '\0';
	return pattern;
}

static void
merge_into(AaNode *node, const AaListed *entry)
{
	const char *kind = entry->kind != NULL ? entry->kind : "";

	node->kind =
		node->kind == NULL || strcmp(node->kind, kind) == 0 ? kind : "mixed";
	node->count += Max(entry->summed, 1);
	node->own_bytes += (int64) entry->counters.totalspace;
}

/* What tree() knows of one entry of the listing. */
typedef struct Place
{
	AaNode
		*similar; /* counts its siblings of this pattern; NULL if not drawn */
	AaNode *same; /* counts those of this name */
	AaNode *line;
} Place;

static AaOutline *
outline_for_tree(const AaListing *listing, const bool *is_root)
{
	Place *places = palloc_extended(listing->count * sizeof(Place),
									MCXT_ALLOC_HUGE | MCXT_ALLOC_ZERO);
	AaOutline *patterns = aa_outline_create();
	AaOutline *names = aa_outline_create();
	AaOutline *lines = aa_outline_create();
	Place outside = {0};

	for (int i = 0; i < listing->count; i++)
	{
		const AaListed *entry = &listing->entries[i];
		const Place *parent =
			entry->parent >= 0 ? &places[entry->parent] : &outside;

		CHECK_FOR_INTERRUPTS();
		if (parent->similar == NULL && !is_root[i])
			continue;
		places[i].similar = aa_outline_child(patterns, parent->similar,
											 pattern_of(entry->name));
		places[i].similar->count++;
		places[i].same = aa_outline_child(names, parent->similar, entry->name);
		places[i].same->count++;
	}

	for (int i = 0; i < listing->count; i++)
	{
		const AaListed *entry = &listing->entries[i];
		Place *place = &places[i];
		const char *label = entry->name;

		if (place->similar == NULL)
			continue;
		if (place->similar->count > FOLD_SIMILAR_ABOVE &&
			place->same->count < place->similar->count)
			label = place->similar->label;
		else if (place->same->count <= FOLD_SAME_ABOVE && entry->ident != NULL)
			label = psprintf("%s: %s", entry->name, entry->ident);
		place->line = aa_outline_child(
			lines, entry->parent >= 0 ? places[entry->parent].line : NULL,
			label);
		merge_into(place->line, entry);
	}
	aa_outline_finish(lines);
	return lines;
}

static void
emit_line(FunctionCallInfo fcinfo, const char *line)
{
	AaRow row = {0};

	aa_add_text(&row, line);
	aa_emit_row(fcinfo, &row);
}

static void
draw_node(FunctionCallInfo fcinfo, const AaNode *node, int64 all_bytes)
{
	int depth = node->depth - 1;
	char *label = aa_one_line(node->label);
	char *count =
		node->count > 1 ? psprintf(" (x%lld)", (long long) node->count) : "";
	char *indent = depth <= MAX_INDENT ?
					   psprintf("%*s", 2 * depth, "") :
					   psprintf("%*d> ", 2 * MAX_INDENT, depth);
	int columns = LABEL_COLUMNS - (int) (strlen(indent) + strlen(count));
	int bar = (int) ((node->bytes * BAR_COLUMNS + all_bytes / 2) / all_bytes);
	const char *more = "";
	StringInfoData line;
	int width;
	int length = aa_clip_to_width(label, columns, &width);

	CHECK_FOR_INTERRUPTS();
	if (label[length] != '\0')
	{
		more = "...";
		columns -= 3;
		length = aa_clip_to_width(label, columns, &width);
	}

	initStringInfo(&line);
	appendStringInfo(&line, "%s%.*s%s%s%*s %-10s %10s %10s", indent, length,
					 label, more, count, columns - width, "", node->kind,
					 aa_pretty_bytes(node->bytes),
					 aa_pretty_bytes(node->own_bytes));
	if (bar > 0)
		appendStringInfo(&line, " %.*s", bar, "##########");
	emit_line(fcinfo, line.data);
	pfree(line.data);
}

static Datum
draw_tree(FunctionCallInfo fcinfo, bool by_id)
{
	char *name =
		by_id || PG_ARGISNULL(0) ? NULL : aa_text_arg(fcinfo, 0, "root");
	MemoryContext caller;
	AaListing listing;
	AaOutline *outline;
	bool *is_root;

	InitMaterializedSRF(fcinfo, MAT_SRF_USE_EXPECTED_DESC);
	caller = aa_workspace_begin();
	listing = aa_list_pid_arg(fcinfo, 1);

	is_root = palloc(listing.count);
	for (int i = 0; i < listing.count; i++)
		is_root[i] = PG_ARGISNULL(0) ||
					 (by_id ? listing.entries[i].id == PG_GETARG_INT64(0) :
							  strcmp(listing.entries[i].name, name) == 0);
	outline = outline_for_tree(&listing, is_root);
	if (listing.count > 0 && outline->root.children == NIL)
		aa_no_such_context(fcinfo, 0, by_id);

	if (listing.count > 0)
		emit_line(fcinfo, psprintf("%-*s %-10s %10s %10s", LABEL_COLUMNS,
								   "context", "kind", "subtree", "own"));
	foreach_outline_node(node, outline)
		draw_node(fcinfo, node, Max(outline->root.bytes, 1));
	aa_workspace_end(caller);
	return (Datum) 0;
}

AA_FUNCTION(aa_sql_tree)
{
	return draw_tree(fcinfo, false);
}

AA_FUNCTION(aa_sql_tree_by_id)
{
	return draw_tree(fcinfo, true);
}

/*
 * Builds the outline for folded() and flamegraph().  A context's identifier
 * becomes a node below its name, so that contexts of one name still add up in
 * one frame.
 */
static AaOutline *
outline_for_picture(const AaListing *listing)
{
	AaNode **nodes =
		palloc_extended(listing->count * sizeof(AaNode *), MCXT_ALLOC_HUGE);
	AaOutline *outline = aa_outline_create();

	for (int i = 0; i < listing->count; i++)
	{
		const AaListed *entry = &listing->entries[i];
		AaNode *parent = entry->parent >= 0 ? nodes[entry->parent] : NULL;

		CHECK_FOR_INTERRUPTS();
		if (parent != NULL && entry->level > AA_MAX_PATH_LEVELS)
		{
			nodes[i] =
				entry->level == AA_MAX_PATH_LEVELS + 1 ?
					aa_outline_child(outline, parent, "(deeper contexts)") :
					parent;
			merge_into(nodes[i], entry);
			continue;
		}

		nodes[i] = aa_outline_child(outline, parent, entry->name);
		if (entry->ident != NULL)
		{
			nodes[i]->count++;
			nodes[i] = aa_outline_child(outline, nodes[i],
										psprintf("[%s]", entry->ident));
		}
		merge_into(nodes[i], entry);
	}
	aa_outline_finish(outline);
	return outline;
}

static Datum
draw_picture(FunctionCallInfo fcinfo, bool as_svg)
{
	MemoryContext caller = aa_workspace_begin();
	AaListing listing = aa_list_pid_arg(fcinfo, 0);
	AaOutline *outline = outline_for_picture(&listing);
	char *picture =
		as_svg ? aa_draw_flamegraph(
					 outline, psprintf("Memory contexts of process %d",
									   PG_ARGISNULL(0) ? MyProcPid :
														 PG_GETARG_INT32(0))) :
				 aa_draw_folded(outline);

	fcinfo->isnull = listing.count == 0;
	return aa_workspace_end_with_text(caller, picture);
}

AA_FUNCTION(aa_sql_folded)
{
	return draw_picture(fcinfo, false);
}

AA_FUNCTION(aa_sql_flamegraph)
{
	return draw_picture(fcinfo, true);
}
