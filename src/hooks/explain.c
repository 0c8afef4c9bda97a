/*
 * explain.c
 *	  Adds Peak Memory to the output of EXPLAIN ANALYZE.
 *
 * Before 18 no hook can add to a plan's summary, and EXPLAIN EXECUTE passes no
 * EXPLAIN hook at all.  So we stand between the command and its destination.
 * The text format comes as a row for each line and gets one more.  The others
 * come as one value, which gets a property at the end of its last query.
 */
#include "postgres.h"

#include "commands/defrem.h"
#include "common/string.h"
#include "executor/tuptable.h"
#include "utils/builtins.h"

#include "hooks/hooks.h"
#include "ledger/ledger.h"

typedef struct Format
{
	const char *name;
	const char *before; /* the figure, in kB */
	const char *after;
	const char *ending; /* what must follow; NULL for a row of its own */
} Format;

typedef struct Explainer
{
	DestReceiver receiver;
	DestReceiver *dest;
	const Format *format;
	TupleTableSlot *slot;
	AaMeasure measure;
	int64 peak; /* bytes; -1 while still measuring */
} Explainer;

static const Format formats[] = {
	{"text", "Peak Memory: ", " kB", NULL},
	{"json", ",\n    \"Peak Memory\": ", "", "\n  }\n]"},
	{"xml", "\n    <Peak-Memory>", "</Peak-Memory>",
	 "\n  </Query>\n</explain>"},
	{"yaml", "\n  Peak Memory: ", "", ""},
};

bool aa_explain;

static void
stop_measuring(Explainer *explainer)
{
	if (explainer->peak < 0)
		explainer->peak = aa_ledger_measure_end(&explainer->measure);
}

/* Send the text with the figure added, and then the ending. */
static bool
send_with_peak(Explainer *explainer, const char *start, const char *ending)
{
	TupleTableSlot *slot = ExecClearTuple(explainer->slot);

	slot->tts_values[0] = CStringGetTextDatum(
		psprintf("%s%s%lld%s%s", start, explainer->format->before,
				 (long long) (explainer->peak + 1023) / 1024,
				 explainer->format->after, ending));
	slot->tts_isnull[0] = false;
	return explainer->dest->receiveSlot(ExecStoreVirtualTuple(slot),
										explainer->dest);
}

/* By now the query has run. */
static void
start_output(DestReceiver *self, int operation, TupleDesc description)
{
	Explainer *explainer = (Explainer *) self;

	stop_measuring(explainer);
	explainer->slot = MakeSingleTupleTableSlot(description, &TTSOpsVirtual);
	explainer->dest->rStartup(explainer->dest, operation, description);
}

static bool
receive_row(TupleTableSlot *slot, DestReceiver *self)
{
	Explainer *explainer = (Explainer *) self;
	const char *ending = explainer->format->ending;

	if (ending != NULL)
	{
		bool is_null;
		char *value = TextDatumGetCString(slot_getattr(slot, 1, &is_null));
		char *last_line = strrchr(value, '\n');

		/* A command without a plan is a mere string, in YAML a line of "- ". */
		if (last_line != NULL && last_line[1] != '-' &&
			pg_str_endswith(value, ending))
		{
			value[strlen(value) - strlen(ending)] = '\0';
			return send_with_peak(explainer, value, ending);
		}
	}
	return explainer->dest->receiveSlot(slot, explainer->dest);
}

static void
end_output(DestReceiver *self)
{
	Explainer *explainer = (Explainer *) self;

	if (explainer->format->ending == NULL)
		(void) send_with_peak(explainer, "", "");
	explainer->dest->rShutdown(explainer->dest);
	ExecDropSingleTupleTableSlot(explainer->slot);
}

static void
destroy(DestReceiver *self)
{
	/* The real destination is its creator's to destroy. */
}

/* NULL without ANALYZE, or if the server is going to reject the format. */
static const Format *
format_of(ExplainStmt *statement)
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

/* A destination to use instead of dest, or NULL.  aa_explain_end() it. */
DestReceiver *
aa_explain_begin(Node *statement, DestReceiver *dest)
{
	const Format *format;
	Explainer *explainer;

	if (!aa_explain || !IsA(statement, ExplainStmt) ||
		(format = format_of((ExplainStmt *) statement)) == NULL)
		return NULL;

	explainer = palloc(sizeof(Explainer));
	*explainer = (Explainer){.receiver = {.receiveSlot = receive_row,
										  .rStartup = start_output,
										  .rShutdown = end_output,
										  .rDestroy = destroy,
										  .mydest = dest->mydest},
							 .dest = dest,
							 .format = format,
							 .peak = -1};
	aa_ledger_measure_begin(&explainer->measure);
	return &explainer->receiver;
}

void
aa_explain_end(DestReceiver *dest)
{
	stop_measuring((Explainer *) dest);
	pfree(dest);
}
