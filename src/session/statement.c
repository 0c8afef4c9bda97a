/*
 * statement.c
 *	  The life cycle of a top-level statement.
 *
 * A statement begins with the message that brings its text, and normally ends
 * when the backend is done with a message after running it, so its deferred
 * triggers are inside.  In the extended protocol that spans Parse, Bind,
 * Execute and, outside a transaction block, Sync.
 *
 * So a procedure is one statement however often it commits, and so is a query
 * whose rows the client fetches with several Execute messages.  Each SQL FETCH
 * is a statement of its own.
 *
 * Two statements can also meet with no such end between them: in one query
 * string, and in a pipeline.  Where the first may have finished, we set a mark
 * in the account.  When we recognize the second, the first is ended at that
 * mark.  What their common commit does counts with the last one.
 *
 * Nested statements run the same hooks, also during planning and commit, where
 * a nesting count would not see them.  They are told apart by their text,
 * which is not the client's.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "miscadmin.h"
#include "tcop/pquery.h"
#include "tcop/tcopprot.h"

#include "alloc/admit.h"
#include "alloc/unseen.h"
#include "debug/trace.h"
#include "guard/quarantine.h"
#include "outside/count.h"
#include "outside/library.h"
#include "relief/dry_run.h"
#include "relief/release.h"
#include "relief/shed.h"
#include "relief/spill.h"
#include "relief/trim.h"
#include "server/plan_cache.h"
#include "session/classify.h"
#include "session/peak_log.h"
#include "session/statement.h"

typedef enum Phase
{
	STARTING,		/* the process has not come to its first statement */
	AWAITED,		/* no hook has seen the statement yet */
	AFTER_FAILURE,	/* like AWAITED, but the last one seen failed */
	PARSED,			/* parsed or found prepared, in the present message */
	PARSED_EARLIER, /* parsed in an earlier message, and not run yet */
	RUNNING,
	ROLLING_BACK, /* it is a ROLLBACK, so an abort is no failure */
	RAN_EARLIER,  /* ran in an earlier message, and may be over */
	FAILED
} Phase;

#define BIT(phase) (1U << (phase))
#define ENDED (BIT(AWAITED) | BIT(AFTER_FAILURE))

/* The phases that may follow each. */
pg_attribute_unused() static const unsigned transitions[] = {
	[STARTING] = BIT(AWAITED),
	[AWAITED] = BIT(PARSED) | BIT(FAILED) | ENDED,
	[AFTER_FAILURE] = BIT(PARSED) | BIT(FAILED) | BIT(AFTER_FAILURE),
	[PARSED] = BIT(PARSED_EARLIER) | BIT(RUNNING) | BIT(FAILED) | ENDED,
	[PARSED_EARLIER] = BIT(PARSED) | BIT(FAILED) | ENDED,
	[RUNNING] = BIT(ROLLING_BACK) | BIT(RAN_EARLIER) | BIT(FAILED) | ENDED,
	[ROLLING_BACK] = BIT(RAN_EARLIER) | ENDED,
	[RAN_EARLIER] = BIT(FAILED) | ENDED,
	[FAILED] = BIT(AFTER_FAILURE)};

/* Sets of phases. */
#define SEEN_IN_THIS_MESSAGE                                                   \
	(BIT(PARSED) | BIT(RUNNING) | BIT(ROLLING_BACK) | BIT(FAILED))
#define HAS_RUN (BIT(RUNNING) | BIT(ROLLING_BACK) | BIT(RAN_EARLIER))

static struct
{
	Phase phase;

	/* These are set when the statement begins. */
	int64 held_before;
	int64 refusals_before;
	int64 wait_us_before;
	bool began_in_aborted_block;

	/* These are set when a hook recognizes the statement. */
	Oid user_id;
	uint64 query_id;
	bool takes_id_from_plan; /* as EXECUTE does */

	int64 held_at_mark;
	AaStatementResult last; /* the one before it */
} statement;

static inline bool
is_in(unsigned phases)
{
	return (BIT(statement.phase) & phases) != 0;
}

/* This is the only place that changes the phase. */
static inline void
enter(Phase phase)
{
	Assert((transitions[statement.phase] & BIT(phase)) != 0);
	statement.phase = phase;
}

const AaStatementResult *
aa_last_statement(void)
{
	return &statement.last;
}

static void
set_mark(void)
{
	aa_account_mark();
	statement.held_at_mark = aa_account.held;
}

static inline void
record_result(bool failed, bool would_refuse, int64 peak, int64 refusals,
			  int64 spilled)
{
	statement.last = (AaStatementResult){
		.valid = true,
		.failed = failed,
		.would_refuse = would_refuse,
		.peak = peak,
		.retained = statement.held_at_mark - statement.held_before,
		.refusals = refusals,
		.spilled = spilled,
		.wait_us = aa_read(&aa_slots.mine->wait_us) - statement.wait_us_before,
		.query_id = statement.query_id,
		.user_id = OidIsValid(statement.user_id) ? statement.user_id :
												   GetOuterUserId()};
	aa_peaks_record(&statement.last);
	aa_peak_log_end_statement(peak);
}

