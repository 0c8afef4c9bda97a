/*
 * growth.c
 *	  Growth with no check for interrupts, to show where a limit strikes.
 */
#include "postgres.h"

#include "fmgr.h"
#include "miscadmin.h"
#include "storage/lwlock.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

PG_FUNCTION_INFO_V1(client_grow);
PG_FUNCTION_INFO_V1(client_growth);

/* How far the last client_grow() got. */
static int granted;
static const char *stage = "not called";

/*
 * Allocates and fills chunks, if told to under a lightweight lock.  Then makes
 * contexts that it does not use, and only then checks for interrupts.
 */
Datum
client_grow(PG_FUNCTION_ARGS)
{
	int chunks = PG_GETARG_INT32(0);
	int size = PG_GETARG_INT32(1);
	bool locked = PG_GETARG_BOOL(2);
	int unused_contexts = PG_GETARG_INT32(3);

	stage = "in the call";

	/* Only ALTER SYSTEM takes this lock. */
	if (locked)
		LWLockAcquire(AutoFileLock, LW_EXCLUSIVE);
	for (granted = 0; granted < chunks; granted++)
		memset(palloc(size), 'g', size);
	if (locked)
		LWLockRelease(AutoFileLock);
	for (int i = 0; i < unused_contexts; i++)
		(void) AllocSetContextCreate(CurrentMemoryContext, "unused",
									 ALLOCSET_DEFAULT_SIZES);

	stage = "at the check";
	CHECK_FOR_INTERRUPTS();
	stage = "nowhere";
	PG_RETURN_VOID();
}

/* Where the last client_grow() was stopped, and how many chunks it had got. */
Datum
client_growth(PG_FUNCTION_ARGS)
{
	PG_RETURN_TEXT_P(
		cstring_to_text(psprintf("stopped %s with %d", stage, granted)));
}
