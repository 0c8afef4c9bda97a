/*
 * statement.c
 *	  Finds where top-level statements begin and end.
 *
 * A statement begins with the message that brings its text, and normally ends
 * when the backend is done with a message after running it, so its deferred
 * triggers are inside.  In the extended protocol that spans Parse, Bind,
 * Execute and, outside a transaction block, Sync.
 *
 * Two statements can also meet with no such end between them: in one query
 * string, and in a pipeline.  Where the first may have finished we set a mark,
 * and on recognizing the second we split there.
 *
 * Nested statements run the same hooks, also during planning and commit, where
 * a nesting count would not see them.  They are told apart by their text,
 * which is not the client's.
 */
#include "postgres.h"

#include "compat.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "miscadmin.h"
#include "parser/analyze.h"
#include "tcop/pquery.h"
#include "tcop/utility.h"

#include "allocator/admit.h"
#include "allocator/guard.h"
#include "allocator/tables.h"
#include "debug/debug.h"
#include "hooks/hooks.h"
#include "hooks/peaks.h"
#include "ledger/shared.h"

#define LOGGED_TEXT_SIZE 1024

typedef struct Statement
{
	bool known;			   /* has a hook seen it? */
	bool known_in_message; /* in the present message? */
	bool executed;
	bool aborted; /* has the transaction aborted, other than by ROLLBACK? */
	bool in_aborted_block; /* when it began */
	bool rolls_back;
	bool may_be_over;	/* executed in an earlier message of a pipeline */
	bool runs_prepared; /* EXECUTE, whose plan has the ID that matters */
	uint64 query_id;
	Oid user_id;
	int64 held_before;
	int64 refusals_before;
} Statement;

AaStatementResult aa_last_statement;
int aa_log_min_peak_kb = -1;

static Statement current;
static int64 held_at_mark;

/* For log_min_peak. */
static AaLargest near_peak;
static char logged_text[LOGGED_TEXT_SIZE];

static post_parse_analyze_hook_type next_post_parse_analyze;
static ExecutorStart_hook_type next_executor_start;
static ExecutorRun_hook_type next_executor_run;
static ExecutorEnd_hook_type next_executor_end;
static ProcessUtility_hook_type next_process_utility;

static bool
is_worth_logging(int64 peak)
{
	return aa_log_min_peak_kb >= 0 && peak > aa_log_min_peak_kb * AA_KB;
}

static void
log_peak(int64 peak)
{
	if (near_peak.count == 0)
		aa_census(&near_peak);
	ereport(LOG,
			(errmsg("peak memory: %s  statement: %s", aa_pretty_bytes(peak),
					current.known ? logged_text : "(not parsed)"),
			 errdetail("The largest contexts near the peak were %s.",
					   aa_describe_largest(&near_peak)),
			 errhidestmt(true), errhidecontext(true)));
}

static void
set_mark(void)
{
	aa_ledger_mark();
	held_at_mark = aa_ledger.held;
}

/* Close the current statement at the last mark, and open the next one there. */
static pg_attribute_hot void
next_statement(bool failed)
{
	int64 peak = aa_ledger_restart_at_mark();
	int64 refusals = aa_read(&aa_my_slot->refusals);

	/* Not so for a Sync or a Parse on its own. */
	if (current.executed || failed || refusals > current.refusals_before)
	{
		aa_last_statement = (AaStatementResult){
			.valid = true,
			.failed = failed,
			.peak = peak,
			.retained = held_at_mark - current.held_before,
			.refusals = refusals - current.refusals_before,
			.query_id = current.query_id,
			.user_id = current.known ? current.user_id : GetOuterUserId()};
		aa_peaks_record(&aa_last_statement);
		if (unlikely(is_worth_logging(peak)))
			log_peak(peak);
	}

	current = (Statement){.in_aborted_block = IsAbortedTransactionBlockState(),
						  .held_before = held_at_mark,
						  .refusals_before = refusals};
	near_peak.count = 0;
	logged_text[0] = '\0';
	aa_census_begin_statement(aa_log_min_peak_kb >= 0 ? &near_peak : NULL);
	aa_forget_failure();
	aa_limits_begin_statement(failed);
}

static pg_attribute_hot void
between_messages(void)
{
	bool in_transaction = IsTransactionOrTransactionBlock();
	bool failed =
		current.aborted || (in_transaction && !current.in_aborted_block &&
							IsAbortedTransactionBlockState());

	/* The client may have been told that all went well, so raise no error. */
	HOLD_INTERRUPTS();
	current.known_in_message = false;
	if (!in_transaction || failed ||
		((current.executed || !current.known) && IsTransactionBlock()))
	{
		aa_quarantine_end_statement();
		aa_trace_note_parents();
		set_mark();
		next_statement(failed);
		if (!in_transaction)
			aa_trim_if_due();
	}
	else if (!current.may_be_over)
	{
		set_mark();
		current.may_be_over = current.executed;
	}
	aa_decay_between_messages();
	RESUME_INTERRUPTS();
}

static bool
is_clients_text(const char *text)
{
	return debug_query_string != NULL && text != NULL && !IsParallelWorker() &&
		   (text == debug_query_string ||
			strcmp(text, debug_query_string) == 0);
}

