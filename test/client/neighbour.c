/*
 * neighbour.c
 *	  What other extensions do with the server's own structs.
 */
#include "postgres.h"

#include "commands/prepare.h"
#include "fmgr.h"
#include "miscadmin.h"
#include "storage/proc.h"
#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/resowner.h"

PG_FUNCTION_INFO_V1(client_count_visits);
PG_FUNCTION_INFO_V1(client_count_callbacks);
PG_FUNCTION_INFO_V1(client_get_plan);
PG_FUNCTION_INFO_V1(client_abandon_plan);
PG_FUNCTION_INFO_V1(client_read_shared);
PG_FUNCTION_INFO_V1(client_work_mem);

static int visits;

static void
count_visit(MemoryContext context, MemoryStatsPrintFunc print, void *arg,
			MemoryContextCounters *totals, bool to_stderr)
{
	visits++;
}

/*
 * Returns how often a listing has visited a context that the first call adds.
 */
Datum
client_count_visits(PG_FUNCTION_ARGS)
{
	static MemoryContextMethods methods;

	if (methods.stats == NULL)
	{
		MemoryContext context = AllocSetContextCreate(
			TopMemoryContext, "visited", ALLOCSET_SMALL_SIZES);

		methods = *context->methods;
		methods.stats = count_visit;
		context->methods = &methods;
	}
	PG_RETURN_INT32(visits);
}

/*
 * Returns the length of error_context_stack, which tracers take as the depth.
 */
Datum
client_count_callbacks(PG_FUNCTION_ARGS)
{
	int count = 0;

	for (ErrorContextCallback *link = error_context_stack; link != NULL;
		 link = link->previous)
		count++;
	PG_RETURN_INT32(count);
}

/*
 * Takes a prepared statement's plan straight from the cache, without SPI.
 * Returns the plan's generation, which counts how often it has been made.
 */
Datum
client_get_plan(PG_FUNCTION_ARGS)
{
	PreparedStatement *statement =
		FetchPreparedStatement(text_to_cstring(PG_GETARG_TEXT_PP(0)), true);
	CachedPlan *plan =
		GetCachedPlan(statement->plansource, NULL, CurrentResourceOwner, NULL);
	int generation = plan->generation;

	ReleaseCachedPlan(plan, CurrentResourceOwner);
	PG_RETURN_INT32(generation);
}

/*
 * Saves a statement that has the parser hook of an earlier one, such as
 * PL/pgSQL's.  The hook's argument cannot be read, like an expression whose
 * function has been freed.
 */
Datum
client_abandon_plan(PG_FUNCTION_ARGS)
{
	CachedPlanSource *copy = CreateCachedPlan(NULL, "", CMDTAG_UNKNOWN);
	dlist_head *all;
	dlist_iter member;

	copy->is_complete = true;
	SaveCachedPlan(copy);
	all = (dlist_head *) copy->node.next;
	dlist_foreach(member, all)
	{
		CachedPlanSource *source =
			dlist_container(CachedPlanSource, node, member.cur);

		if (source->parserSetup != NULL)
			copy->parserSetup = source->parserSetup;
	}
	copy->parserSetupArg = (void *) sizeof(void *);
	PG_RETURN_VOID();
}

/* Returns bytes of shared memory, from an offset relative to ProcGlobal. */
Datum
client_read_shared(PG_FUNCTION_ARGS)
{
	PG_RETURN_TEXT_P(cstring_to_text_with_len(
		(char *) ProcGlobal + PG_GETARG_INT64(0), PG_GETARG_INT32(1)));
}

Datum
client_work_mem(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT32(work_mem);
}
