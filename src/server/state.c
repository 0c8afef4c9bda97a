/*
 * state.c
 *	  Reads the server's global variables into an AaServerState.
 */
#include "postgres.h"

#include "server/compat.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "access/xlog.h"
#include "catalog/pg_am.h"
#include "commands/progress.h"
#include "miscadmin.h"
#include "storage/ipc.h"
#include "storage/lock.h"
#include "utils/backend_status.h"
#include "utils/snapmgr.h"
#include "utils/wait_event.h"

#include "server/state.h"

#if PG_VERSION_NUM >= 170000
#define AA_TRANSACTION_TIMED_OUT TransactionTimeoutPending
#else
#define AA_TRANSACTION_TIMED_OUT false
#endif

/* Bytes; ample for the frames of one level of a tree walker. */
#define STACK_MARGIN 2048

/*
 * Returns the size of the error that is being handled, or 0.  The server does
 * not tell whether there is one.  But an error's text stays in ErrorContext
 * until FlushErrorState() resets that, whereas a lesser report frees its text
 * at once.
 */
static int64
unflushed_error_bytes(void)
{
	MemoryContextCounters counters = {0};
	Size headers;

	if (ErrorContext->isReset)
		return 0;
	ErrorContext->methods->stats(ErrorContext, NULL, NULL, &counters, false);
	headers =
		sizeof(StockAllocSet) + (counters.nblocks - 1) * sizeof(StockBlock);
	return (int64) (counters.totalspace - counters.freespace - headers);
}

/*
 * Does another process, or a timeout, wait for this one to serve an interrupt?
 * From 17 on, the flag for a conflict with recovery is private, so on a standby
 * any pending interrupt counts.  Safe in a signal handler.
 */
bool
aa_others_wait_for_check(void)
{
	return InterruptPending &&
		   (ProcSignalBarrierPending || AA_TRANSACTION_TIMED_OUT ||
			RecoveryInProgress());
}

/*
 * Is this process in a wait on its client's socket?  Safe in a signal handler.
 */
bool
aa_is_waiting_for_client(void)
{
	uint32 event = *(volatile uint32 *) my_wait_event_info;

	return event == WAIT_EVENT_CLIENT_WRITE || event == WAIT_EVENT_CLIENT_READ;
}

AaServerState
aa_server_state(void)
{
	AaServerState state = {
		.cannot_throw = CritSectionCount > 0 || proc_exit_inprogress ||
						CurrentMemoryContext == ErrorContext ||
						PG_exception_stack == NULL,
		.in_transaction = IsTransactionState(),
		.holds_interrupts = InterruptHoldoffCount > 0,
		.holds_cancel = QueryCancelHoldoffCount > 0,
		.reading_message = pq_is_reading_msg(),
		.cancel_pending = QueryCancelPending || ProcDiePending,
		.error_bytes = unflushed_error_bytes()};

	state.others_wait = state.in_transaction && aa_others_wait_for_check();
	state.in_aborted_block =
		!state.in_transaction && IsAbortedTransactionBlockState();

	/*
	 * A fast-path call has no text, nor have the deferred triggers that a Sync
	 * message fires.  Both have a snapshot, which the main loop never has.  A
	 * background worker has no client and no such loop, so it counts as always
	 * inside a statement.
	 */
	state.in_statement = debug_query_string != NULL || ActiveSnapshotSet() ||
						 (MyBackendType == B_BG_WORKER && !IsParallelWorker());
	return state;
}

/*
 * Would an ERROR raised here do no more than end the statement?  This is for
 * the debugging tools, which can always stay quiet instead.  The limits cannot,
 * and make finer distinctions.
 */
bool
aa_error_is_safe(void)
{
	AaServerState state = aa_server_state();

	return !state.cannot_throw && state.in_transaction &&
		   !state.holds_interrupts && !state.reading_message &&
		   state.error_bytes == 0;
}

/*
 * Might check_stack_depth() raise its error a few calls below the caller?  A
 * walk that uses the server's tree walkers and must not throw asks this at each
 * level, and gives up.
 */
pg_noinline bool
aa_stack_is_short(void)
{
	/* The array is there to make the call from lower in the stack. */
	volatile char margin[STACK_MARGIN];

	margin[0] = (char) stack_is_too_deep();
	return margin[0] != 0;
}

/*
 * Returns the top of error_context_stack, or NULL.  From 19 on, a wait for a
 * heavyweight lock pushes an entry whose argument is the lock.  That entry says
 * nothing about the work that is waiting, so it is passed over.
 */
ErrorContextCallback *
aa_innermost_error_context(void)
{
	ErrorContextCallback *top = error_context_stack;

#if PG_VERSION_NUM >= 190000
	if (top != NULL && top->arg != NULL && top->arg == GetAwaitedLock())
		return top->previous;
#endif
	return top;
}

/* True for one table's VACUUM without FULL, also in its parallel workers. */
bool
aa_is_lazy_vacuum(void)
{
	return MyProc != NULL && (MyProc->statusFlags & PROC_IN_VACUUM) != 0;
}

/*
 * Call this after parse analysis of a client's statement.  Did that come in a
 * Parse message with a name, so that it will be kept?  Only a Parse message can
 * have parameters, and an unnamed one is parsed in a context of its own.
 * test/t/escapes.pl checks it.
 */
bool
aa_is_named_parse(const ParseState *state)
{
	return state->p_paramref_hook != NULL &&
		   CurrentMemoryContext == MessageContext;
}

/*
 * Call this in a setting's hook.  Does the value come from a reload of the
 * configuration?  test/t/group_settings.pl checks it.
 */
bool
aa_is_reloading(void)
{
	return strcmp(CurrentMemoryContext->name, "config file processing") == 0;
}

/*
 * Is an index other than a B-tree being built?  Its method may use
 * maintenance_work_mem without a sort.  This is known only if activities are
 * tracked.
 */
bool
aa_builds_index_its_own_way(void)
{
	return MyBEEntry != NULL &&
		   MyBEEntry->st_progress_command == PROGRESS_COMMAND_CREATE_INDEX &&
		   MyBEEntry->st_progress_param[PROGRESS_CREATEIDX_ACCESS_METHOD_OID] !=
			   BTREE_AM_OID;
}