static void
recognize(uint64 query_id, Node *utility, AaLeeway leeway)
{
	current.known = current.known_in_message = true;
	current.query_id = query_id;
	current.user_id = GetUserId();
	current.runs_prepared = utility != NULL && IsA(utility, ExecuteStmt);
	if (aa_log_min_peak_kb >= 0)
		aa_copy_name(logged_text, sizeof(logged_text), debug_query_string);
	aa_limits_classify(leeway);
}

/*
 * A plan is about to start or run; its statement may have been parsed long ago.
 * Returns whether this begins a statement.
 */
static bool
see_plan(PlannedStmt *plan, const char *text)
{
	bool is_new = !current.known || current.may_be_over;

	if (likely(current.known_in_message) || !is_clients_text(text))
		return false;
	if (current.may_be_over)
		next_statement(false);
	recognize(plan->queryId, plan->utilityStmt, aa_leeway_for_plan(plan));
	return is_new;
}

static void
see_execution(const char *text)
{
	if (!current.executed)
		current.executed = is_clients_text(text);
}

/* The next statement of the same query string may begin here. */
static void
see_finish(const char *text)
{
	if (text == debug_query_string && !current.may_be_over)
		set_mark();
}

static pg_attribute_hot void
post_parse_analyze(ParseState *state, Query *query, JumbleState *jumble)
{
	if (ActivePortal == NULL && state->p_sourcetext == debug_query_string &&
		is_clients_text(state->p_sourcetext))
	{
		if (current.known)
			next_statement(false);
		recognize(query->queryId, query->utilityStmt,
				  aa_leeway_for_query(query));
	}
	if (next_post_parse_analyze != NULL)
		next_post_parse_analyze(state, query, jumble);
}

static pg_attribute_hot void
executor_start(QueryDesc *query, int flags)
{
	if (unlikely(current.runs_prepared))
	{
		current.query_id = query->plannedstmt->queryId;
		current.runs_prepared = false;
	}
	(void) see_plan(query->plannedstmt, query->sourceText);
	(next_executor_start != NULL ? next_executor_start :
								   standard_ExecutorStart)(query, flags);
}

static pg_attribute_hot void
executor_run(AA_EXECUTOR_RUN_PARAMS)
{
	/* A client that fetches rows in batches is still running one statement. */
	if (unlikely(see_plan(query->plannedstmt, query->sourceText)))
		aa_ledger_resume((int64) MemoryContextMemAllocated(
			query->estate->es_query_cxt, true));
	see_execution(query->sourceText);
	(next_executor_run != NULL ? next_executor_run :
								 standard_ExecutorRun)(AA_EXECUTOR_RUN_ARGS);
}

static pg_attribute_hot void
executor_end(QueryDesc *query)
{
	const char *text = query->sourceText;

	/* A small statement has not grown enough for a census to be taken. */
	if (unlikely(aa_log_min_peak_kb >= 0) && near_peak.count == 0 &&
		is_worth_logging(aa_ledger_statement_peak()))
		aa_census(&near_peak);
	(next_executor_end != NULL ? next_executor_end :
								 standard_ExecutorEnd)(query);
	see_finish(text);
}

static void
process_utility(PlannedStmt *plan, const char *text, bool read_only_tree,
				ProcessUtilityContext context, ParamListInfo params,
				QueryEnvironment *environment, DestReceiver *dest,
				QueryCompletion *completion)
{
	ProcessUtility_hook_type next = next_process_utility != NULL ?
										next_process_utility :
										standard_ProcessUtility;
	DestReceiver *explaining;

	(void) see_plan(plan, text);
	see_execution(text);
	if (IsA(plan->utilityStmt, TransactionStmt))
		current.rolls_back =
			castNode(TransactionStmt, plan->utilityStmt)->kind ==
			TRANS_STMT_ROLLBACK;
	explaining = aa_explain_begin(plan->utilityStmt, dest);
	if (explaining == NULL)
		next(plan, text, read_only_tree, context, params, environment, dest,
			 completion);
	else
	{
		PG_TRY();
		{
			next(plan, text, read_only_tree, context, params, environment,
				 explaining, completion);
		}
		PG_FINALLY();
		{
			aa_explain_end(explaining);
		}
		PG_END_TRY();
	}
	see_finish(text);
}

static pg_attribute_hot void
transaction_event(XactEvent event, void *arg)
{
	/* A procedure's ROLLBACK happens inside its portal; an error has left it.
	 */
	if (event == XACT_EVENT_ABORT)
		current.aborted = !current.rolls_back && ActivePortal == NULL;
}

void
aa_statement_init(void)
{
	aa_listeners.between_messages = between_messages;

	next_post_parse_analyze = post_parse_analyze_hook;
	post_parse_analyze_hook = post_parse_analyze;
	next_executor_start = ExecutorStart_hook;
	ExecutorStart_hook = executor_start;
	next_executor_run = ExecutorRun_hook;
	ExecutorRun_hook = executor_run;
	next_executor_end = ExecutorEnd_hook;
	ExecutorEnd_hook = executor_end;
	next_process_utility = ProcessUtility_hook;
	ProcessUtility_hook = process_utility;
	RegisterXactCallback(transaction_event, NULL);

	/* Loaded by a statement: count the rest of it as one. */
	if (MessageContext != NULL && !MessageContext->isReset)
	{
		set_mark();
		next_statement(false);
		current.known = current.known_in_message = current.executed = true;
		current.user_id = GetUserId();
		aa_limits_classify(AA_LEEWAY_QUERY);
	}
}
