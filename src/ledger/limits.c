/*
 * limits.c
 *	  The three limits, and the places where they must not bite.
 *
 * A refusal becomes an ERROR, so it is made only where the server recovers
 * cleanly from one.  Elsewhere the bytes are granted and counted; the ledger
 * then turns wary and the next request from a safe place is refused.
 *
 * The server also has bugs that only a failed allocation brings out, most of
 * them where it updates its own tables.  Real shortages seldom find them, but
 * a limit would, daily.  So a small request in a delicate context is granted,
 * and the statement is ended at its next check for interrupts instead.
 */
#include "postgres.h"

#include "compat.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "libpq/libpq.h"
#include "miscadmin.h"
#include "storage/ipc.h"

#include "ledger/ledger.h"
#include "ledger/limits.h"
#include "ledger/shared.h"

#define QUERY_LEEWAY (512 * AA_KB)
#define RESCUE_LEEWAY (2 * AA_MB)

/* How much more may be granted while an error is being handled. */
#define ERROR_OVERDRAFT AA_MB

/* The same while a refusal waits for an interrupt, and in one request. */
#define DEFERRAL_OVERDRAFT (2 * AA_MB)
#define MAX_DEFERRED_REQUEST (256 * AA_KB)

/* cluster_limit never ends a statement smaller than this. */
#define SMALL_STATEMENT (2 * AA_MB)

/* How long to wait for an evicted statement to give its memory back. */
#define EVICTION_WAIT_MS 2000

const char *const aa_limit_names[AA_NLIMITS] = {"aset_alt.statement_limit",
												"aset_alt.backend_limit",
												"aset_alt.cluster_limit"};
int aa_limit_kb[AA_NLIMITS];

/* The limits for this statement, in bytes. */
static int64 in_force[AA_NLIMITS] = {AA_UNLIMITED, AA_UNLIMITED, AA_UNLIMITED};

/* While a statement runs, its limits can be lowered but not raised. */
static bool statement_runs;
static int64 at_start[AA_NLIMITS];

static AaLeeway leeway = AA_LEEWAY_RESCUE;
static bool logged_in;
static bool after_failure;	   /* until the next statement is classified */
static int64 error_ceiling;	   /* 0 unless an error is being handled */
static int64 deferral_ceiling; /* 0 unless a refusal has been deferred */

static inline void
apply_setting(AaLimit limit, int kb)
{
	int64 bytes = kb > 0 ? kb * AA_KB : AA_UNLIMITED;

	if (!statement_runs || limit == AA_LIMIT_CLUSTER)
		at_start[limit] = bytes;
	in_force[limit] = Min(bytes, at_start[limit]);
	if (limit == AA_LIMIT_STATEMENT)
		pg_atomic_write_u64(&aa_my_slot->statement_limit, in_force[limit]);
}

void
aa_limits_assign(AaLimit limit, int kb)
{
	apply_setting(limit, kb);
	aa_ledger_settle();
}

/* Until it is classified, a statement may turn out to be a rescue. */
void
aa_limits_begin_statement(bool last_one_failed)
{
	if (unlikely(!logged_in))
	{
		aa_ledger_settle();
		logged_in = true;
		pg_atomic_write_u32(&aa_my_slot->refusable, MyBackendType == B_BACKEND);
	}
	statement_runs = false;
	after_failure |= last_one_failed;
	leeway = AA_LEEWAY_RESCUE;
	error_ceiling = deferral_ceiling = 0;
	apply_setting(AA_LIMIT_STATEMENT, aa_limit_kb[AA_LIMIT_STATEMENT]);
	apply_setting(AA_LIMIT_BACKEND, aa_limit_kb[AA_LIMIT_BACKEND]);
	pg_atomic_write_u64(&aa_my_slot->evicted_at, 0);
	aa_ledger_settle();
}

