/*
 * pictures.c
 *	  Draws an outline as collapsed stacks, or as a flame graph in SVG.
 *
 * Labels are users' text.  In collapsed stacks they lose their semicolons and
 * line breaks.  In the SVG, which has no script, all but plain ASCII becomes
 * character references, so the file is right in any client encoding.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "lib/stringinfo.h"
#include "mb/pg_wchar.h"
#include "miscadmin.h"

#include "account/largest.h"
#include "api/inspect/outline.h"

/* In pixels. */
#define WIDTH 1200
#define MARGIN 10
#define HEADING 34
#define ROW 20
#define GLYPH 7.3 /* a little wider than a 12px monospace character */
#define NARROWEST 0.5

#define MAX_TOOLTIP_COLUMNS 300

char *
aa_draw_folded(AaOutline *outline)
{
	StringInfo out = makeStringInfo();
	StringInfo path = makeStringInfo();

	/* For each depth down to the present node, the length of the path there. */
	List *lengths = list_make1_int(0);

	foreach_outline_node(node, outline)
	{
		CHECK_FOR_INTERRUPTS();
		lengths = list_truncate(lengths, node->depth);
		path->len = llast_int(lengths);
		path->data[path->len] = '\0';
		if (node->depth > 1)
			appendStringInfoChar(path, ';');
		for (const char *c = aa_one_line(node->label); *c != '\0'; c++)
			appendStringInfoChar(path, *c == ';' ? ',' : *c);
		lengths = lappend_int(lengths, path->len);

		if (node->own_bytes > 0)
			appendStringInfo(out, "%s%s %lld", out->len > 0 ? "\n" : "",
							 path->data, (long long) node->own_bytes);
	}
	return out->data;
}

static void
append_character(StringInfo out, const char *start)
{
	pg_wchar code = (unsigned char) *start;

	if (IS_HIGHBIT_SET(*start))
	{
		/* Other encodings need a conversion, which may not exist. */
		code = GetDatabaseEncoding() == PG_UTF8 ?
				   utf8_to_unicode((const unsigned char *) start) :
			   GetDatabaseEncoding() == PG_LATIN1 ? code :
													0xFFFD;
		if (code == 0xFFFE || code == 0xFFFF)
			code = 0xFFFD;
	}

	if (code == '<')
		appendStringInfoString(out, "&lt;");
	else if (code == '>')
		appendStringInfoString(out, "&gt;");
	else if (code == '&')
		appendStringInfoString(out, "&amp;");
	else if (code > 0x7F || code == '"' || code == '\'' || code == '\\')
		appendStringInfo(out, "&#%u;", code);
	else
		appendStringInfoChar(out, (char) code);
}

/* Append as much of a one-line text as fits these columns. */
static void
append_xml_text(StringInfo out, const char *text, int columns)
{
	int width;
	int length = aa_clip_to_width(text, columns, &width);
	bool cut = text[length] != '\0';

	if (cut)
		length = aa_clip_to_width(text, columns - 2, &width);
	for (int i = 0; i < length;
		 i += pg_encoding_mblen(GetDatabaseEncoding(), text + i))
		append_character(out, text + i);
	if (cut)
		appendStringInfoString(out, "..");
}

/* Returns false if the frame is too narrow to be drawn. */
static bool
draw_frame(StringInfo out, const AaNode *node, int row, int64 all_bytes)
{
	double scale = (double) (WIDTH - 2 * MARGIN) / (double) all_bytes;
	double width = (double) node->bytes * scale;
	double x = MARGIN + (double) node->offset * scale;
	int columns = (int) ((width - 6) / GLYPH);
	int y = HEADING + row * ROW;
	char *label;
	char *size;
	uint32 hash;

	if (width < NARROWEST)
		return false;
	label = aa_one_line(node->label);
	size = aa_pretty_bytes(node->bytes);
	hash = hash_bytes((unsigned char *) label, (int) strlen(label));

	appendStringInfoString(out, "<g><title>");
	append_xml_text(out, label, MAX_TOOLTIP_COLUMNS);
	if (node->count > 1)
		appendStringInfo(out, " (x%lld)", (long long) node->count);
	appendStringInfo(out, ": %s, %.1f%%</title>", size,
					 100.0 * (double) node->bytes / (double) all_bytes);
	appendStringInfo(
		out,
		"<rect x=\"%.1f\" y=\"%d\" width=\"%.1f\" height=\"%d\" fill=\"#%02x%02x%02x\"/>",
		x, y, width, ROW, 235 + hash % 20, 150 + (hash >> 8) % 75,
		80 + (hash >> 16) % 60);
	if (columns >= 4)
	{
		bool with_size = (int) (strlen(label) + strlen(size)) + 3 <= columns;

		appendStringInfo(out, "<text x=\"%.1f\" y=\"%d\">", x + 3, y + ROW - 6);
		append_xml_text(
			out, with_size ? psprintf("%s (%s)", label, size) : label, columns);
		appendStringInfoString(out, "</text>");
	}
	appendStringInfoString(out, "</g>\n");
	return true;
}

/* Parents are drawn above their children, as in tree(). */
char *
aa_draw_flamegraph(AaOutline *outline, const char *title)
{
	StringInfo frames = makeStringInfo();
	AaNode all = outline->root;
	int64 all_bytes = Max(all.bytes, 1);
	bool has_one_top = list_length(all.children) == 1;
	int rows = 0;
	int height;

	all.label = "all";
	if (!has_one_top && draw_frame(frames, &all, 0, all_bytes))
		rows = 1;
	foreach_outline_node(node, outline)
	{
		int row = has_one_top ? node->depth - 1 : node->depth;

		CHECK_FOR_INTERRUPTS();
		if (draw_frame(frames, node, row, all_bytes))
			rows = Max(rows, row + 1);
	}
	height = HEADING + MARGIN + ROW * rows;

	return psprintf(
		"<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" viewBox=\"0 0 %d %d\" font-family=\"monospace\" font-size=\"12\">\n"
		"<style>g rect{stroke:#fff;stroke-width:.5}g:hover rect{fill:#fff3b0}</style>\n"
		"<rect width=\"100%%\" height=\"100%%\" fill=\"#fff\"/>\n"
		"<text x=\"%d\" y=\"22\" font-size=\"15\">%s: %s</text>\n"
		"%s</svg>",
		WIDTH, height, WIDTH, height, MARGIN, title, aa_pretty_bytes(all.bytes),
		frames->data);
}