/* Logs and counts the statement if it would have been refused. */
static pg_noinline bool
end_dry_statement(int64 peak)
{
	AaPassedLimit passed;

	if (!aa_dry_run_end_statement(&passed))
		return false;
	aa_count_event(AA_COUNT_WOULD_REFUSE, 1);
	aa_peak_log_would_refuse(peak, &passed);
	return true;
}

/*
 * Ends a session that has grown too much while over backend_limit.  It is
 * trimmed first, since caches that can be rebuilt are no reason to end it.
 */
static pg_noinline void
end_session_if_growing(void)
{
	if (!aa_limit_session_must_end())
		return;
	(void) aa_trim();
	if (aa_limit_session_must_end())
		aa_limit_end_session();
}

/* Returns the peak of the statement that ends. */
static inline int64
restart_account(void)
{
	if (unlikely(aa_slots.is_dry) && is_in(HAS_RUN))
		aa_dry_run_before_end();
	return aa_account_restart_at_mark();
}

/* Ends the statement at the last mark, and begins the next one there. */
static pg_attribute_hot void
next_statement(bool failed)
{
	int64 peak = restart_account();
	int64 refusals = aa_read(&aa_slots.mine->refusals);
	int64 spilled = aa_spill_end_statement();
	bool would_refuse = unlikely(aa_slots.is_dry) && end_dry_statement(peak);

	/* A Sync or a Parse on its own is not worth recording. */
	if (is_in(HAS_RUN) || failed || would_refuse ||
		refusals > statement.refusals_before)
		record_result(failed, would_refuse, peak,
					  refusals - statement.refusals_before, spilled);

	enter(failed || statement.phase == AFTER_FAILURE ? AFTER_FAILURE : AWAITED);
	statement.held_before = statement.held_at_mark;
	statement.refusals_before = refusals;
	statement.wait_us_before = aa_read(&aa_slots.mine->wait_us);
	statement.began_in_aborted_block = IsAbortedTransactionBlockState();
	statement.user_id = InvalidOid;
	statement.query_id = 0;
	statement.takes_id_from_plan = false;

	aa_outside_begin_statement();
	aa_library_forget_refusal();
	aa_interrupt_forget_listings();
	aa_shed_begin_statement();
	aa_unseen_begin_statement(aa_peak_log_begin_statement());
	aa_limit_begin_statement(statement.phase == AWAITED ?
								 AA_STATEMENT_UNPARSED :
								 AA_STATEMENT_UNPARSED_AFTER_FAILURE);
	if (unlikely(aa_usage_is_over_backend_limit()))
		end_session_if_growing();
}

/* The login is over, and the limits apply from here on. */
static pg_noinline void
finish_starting(void)
{
	aa_limit_sync();
	aa_usage_log_in();
	aa_release_init_backend();
	aa_plan_cache_init();
	aa_outside_look_back();
	set_mark();
	next_statement(false);
}

/*
 * Called between two messages from the client.  Ends the statement if it is
 * over.  This never raises an ERROR, because the client may already have been
 * told that the statement has succeeded.
 */
pg_attribute_hot void
aa_statement_between_messages(void)
{
	bool in_transaction = IsTransactionOrTransactionBlock();
	bool failed;
	bool is_over;

	HOLD_INTERRUPTS();
	if (unlikely(statement.phase == STARTING))
		finish_starting();

	/* An error inside a savepoint aborts only the subtransaction. */
	failed = statement.phase == FAILED ||
			 (in_transaction && !statement.began_in_aborted_block &&
			  IsAbortedTransactionBlockState());

	/* In a transaction without a block, the commit is yet to come. */
	is_over = !in_transaction || failed ||
			  (is_in(HAS_RUN | ENDED) && IsTransactionBlock());

	if (is_over)
	{
		aa_quarantine_end_statement();
		aa_trace_note_parents();
		if (aa_count_all && unlikely(aa_outside_is_stale()))
			aa_release_outside();
		aa_stop_watching_errors();
		set_mark();
		next_statement(failed);
		if (aa_spill)
			aa_shed_between_statements();
		if (!in_transaction)
			aa_trim_if_due();
	}
	else if (statement.phase != RAN_EARLIER)
	{
		set_mark();
		if (is_in(HAS_RUN))
			enter(RAN_EARLIER);
		else if (statement.phase == PARSED)
			enter(PARSED_EARLIER);
	}

	if (unlikely(aa_pool_has_surplus()))
		aa_release_between_messages(is_over);
	RESUME_INTERRUPTS();
}

static bool
is_clients_text(const char *text)
{
	return debug_query_string != NULL && text != NULL && !IsParallelWorker() &&
		   (text == debug_query_string ||
			strcmp(text, debug_query_string) == 0);
}

/*
 * Has the monitor watch this process if it has a limit.
 *
 * A library can fill memory that it has reserved without making a request.
 * What it has filled so far is not the new statement's growth, so count that
 * now.  That takes a look, which is worth its cost only under statement_limit,
 * or if the monitor has found uncounted memory.
 */