/* Could the leeway matter before the ledger next settles? */
bool
aa_limits_near_backend_limit(void)
{
	return aa_ledger.wary || aa_ledger.ceiling > in_force[AA_LIMIT_BACKEND];
}

void
aa_limits_classify(AaLeeway statement_leeway)
{
	statement_runs = true;
	after_failure = false;
	leeway = statement_leeway;
	if (aa_limits_near_backend_limit())
		aa_ledger_settle();
}

static int64
statement_limit(void)
{
	int64 leaders = aa_read(&aa_statement_slot->statement_limit);

	if (aa_statement_slot != aa_my_slot && leaders > 0)
		return Min(leaders, in_force[AA_LIMIT_STATEMENT]);
	return in_force[AA_LIMIT_STATEMENT];
}

static int64
backend_headroom(void)
{
	int64 most = in_force[AA_LIMIT_BACKEND];

	/* What has no text, such as a fast-path call, is never classified. */
	if (leeway == AA_LEEWAY_QUERY ||
		(!statement_runs && debug_query_string == NULL))
		most += QUERY_LEEWAY;
	else if (leeway == AA_LEEWAY_RESCUE && !IsParallelWorker())
		most = Max(most, aa_ledger_statement_base()) + RESCUE_LEEWAY;
	return most - aa_ledger.held;
}

static bool
is_vacuuming(const PGPROC *proc)
{
	return proc != NULL && (proc->statusFlags & PROC_IN_VACUUM) != 0;
}

static bool
process_is_refusable(void)
{
	if (is_vacuuming(MyProc))
		return false;
	if (!IsParallelWorker())
		return logged_in && MyBackendType == B_BACKEND;
	if (InitializingParallelWorker)
		return false;
	return aa_statement_slot == aa_my_slot ||
		   pg_atomic_read_u32(&aa_statement_slot->refusable) != 0;
}

/* Bytes left under statement_limit and backend_limit; negative when over. */
int64
aa_limits_headroom(void)
{
	int64 statement = statement_limit() - aa_ledger_statement_bytes();
	int64 backend = backend_headroom();

	return process_is_refusable() ? Min(statement, backend) : AA_UNLIMITED;
}

/* Is the cluster past its limit, and this statement large enough to matter? */
bool
aa_limits_cluster_is_short(void)
{
	return in_force[AA_LIMIT_CLUSTER] != AA_UNLIMITED &&
		   aa_shared_cluster_held() > in_force[AA_LIMIT_CLUSTER] &&
		   aa_ledger_statement_bytes() >= SMALL_STATEMENT &&
		   process_is_refusable();
}

/*
 * A process cannot empty another's pool when memory gets short, so under
 * cluster_limit all pools together keep a sixteenth of it at most.
 */
int64
aa_limits_pool_share(void)
{
	if (in_force[AA_LIMIT_CLUSTER] == AA_UNLIMITED)
		return AA_UNLIMITED;
	return in_force[AA_LIMIT_CLUSTER] / 16 - aa_shared_cluster_pooled() +
		   aa_ledger.pooled;
}

/* Would an ERROR raised here just end the statement? */
bool
aa_error_is_safe(void)
{
	/* IsTransactionState() is false while one starts, commits or aborts. */
	return CritSectionCount == 0 && InterruptHoldoffCount == 0 &&
		   PG_exception_stack != NULL && !proc_exit_inprogress &&
		   CurrentMemoryContext != ErrorContext && IsTransactionState() &&
		   !pq_is_reading_msg();
}

/*
 * Is a PG_CATCH block dealing with an error?  A second one would skip its
 * clean-up, such as the rollback of its subtransaction.  The server does not
 * tell, but an error's text stays in ErrorContext until it is flushed.
 */
bool
aa_error_in_flight(void)
{
	MemoryContextCounters counters = {0};

	if (ErrorContext->isReset)
		return false;
	ErrorContext->methods->stats(ErrorContext, NULL, NULL, &counters, false);
	return counters.totalspace - counters.freespace >
		   sizeof(StockAllocSet) + (counters.nblocks - 1) * sizeof(StockBlock);
}

