/*
 * explain_output.c
 *	  Where a figure of ours goes in each format of EXPLAIN's output.
 *
 * The text format comes as a row for each line, and gets one more.  The others
 * come as one row, which gets a property at the end of its last query.  Output
 * that does not end as expected is left alone.  test/pgtap/inspect.sql checks
 * every format.
 */
#include "postgres.h"

#include "commands/defrem.h"
#include "common/string.h"

#include "server/explain_output.h"

typedef enum Syntax
{
	TEXT,
	JSON,
	XML,
	YAML
} Syntax;

struct AaExplainFormat
{
	const char *name;
	Syntax syntax;

	/*
	 * The figure goes before this ending of the row.  It is NULL if the figure
	 * gets a row of its own.
	 */
	const char *ending;
};

static const AaExplainFormat formats[] = {
	{"text", TEXT, NULL},
	{"json", JSON, "\n  }\n]"},
	{"xml", XML, "\n  </Query>\n</explain>"},
	{"yaml", YAML, ""},
};

static char *
print_figure(Syntax syntax, const AaExplainFigure *figure)
{
	long long value = figure->value;

	switch (syntax)
	{
		case TEXT:
			break;
		case JSON:
			return psprintf(",\n    \"%s\": %lld", figure->label, value);
		case XML:
			return psprintf("\n    <%s>%lld</%s>", figure->tag, value,
							figure->tag);
		case YAML:
			return psprintf("\n  %s: %lld", figure->label, value);
	}
	return psprintf("%s: %lld %s", figure->label, value, figure->unit);
}

/*
 * Returns the format of an EXPLAIN ANALYZE.  Returns NULL without ANALYZE, or
 * if the server will reject the format.
 */
const AaExplainFormat *
aa_explain_analyze_format(ExplainStmt *statement)
{
	const char *name = "text";
	bool analyze = false;
	ListCell *cell;

	foreach(cell, statement->options)
	{
		DefElem *option = lfirst(cell);

		if (strcmp(option->defname, "analyze") == 0)
			analyze = defGetBoolean(option);
		else if (strcmp(option->defname, "format") == 0)
			name = defGetString(option);
	}
	for (Size i = 0; analyze && i < lengthof(formats); i++)
	{
		if (strcmp(formats[i].name, name) == 0)
			return &formats[i];
	}
	return NULL;
}

/*
 * Returns the row with the figure in it, or NULL if it does not belong there.
 */
char *
aa_explain_extend_row(const AaExplainFormat *format, char *row,
					  const AaExplainFigure *figure)
{
	char *last_line = strrchr(row, '\n');

	/*
	 * A command without a plan is shown as a mere string, which can take no
	 * property.  In YAML that is a line that begins with "- ".
	 */
	if (format->ending == NULL || last_line == NULL || last_line[1] == '-' ||
		!pg_str_endswith(row, format->ending))
		return NULL;
	return psprintf("%.*s%s%s", (int) (strlen(row) - strlen(format->ending)),
					row, print_figure(format->syntax, figure), format->ending);
}

/* Returns a row to follow the last one, or NULL if the format has none. */
char *
aa_explain_extra_row(const AaExplainFormat *format,
					 const AaExplainFigure *figure)
{
	return format->ending == NULL ? print_figure(format->syntax, figure) : NULL;
}
