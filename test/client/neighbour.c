/*
 * neighbour.c
 *	  What other extensions do with the server's own structs.
 */
#include "postgres.h"

#include "fmgr.h"
#include "utils/memutils.h"

PG_FUNCTION_INFO_V1(client_count_visits);

static int visits;

static void
count_visit(MemoryContext context, MemoryStatsPrintFunc print, void *arg,
			MemoryContextCounters *totals, bool to_stderr)
{
	visits++;
}

/* Returns how often a listing has visited a context that the first call adds.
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