/*
 * Is this the buffer for a large message from the client?  The server then
 * skips the message and stays in step with the protocol.  But after a failure
 * it may be one that the server is going to ignore, such as the rest of a COPY
 * or pipeline, and the client expects no answer to those.
 */
static bool
is_incoming_message(MemoryContext context, int64 bytes)
{
	return pq_is_reading_msg() && InterruptHoldoffCount == 0 &&
		   bytes >= AA_MB && !after_failure &&
		   (context == MessageContext || debug_query_string != NULL);
}

/*
 * Does the context hold the state of the session or of the transaction, rather
 * than a statement's work?
 */
bool
aa_is_delicate(MemoryContext context)
{
	if (context == TopTransactionContext || context == CurTransactionContext)
		return true;
	while (context->parent != NULL && context->parent != TopMemoryContext)
		context = context->parent;
	return context != MessageContext && context != TopTransactionContext &&
		   strcmp(context->name, "TopPortalContext") != 0;
}

/* An aborted transaction block still parses whatever the client sends. */
static bool
is_parsing_in_vain(MemoryContext context)
{
	return IsAbortedTransactionBlockState() && debug_query_string != NULL &&
		   InterruptHoldoffCount == 0 && !proc_exit_inprogress &&
		   CurrentMemoryContext != ErrorContext && !aa_is_delicate(context);
}

/*
 * Errors are reported from ErrorContext.  A hash table's context gets its
 * identifier after its first allocation, for which 16.2, for one, asks for NULL
 * on failure and then uses it.
 */
bool
aa_must_not_fail(MemoryContext context)
{
	return context == ErrorContext ||
		   (context->ident == NULL && strcmp(context->name, "dynahash") == 0);
}

static bool
may_refuse(MemoryContext context, int64 bytes)
{
	if (!process_is_refusable() || aa_must_not_fail(context))
		return false;
	if (!aa_error_is_safe())
		return is_incoming_message(context, bytes) ||
			   is_parsing_in_vain(context);
	if (!aa_error_in_flight())
	{
		error_ceiling = 0;
		return true;
	}

	/* A handler copies the error, and needs little else. */
	if (error_ceiling == 0)
		error_ceiling = aa_ledger.held + (int64) ErrorContext->mem_allocated +
						ERROR_OVERDRAFT;
	return aa_ledger.held + bytes > error_ceiling;
}

static bool
can_defer(MemoryContext context, int64 bytes)
{
	if (bytes > MAX_DEFERRED_REQUEST || !aa_is_delicate(context))
		return false;
	if (deferral_ceiling == 0)
		deferral_ceiling = aa_ledger.held + DEFERRAL_OVERDRAFT;

	/* The lock manager's own allocations are the worst to fail. */
	return aa_ledger.held + bytes <=
		   deferral_ceiling +
			   (context == TopMemoryContext ? DEFERRAL_OVERDRAFT : 0);
}

static void
refuse(AaRefusal *refusal, bool for_cluster, int64 request)
{
	int64 grown = aa_ledger_statement_bytes();

	if (for_cluster)
		*refusal = (AaRefusal){AA_LIMIT_CLUSTER, in_force[AA_LIMIT_CLUSTER],
							   aa_shared_cluster_held(), request};
	else if (grown + request > statement_limit())
		*refusal =
			(AaRefusal){AA_LIMIT_STATEMENT, statement_limit(), grown, request};
	else
		*refusal = (AaRefusal){AA_LIMIT_BACKEND, in_force[AA_LIMIT_BACKEND],
							   aa_ledger.held, request};
	pg_atomic_write_u64(&aa_statement_slot->evicted_at, 0);
	pg_atomic_fetch_add_u64(&aa_statement_slot->refusals, 1);
}

