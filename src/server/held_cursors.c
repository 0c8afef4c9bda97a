/*
 * held_cursors.c
 *	  Moves the rows of held cursors from memory to temporary files.
 *
 * A held cursor is a tuple store that outlives its statement.  A store goes to
 * disk only when it gets a tuple, and this one will get no more.  So we copy it
 * into a new store with the least allowance, find the same position there, and
 * give that to the portal.  Until then the old store is only read, through a
 * read pointer of our own, so a failure leaves the cursor as it was.
 *
 * The session may be idle, and then its client must not get an error.  All that
 * can fail here is an allocation or a write, and neither leaves a lock or a pin
 * behind.  So the error is caught without a subtransaction, and logged.
 */
#include "postgres.h"

#include <sys/statvfs.h>

#include "access/xact.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "storage/fd.h"
#include "utils/guc.h"
#include "utils/portal.h"
#include "utils/tuplestore.h"

#include "server/contexts.h"
#include "server/held_cursors.h"
#include "server/work_mem.h"

/* What a portal needs to return its rows. */
typedef struct Hold
{
	MemoryContext context;
	Tuplestorestate *store;
	TupleDesc columns;
} Hold;

/*
 * Copies the cursor's rows into hold->store, and moves that to the cursor's
 * position.  Returns false if the session has been told to end meanwhile.
 */
static bool
copy_rows(Portal portal, Hold *hold)
{
	Tuplestorestate *old = portal->holdStore;
	TupleTableSlot *slot =
		MakeSingleTupleTableSlot(hold->columns, &TTSOpsMinimalTuple);
	int64 position = 0;

	/*
	 * A new read pointer starts where the cursor is.  The position is the
	 * number of all rows, less the number that this pointer finds ahead.
	 */
	tuplestore_select_read_pointer(
		old, tuplestore_alloc_read_pointer(old, EXEC_FLAG_REWIND));
	while (tuplestore_advance(old, true))
		position--;

	tuplestore_rescan(old);
	while (!ProcDiePending && tuplestore_gettupleslot(old, true, false, slot))
	{
		tuplestore_puttupleslot(hold->store, slot);
		position++;
	}
	ExecDropSingleTupleTableSlot(slot);
	if (ProcDiePending)
		return false;

	/* The first read writes the last buffer out, which is where it can fail. */
	tuplestore_rescan(hold->store);
	(void) tuplestore_advance(hold->store, true);
	tuplestore_rescan(hold->store);
	(void) tuplestore_skiptuples(hold->store, position + portal->atEnd, true);
	return true;
}

/* Runs one step, and returns its result, or false after an error. */
static bool
try_step(bool (*step)(Portal portal, Hold *hold), Portal portal, Hold *hold)
{
	uint32 holdoffs = InterruptHoldoffCount;
	uint32 cancel_holdoffs = QueryCancelHoldoffCount;
	ResourceOwner owner = CurrentResourceOwner;
	MemoryContext caller = CurrentMemoryContext;
	volatile bool result = false;

	PG_TRY();
	{
		result = step(portal, hold);
	}
	PG_CATCH();
	{
		int code = geterrcode();

		InterruptHoldoffCount = holdoffs;
		QueryCancelHoldoffCount = cancel_holdoffs;
		CurrentResourceOwner = owner;
		MemoryContextSwitchTo(caller);
		FlushErrorState();
		ereport(
			LOG_SERVER_ONLY,
			(errcode(code),
			 errmsg("aset_alt could not move cursor \"%s\" to a temporary file",
					portal->name),
			 errdetail("The error had SQLSTATE %s.", unpack_sql_state(code))));
	}
	PG_END_TRY();
	MemoryContextSwitchTo(caller);
	return result;
}

static bool
make_copy(Portal portal, Hold *hold)
{
	hold->context =
		AllocSetContextCreate(portal->holdContext->parent, "PortalHoldContext",
							  ALLOCSET_DEFAULT_SIZES);
	MemoryContextSwitchTo(hold->context);
	hold->columns = CreateTupleDescCopy(portal->tupDesc);
	hold->store =
		tuplestore_begin_heap((portal->cursorOptions & CURSOR_OPT_SCROLL) != 0,
							  true, AA_LEAST_WORK_MEM);
	return copy_rows(portal, hold);
}

static bool
end_store(Portal portal, Hold *hold)
{
	tuplestore_end(hold->store);
	return true;
}

/*
 * Frees a copy that has failed.  Closing its file writes a buffer out, so
 * temp_file_limit is lifted meanwhile.
 */
static void
drop(Portal portal, Hold *hold)
{
	int limit = temp_file_limit;

	temp_file_limit = -1;
	if (hold->store != NULL)
		(void) try_step(end_store, portal, hold);
	temp_file_limit = limit;
	if (hold->context != NULL)
		MemoryContextDelete(hold->context);
}

static void
spill_cursor(Portal portal)
{
	Hold old = {portal->holdContext, portal->holdStore, portal->tupDesc};
	Hold new = {0};

	if (!try_step(make_copy, portal, &new))
	{
		tuplestore_select_read_pointer(old.store, 0);
		drop(portal, &new);
		return;
	}
	portal->holdContext = new.context;
	portal->holdStore = new.store;
	portal->tupDesc = new.columns;
	MemoryContextDelete(old.context);
}

/*
 * Has the data directory's disk twice this much free?  The margin is there
 * because a file that fills the disk could not even be closed.
 */
static bool
disk_has_room(int64 bytes)
{
	struct statvfs space;

	return statvfs("base", &space) == 0 &&
		   (int64) (space.f_bavail * space.f_frsize) > 2 * bytes;
}

/* Returns the held cursor that this is the context of, or NULL. */
static Portal
held_cursor_of(MemoryContext context)
{
	Portal portal = aa_ready_portal_of(context);

	return portal != NULL && portal->createSubid == InvalidSubTransactionId &&
				   portal->queryDesc == NULL && portal->holdStore != NULL ?
			   portal :
			   NULL;
}

/*
 * Moves held cursors to disk until is_enough().  A store on disk still takes
 * its array and buffers, so a cursor within four times the least work_mem is
 * not worth moving.  Call this at a check for interrupts or between statements,
 * with interrupts held.  Does not throw.
 */
void
aa_spill_held_cursors(bool (*is_enough)(void))
{
	Assert(InterruptHoldoffCount > 0);

	/*
	 * Inside a transaction, a new temporary file would make the server look
	 * temp_tablespaces up in the catalogs, which is not safe here.
	 */
	if (IsTransactionState() && !TempTablespacesAreSet() &&
		GetConfigOption("temp_tablespaces", false, false)[0] != '\0')
		return;

	/*
	 * spill_cursor() makes and deletes hold contexts, which are in this list
	 * too.  That is safe, because the walk is at the portal's own context then.
	 */
	for (MemoryContext context = aa_first_portal_context();
		 context != NULL && !is_enough(); context = context->nextchild)
	{
		Portal portal = held_cursor_of(context);
		int64 bytes =
			portal != NULL ? aa_subtree_bytes(portal->holdContext) : 0;

		if (bytes > 4 * AA_LEAST_WORK_MEM * AA_KB &&
			tuplestore_in_memory(portal->holdStore) && disk_has_room(bytes))
			spill_cursor(portal);
	}
}