static inline void
begin_watch(void)
{
	const int64 *limits = aa_limits_in_force();

	if (aa_tightest(limits) != AA_UNLIMITED)
		aa_be_watched();
	if (unlikely(aa_outside_has_reserved()) &&
		(limits[AA_LIMIT_STATEMENT] != AA_UNLIMITED ||
		 aa_read(&aa_slots.mine->unseen) > 0))
	{
		aa_outside_look_back();
		aa_outside_begin_statement();
		aa_limit_sync();
	}
}

/*
 * Notes that a hook has seen a new top-level statement of this class.  If the
 * backend has no room for that class, raises the error before the statement
 * runs.
 */
static pg_attribute_hot void
recognize(uint64 query_id, Node *utility, AaStatementClass class)
{
	enter(PARSED);
	pg_atomic_write_u32(&aa_slots.mine->is_idle, false);
	aa_library_forget_threads_refusal();
	if (aa_count_all)
		begin_watch();
	statement.query_id = query_id;
	statement.user_id = GetUserId();
	aa_holders_note_user(statement.user_id);
	statement.takes_id_from_plan = utility != NULL && IsA(utility, ExecuteStmt);
	aa_peak_log_note_text();

	aa_usage_classify(class);
	if (unlikely(aa_usage_is_near_backend_limit()))
	{
		AaLimit held_at;

		aa_limit_sync();
		if (aa_account.must_ask)
			(void) aa_end_if_over_limit(&held_at);
	}
}

/* Parse analysis of any statement, nested or not, has finished. */
pg_attribute_hot void
aa_statement_parsed(ParseState *state, Query *query)
{
	if (ActivePortal != NULL || state->p_sourcetext != debug_query_string ||
		!is_clients_text(state->p_sourcetext))
		return;

	/* A background worker may run statements, but gets no messages. */
	if (unlikely(statement.phase == STARTING))
		finish_starting();
	else if (!is_in(ENDED))
		next_statement(statement.phase == FAILED);
	recognize(query->queryId, query->utilityStmt,
			  aa_classify_query(state, query));
}

/*
 * A plan is about to start or run; its statement may have been parsed long ago.
 * Returns whether this is the first that we see of a statement.
 */
static pg_attribute_hot bool
see_plan(PlannedStmt *plan, const char *text)
{
	bool is_new = statement.phase != PARSED_EARLIER;

	if (likely(is_in(SEEN_IN_THIS_MESSAGE)) || !is_clients_text(text))
		return false;
	if (unlikely(statement.phase == STARTING))
		finish_starting();
	else if (statement.phase == RAN_EARLIER)
		next_statement(false);
	recognize(plan->queryId, plan->utilityStmt, aa_classify_plan(plan));
	return is_new;
}

/* The executor is about to be started for any plan. */
pg_attribute_hot void
aa_statement_starts(PlannedStmt *plan, const char *text)
{
	if (unlikely(statement.takes_id_from_plan))
	{
		statement.query_id = plan->queryId;
		statement.takes_id_from_plan = false;
	}
	(void) see_plan(plan, text);
}

/* Any plan is about to run.  executor_state is NULL for a utility statement. */
pg_attribute_hot void
aa_statement_runs(PlannedStmt *plan, const char *text,
				  MemoryContext executor_state)
{
	/* A client that fetches rows in batches is still running one statement. */
	if (unlikely(see_plan(plan, text)) && executor_state != NULL)
	{
		aa_account_resume(aa_subtree_bytes(executor_state));
		aa_limit_sync();
	}

	if (statement.phase != PARSED || !is_clients_text(text))
		return;
	enter(RUNNING);
	if (plan->utilityStmt != NULL && IsA(plan->utilityStmt, TransactionStmt) &&
		((TransactionStmt *) plan->utilityStmt)->kind == TRANS_STMT_ROLLBACK)
		enter(ROLLING_BACK);
}

/*
 * Any plan has finished.  The next statement of a query string may begin here.
 * Raises the error for a library that has gone on without its memory.
 */
pg_attribute_hot void
aa_statement_finishes(const char *text)
{
	aa_raise_if_library_was_refused();
	aa_library_note_progress();
	if (text == debug_query_string && statement.phase != RAN_EARLIER)
		set_mark();
}

/* The top-level transaction aborts. */
void
aa_statement_aborts(void)
{
	/* A session that is terminated comes to no end of its statement. */
	if (unlikely(aa_slots.is_dry) && proc_exit_inprogress &&
		end_dry_statement(aa_account_statement_peak()))
		record_result(true, true, aa_account_statement_peak(), 0, 0);

	/*
	 * A procedure's ROLLBACK is no failure, and happens while its portal is
	 * active.  After an error, no portal is active any more.
	 */
	if (ActivePortal == NULL &&
		!is_in(BIT(STARTING) | BIT(ROLLING_BACK) | BIT(FAILED)))
		enter(FAILED);
}

/* The library is being loaded by a statement.  Counts the rest of it as one. */
void
aa_statement_loads_library(void)
{
	finish_starting();
	aa_shed_note_missing_frames();
	enter(PARSED);
	enter(RUNNING);
	statement.user_id = GetUserId();
	aa_usage_classify(AA_STATEMENT_QUERY);
	aa_limit_sync();
}
