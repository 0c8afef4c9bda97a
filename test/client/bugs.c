/*
 * bugs.c
 *	  Memory bugs on purpose, in code that knows nothing of aset_alt.
 */
#include "postgres.h"

#include "fmgr.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

PG_FUNCTION_INFO_V1(client_bug);
PG_FUNCTION_INFO_V1(client_use_deleted);
PG_FUNCTION_INFO_V1(client_byte);
PG_FUNCTION_INFO_V1(client_error_path);
PG_FUNCTION_INFO_V1(client_leak);
PG_FUNCTION_INFO_V1(client_churn);

static bool
is(const char *bug, const char *name)
{
	return strcmp(bug, name) == 0;
}

/* With commit_it false, the same calls are made without the mistake. */
Datum
client_bug(PG_FUNCTION_ARGS)
{
	char *bug = text_to_cstring(PG_GETARG_TEXT_PP(0));
	int size = PG_GETARG_INT32(1);
	bool commit = PG_GETARG_BOOL(2);
	MemoryContext context = AllocSetContextCreate(CurrentMemoryContext, "buggy",
												  ALLOCSET_DEFAULT_SIZES);
	char *chunk = MemoryContextAlloc(context, size);
	char harmless;
	volatile char *target = commit ? &chunk[size - 1] : &harmless;

	memset(chunk, 'x', size);
	if (strncmp(bug, "overflow", strlen("overflow")) == 0)
		chunk[commit ? size : size - 1] = '\0';
	else if (strncmp(bug, "underflow", strlen("underflow")) == 0)
		chunk[commit ? -1 : 0] = 'x';

	if (is(bug, "overflow") || is(bug, "underflow"))
		pfree(chunk);
	else if (is(bug, "overflow, realloc") || is(bug, "underflow, realloc"))
		pfree(repalloc(chunk, size + 1));
	else if (is(bug, "overflow, reset") || is(bug, "underflow, reset"))
		MemoryContextReset(context);
	else if (is(bug, "overflow, keep") || is(bug, "underflow, keep"))
	{
		MemoryContextSetParent(context, TopTransactionContext);
		PG_RETURN_VOID();
	}
	else if (is(bug, "double free"))
	{
		pfree(chunk);
		pfree(commit ? chunk : palloc(1));
	}
	else if (is(bug, "use after free"))
	{
		pfree(chunk);
		*target = 'x';
	}
	else if (is(bug, "use after realloc"))
	{
		pfree(repalloc(chunk, size + 1));
		*target = 'x';
	}
	else if (is(bug, "use after reset"))
	{
		MemoryContextReset(context);
		*target = 'x';
	}

	MemoryContextDelete(context);
	if (is(bug, "use after delete"))
		*target = 'x';
	else if (is(bug, "free after delete"))
		pfree(commit ? chunk : palloc(1));
	PG_RETURN_VOID();
}

/*
 * Deletes a context that has this many chunks, and then allocates as many as
 * "after" in it, or if that is negative frees one from before.  The server
 * hands the same context out again.  Returns whether that one works.
 */
Datum
client_use_deleted(PG_FUNCTION_ARGS)
{
	int before = PG_GETARG_INT32(0);
	int after = PG_GETARG_INT32(1);
	MemoryContext context = AllocSetContextCreate(CurrentMemoryContext, "buggy",
												  ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller;
	void *stale = NULL;
	int *chunks[1000];
	bool intact = true;

	for (int i = 0; i < before; i++)
		stale = MemoryContextAlloc(context, 1000);
	MemoryContextDelete(context);
	caller = MemoryContextSwitchTo(context);
	for (int i = 0; i < after; i++)
	{
		(void) palloc0(100);
		pfree(palloc0(100000));
	}
	if (after < 0)
		pfree(stale);
	MemoryContextSwitchTo(caller);

	if (AllocSetContextCreate(caller, "reused", ALLOCSET_DEFAULT_SIZES) !=
		context)
		elog(ERROR, "the server has not reused the context");
	for (int i = 0; i < (int) lengthof(chunks); i++)
	{
		pfree(MemoryContextAlloc(context, i % 300));
		chunks[i] = MemoryContextAlloc(context, sizeof(int) + i % 300);
		*chunks[i] = i;
	}
	for (int i = 0; i < (int) lengthof(chunks); i++)
		intact &= *chunks[i] == i;
	MemoryContextDelete(context);
	PG_RETURN_BOOL(intact);
}

/* What a read finds in a chunk that is "new", "freed" or "reset". */
Datum
client_byte(PG_FUNCTION_ARGS)
{
	char *state = text_to_cstring(PG_GETARG_TEXT_PP(0));
	MemoryContext context = AllocSetContextCreate(CurrentMemoryContext, "buggy",
												  ALLOCSET_DEFAULT_SIZES);
	unsigned char *chunk = MemoryContextAlloc(context, 40);

	if (!is(state, "new"))
		memset(chunk, 1, 40);
	if (is(state, "freed"))
		pfree(chunk);
	else if (is(state, "reset"))
		MemoryContextReset(context);
	PG_RETURN_INT32(chunk[20]);
}

/* If leaky, the first chunk is lost when the second cannot be had. */
Datum
client_error_path(PG_FUNCTION_ARGS)
{
	char *first = MemoryContextAlloc(
		PG_GETARG_BOOL(0) ? TopMemoryContext : CurrentMemoryContext, 4000);
	char *second = palloc(77);

	pfree(second);
	pfree(first);
	PG_RETURN_VOID();
}

Datum
client_leak(PG_FUNCTION_ARGS)
{
	for (int i = 0; i < PG_GETARG_INT32(0); i++)
		(void) MemoryContextAlloc(TopMemoryContext, PG_GETARG_INT32(1));
	PG_RETURN_VOID();
}

Datum
client_churn(PG_FUNCTION_ARGS)
{
	for (int i = 0; i < PG_GETARG_INT32(0); i++)
		pfree(palloc(PG_GETARG_INT32(1)));
	PG_RETURN_VOID();
}