/* A choice made on memory that we have since given back does not count. */
static bool
chosen_to_end(void)
{
	int64 size = aa_read(&aa_statement_slot->evicted_at);

	return size > 0 && in_force[AA_LIMIT_CLUSTER] != AA_UNLIMITED &&
		   aa_ledger_statement_bytes() >= size / 2;
}

/* The largest statement that can be ended, if it is larger than size. */
static AaSlot *
find_larger_statement(int64 size)
{
	AaSlot *largest = NULL;

	for (int i = 0; i < aa_shared_slot_count(); i++)
	{
		AaSlot *slot = aa_shared_slot(i);
		int64 bytes = aa_shared_statement_bytes(slot);

		if (bytes > size && slot != aa_statement_slot &&
			pg_atomic_read_u32(&slot->pid) != 0 &&
			pg_atomic_read_u32(&slot->refusable) != 0 &&
			!is_vacuuming(&ProcGlobal->allProcs[i]))
		{
			largest = slot;
			size = bytes;
		}
	}
	return largest;
}

/*
 * Past cluster_limit the largest statement has to end.  If that is another
 * one, we go on while the total stays within a twentieth of the limit, and
 * beyond that wait for its memory to come back.
 */
static bool
cluster_permits(MemoryContext context, int64 bytes)
{
	int64 limit = in_force[AA_LIMIT_CLUSTER];
	int64 size = aa_ledger_statement_bytes() + bytes;
	int64 unpublished = aa_ledger.held - aa_read(&aa_my_slot->held);

	for (int waited_ms = 0;; waited_ms++)
	{
		int64 excess = aa_shared_cluster_held() + unpublished + bytes - limit;
		AaSlot *victim;

		if (chosen_to_end())
			return !may_refuse(context, bytes);
		if (excess <= 0)
			return true;

		victim = find_larger_statement(Max(size, SMALL_STATEMENT));
		if (victim != NULL)
		{
			pg_atomic_write_u64(&victim->evicted_at,
								aa_shared_statement_bytes(victim));
			aa_shared_ring(victim, waited_ms == EVICTION_WAIT_MS / 4);
		}

		if (size < SMALL_STATEMENT || !may_refuse(context, bytes))
			return true;
		if (victim == NULL)
			return false;
		if (excess <= limit / 20)
			return true;
		if (waited_ms >= EVICTION_WAIT_MS || QueryCancelPending ||
			ProcDiePending)
			return false;
		pg_usleep(1000);
	}
}

/* May the context grow by this much?  If not, *refusal says why. */
bool
aa_limits_permit(MemoryContext context, int64 bytes, AaRefusal *refusal)
{
	bool too_much = bytes > aa_limits_headroom();
	bool for_cluster = false;

	if (!too_much || !may_refuse(context, bytes))
	{
		if (in_force[AA_LIMIT_CLUSTER] == AA_UNLIMITED ||
			cluster_permits(context, bytes))
		{
			if (!too_much)
				deferral_ceiling = 0;
			return true;
		}
		for_cluster = true;
	}

	if (!can_defer(context, bytes))
	{
		refuse(refusal, for_cluster, bytes);
		return false;
	}
	if (for_cluster)
		pg_atomic_write_u64(&aa_statement_slot->evicted_at,
							aa_ledger_statement_bytes());
	aa_shared_ring(aa_my_slot, false);
	return true;
}

/*
 * At a check for interrupts: must the statement end, because a refusal was
 * deferred or another process has chosen it?
 */
bool
aa_limits_must_end(AaRefusal *refusal)
{
	bool too_much = aa_limits_headroom() < 0;

	if (!(too_much || chosen_to_end()) || debug_query_string == NULL ||
		QueryCancelHoldoffCount > 0 || !may_refuse(CurrentMemoryContext, 0))
		return false;
	refuse(refusal, !too_much, 0);
	return true;
}
