/*
 * explain.c
 *	  Adds our figures to the output of EXPLAIN ANALYZE.
 *
 * Before 18 no hook can add to a plan's summary, and EXPLAIN EXECUTE does not
 * call ExplainOneQuery_hook.  So we put a DestReceiver of our own between the
 * command and its destination, and add to the rows that pass through it.
 */
#include "postgres.h"

#include "executor/tuptable.h"
#include "utils/builtins.h"

#include "account/account.h"
#include "account/slots.h"
#include "limit/usage.h"
#include "relief/spill.h"
#include "server/explain_output.h"
#include "session/explain.h"

typedef struct Explainer
{
	DestReceiver receiver;
	DestReceiver *dest;
	const AaExplainFormat *format;
	TupleTableSlot *slot;
	AaMeasure measure;
	int64 spilled_before;
	int64 wait_us_before;

	AaExplainFigure figures[3];
	int nfigures; /* 0 while still measuring */
} Explainer;

bool aa_explain;

static void
stop_measuring(Explainer *explainer)
{
	AaExplainFigure *figure = explainer->figures;
	int64 peak;
	int64 spilled;
	int64 wait_us;

	if (explainer->nfigures > 0)
		return;
	peak = aa_account_measure_end(&explainer->measure);
	spilled = aa_spilled_bytes() - explainer->spilled_before;
	wait_us = aa_read(&aa_slots.mine->wait_us) - explainer->wait_us_before;

	if (aa_spill)
	{
		*figure++ = (AaExplainFigure){"Spilled Early", "Spilled-Early",
									  Max(spilled, 0) / 1024, "kB"};
		*figure++ = (AaExplainFigure){"Memory Wait Time", "Memory-Wait-Time",
									  (wait_us + 999) / 1000, "ms"};
	}
	*figure++ = (AaExplainFigure){"Peak Memory", "Peak-Memory",
								  (peak + 1023) / 1024, "kB"};
	explainer->nfigures = (int) (figure - explainer->figures);
}

static bool
send_row(Explainer *explainer, const char *row)
{
	TupleTableSlot *slot = ExecClearTuple(explainer->slot);

	slot->tts_values[0] = CStringGetTextDatum(row);
	slot->tts_isnull[0] = false;
	return explainer->dest->receiveSlot(ExecStoreVirtualTuple(slot),
										explainer->dest);
}

/* EXPLAIN starts its output after the query has run, so measuring ends here. */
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
	bool is_null;
	char *row = TextDatumGetCString(slot_getattr(slot, 1, &is_null));
	bool result;

	for (int i = 0; i < explainer->nfigures; i++)
	{
		char *extended = aa_explain_extend_row(explainer->format, row,
											   &explainer->figures[i]);

		if (extended == NULL)
			break;
		pfree(row);
		row = extended;
	}
	result = send_row(explainer, row);
	pfree(row);
	return result;
}

static void
end_output(DestReceiver *self)
{
	Explainer *explainer = (Explainer *) self;

	for (int i = 0; i < explainer->nfigures; i++)
	{
		char *row =
			aa_explain_extra_row(explainer->format, &explainer->figures[i]);

		if (row != NULL)
			(void) send_row(explainer, row);
	}
	explainer->dest->rShutdown(explainer->dest);
	ExecDropSingleTupleTableSlot(explainer->slot);
}

static void
destroy(DestReceiver *self)
{
	/* The real destination is its creator's to destroy. */
}

/*
 * Returns a destination to use instead of dest, or NULL if the statement needs
 * none.  Pass it to aa_explain_end() afterwards, also after an error.
 */
DestReceiver *
aa_explain_begin(Node *statement, DestReceiver *dest)
{
	const AaExplainFormat *format;
	Explainer *explainer;

	if (!aa_explain || !IsA(statement, ExplainStmt) ||
		(format = aa_explain_analyze_format((ExplainStmt *) statement)) == NULL)
		return NULL;

	explainer = palloc(sizeof(Explainer));
	*explainer =
		(Explainer){.receiver = {.receiveSlot = receive_row,
								 .rStartup = start_output,
								 .rShutdown = end_output,
								 .rDestroy = destroy,
								 .mydest = dest->mydest},
					.dest = dest,
					.format = format,
					.spilled_before = aa_spilled_bytes(),
					.wait_us_before = aa_read(&aa_slots.mine->wait_us)};
	aa_account_measure_begin(&explainer->measure);
	return &explainer->receiver;
}

void
aa_explain_end(DestReceiver *dest)
{
	stop_measuring((Explainer *) dest);
	pfree(dest);
}
