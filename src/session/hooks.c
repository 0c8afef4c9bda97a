/*
 * hooks.c
 *	  The server's hooks, from which a statement's life is followed.
 *
 * Each one tells statement.c or relief/spill.c, and calls the next hook.
 */
#include "postgres.h"

#include "server/compat.h"

#include "access/xact.h"
#include "tcop/utility.h"

#include "alloc/admit.h"
#include "alloc/table.h"
#include "alloc/unseen.h"
#include "debug/pressure.h"
#include "limit/queue.h"
#include "outside/library.h"
#include "outside/stop.h"
#include "relief/dry_run.h"
#include "relief/release.h"
#include "relief/review.h"
#include "relief/shed.h"
#include "relief/spill.h"
#include "relief/trim.h"
#include "server/estimates.h"
#include "server/events.h"
#include "server/plan_cache.h"
#include "server/repeatable.h"
#include "session/explain.h"
#include "session/frame.h"
#include "session/hooks.h"
#include "session/mailbox.h"
#include "session/peak_log.h"
#include "session/planning.h"
#include "session/reset_all.h"
#include "session/statement.h"

/* The hook that was there before ours, or else the server's own function. */
static struct
{
	post_parse_analyze_hook_type post_parse_analyze; /* may be NULL */
	ExecutorStart_hook_type executor_start;
	ExecutorRun_hook_type executor_run;
	ExecutorFinish_hook_type executor_finish;
	ExecutorEnd_hook_type executor_end;
	ProcessUtility_hook_type process_utility;
} next;

static pg_attribute_hot void
post_parse_analyze(ParseState *state, Query *query, AaJumbleState *jumble)
{
	aa_statement_parsed(state, query);
	if (next.post_parse_analyze != NULL)
		next.post_parse_analyze(state, query, jumble);
}

static pg_attribute_hot void
start_in_frame(QueryDesc *query, int flags)
{
	AaHookFrame frame = {.text = query->sourceText};

	AA_FRAME_BEGIN(&frame);
	{
		if (aa_spill)
			aa_spill_begin_start(&frame, query);
		next.executor_start(query, flags);
		if (aa_bounds.use == AA_USE_STARTING)
			aa_spill_end_start(&frame, query);
	}
	AA_FRAME_END(&frame);
}

static pg_attribute_hot void
executor_start(QueryDesc *query, int flags)
{
	aa_statement_starts(query->plannedstmt, query->sourceText);
	(aa_needs_frames() ? start_in_frame : next.executor_start)(query, flags);
}

static pg_attribute_hot void
run_in_frame(AA_EXECUTOR_RUN_PARAMS)
{
	AaHookFrame frame = {.text = query->sourceText, .query = query};

	AA_FRAME_BEGIN(&frame);
	{
		if (aa_spill && unlikely(!aa_spill_begin_run(&frame, count == 0)))
			AA_RUN_WITHOUT_WORKERS();
		next.executor_run(AA_EXECUTOR_RUN_ARGS);
	}
	AA_FRAME_END(&frame);
}

static pg_attribute_hot void
executor_run(AA_EXECUTOR_RUN_PARAMS)
{
	aa_statement_runs(query->plannedstmt, query->sourceText,
					  query->estate->es_query_cxt);
	(aa_needs_frames() ? run_in_frame :
						 next.executor_run)(AA_EXECUTOR_RUN_ARGS);
}

static void
finish_in_frame(QueryDesc *query)
{
	AaHookFrame frame = {.text = query->sourceText, .query = query};

	AA_FRAME_BEGIN(&frame);
	{
		if (aa_spill)
			(void) aa_spill_begin_run(&frame, false);
		next.executor_finish(query);
	}
	AA_FRAME_END(&frame);
}

/*
 * ExecutorFinish() runs the rest of any INSERT, UPDATE or DELETE in a WITH
 * clause, so it needs a frame for such a plan.
 */
static pg_attribute_hot void
executor_finish(QueryDesc *query)
{
	if (unlikely(query->plannedstmt->hasModifyingCTE) && aa_needs_frames())
		finish_in_frame(query);
	else
		next.executor_finish(query);
	if (unlikely(query->estate->es_subplanstates != NIL) &&
		aa_events.room != NULL)
		aa_restore_estimates(query->estate);
}

static pg_attribute_hot void
executor_end(QueryDesc *query)
{
	const char *text = query->sourceText;

	aa_peak_log_note_contexts();
	next.executor_end(query);
	aa_statement_finishes(text);
	if (unlikely(aa_pool_has_surplus()))
		aa_release_if_unused();
}

static pg_attribute_hot void
utility_in_frame(PlannedStmt *plan, const char *text, bool read_only_tree,
				 ProcessUtilityContext context, ParamListInfo params,
				 QueryEnvironment *environment, DestReceiver *dest,
				 QueryCompletion *completion)
{
	Node *statement = plan->utilityStmt;
	AaHookFrame frame = {.uses_plan_cache = IsA(statement, ExecuteStmt) ||
											IsA(statement, ExplainStmt) ||
											IsA(statement, CreateTableAsStmt)};

	AA_FRAME_BEGIN(&frame);
	{
		if (aa_spill)
			aa_spill_begin_command(&frame);
		next.process_utility(plan, text, read_only_tree, context, params,
							 environment, dest, completion);
	}
	AA_FRAME_END(&frame);
}

static pg_attribute_hot void
process_utility(PlannedStmt *plan, const char *text, bool read_only_tree,
				ProcessUtilityContext context, ParamListInfo params,
				QueryEnvironment *environment, DestReceiver *dest,
				QueryCompletion *completion)
{
	ProcessUtility_hook_type run =
		aa_needs_frames() ? utility_in_frame : next.process_utility;
	DestReceiver *explaining;

	/* Some statements, such as ROLLBACK, can free their own plan. */
	bool defines_function = IsA(plan->utilityStmt, CreateFunctionStmt);
	bool resets_all = unlikely(aa_standing_was_set) &&
					  aa_resets_all_settings(plan->utilityStmt);

	aa_statement_runs(plan, text, NULL);
	if (IsA(plan->utilityStmt, DiscardStmt))
		aa_trim_after_discard((DiscardStmt *) plan->utilityStmt);
	explaining = aa_explain_begin(plan->utilityStmt, dest);
	if (explaining == NULL)
		run(plan, text, read_only_tree, context, params, environment, dest,
			completion);
	else
	{
		PG_TRY();
		{
			run(plan, text, read_only_tree, context, params, environment,
				explaining, completion);
		}
		PG_FINALLY();
		{
			aa_explain_end(explaining);
		}
		PG_END_TRY();
	}
	if (resets_all)
		aa_reset_standing_if_allowed();
	if (defines_function)
		aa_note_defined_function((CreateFunctionStmt *) plan->utilityStmt);
	aa_statement_finishes(text);
}

static pg_noinline void
after_abort(bool is_in_worker)
{
	aa_library_after_abort(TopSubTransactionId);
	if (is_in_worker)
		return;
	aa_plan_cache_after_error();
	aa_statement_aborts();
	aa_usage_end_transaction(true);
}

static pg_attribute_hot void
transaction_event(XactEvent event, void *arg)
{
	if (event == XACT_EVENT_COMMIT)
		aa_usage_end_transaction(false);
	else if (event == XACT_EVENT_PRE_COMMIT ||
			 event == XACT_EVENT_PRE_PREPARE ||
			 event == XACT_EVENT_PARALLEL_PRE_COMMIT)
		aa_raise_if_library_was_refused();
	else if (event == XACT_EVENT_ABORT || event == XACT_EVENT_PARALLEL_ABORT)
		after_abort(event == XACT_EVENT_PARALLEL_ABORT);
}

/*
 * Counts the context of the savepoint inside which a new one has just been
 * made; alloc/unseen.c says why.
 */
static pg_noinline void
count_outer_savepoint(void)
{
	if (aa_tables.inactive_reason == NULL)
		aa_count(aa_take_on_if_unseen(CurTransactionContext->parent));
}

static pg_noinline void
after_subtransaction_abort(SubTransactionId id)
{
	aa_plan_cache_after_error();
	aa_library_after_abort(id);
	aa_limit_after_subtransaction_abort();
}

/*
 * This must be cheap: a PL/pgSQL block with an EXCEPTION clause comes here
 * three times whenever it runs.
 */
static void
subtransaction_event(SubXactEvent event, SubTransactionId id,
					 SubTransactionId parent_id, void *arg)
{
	if (event == SUBXACT_EVENT_START_SUB)
	{
		aa_library_note_progress();
		if (parent_id != TopSubTransactionId)
			count_outer_savepoint();
	}
	else if (event == SUBXACT_EVENT_ABORT_SUB)
		after_subtransaction_abort(id);
}

/*
 * Registers our callback for subtransactions, unless that has been done.  Only
 * limits, groups, aset_alt.spill and trimming need it.  It is not registered at
 * load, because it slows down each PL/pgSQL block with an EXCEPTION clause.
 */
void
aa_hooks_watch_subtransactions(void)
{
	static bool is_watching;

	if (!is_watching)
		RegisterSubXactCallback(subtransaction_event, NULL);
	is_watching = true;
}

/*
 * The listener for aa_events.interrupt.  It serves every request that is
 * pending for this process, and can raise an error.  A statement that must wait
 * for its turn sleeps in the loop here, and serves new requests whenever it
 * wakes.
 */
static void
interrupt(void)
{
	if (aa_queue_is_serving_interrupts())
		return;

	PG_TRY();
	{
		for (;;)
		{
			AaLimit held_at;

			aa_library_end_session_if_thread_died();
			aa_release_if_idle();
			aa_release_if_asked();
			aa_mailbox_answer();
			aa_pressure_at_check();
			aa_shed_if_asked();
			aa_stop_at_check();
			aa_review_if_due();
			aa_dry_run_at_check();
			if (!aa_end_if_over_limit(&held_at))
				break;
			if (aa_review_if_changed())
				continue;
			aa_pool_empty();
			(void) aa_queue_sleep(held_at);
			aa_queue_serve_interrupts(held_at);
		}
	}
	PG_FINALLY();
	{
		aa_queue_stop_waiting();
	}
	PG_END_TRY();
}

#define CHAIN(hook, name, standard)                                            \
	(next.name = (hook) != NULL ? (hook) : (standard), (hook) = (name))

void
aa_hooks_init(void)
{
	aa_events.between_messages = aa_statement_between_messages;
	aa_events.interrupt = interrupt;
	aa_events.null_was_reported = aa_library_note_refusal;
	aa_events.dry_growth = aa_dry_run_follow_growth;
	aa_shed_init();

	CHAIN(post_parse_analyze_hook, post_parse_analyze, NULL);
	CHAIN(ExecutorStart_hook, executor_start, standard_ExecutorStart);
	CHAIN(ExecutorRun_hook, executor_run, standard_ExecutorRun);
	CHAIN(ExecutorFinish_hook, executor_finish, standard_ExecutorFinish);
	CHAIN(ExecutorEnd_hook, executor_end, standard_ExecutorEnd);
	CHAIN(ProcessUtility_hook, process_utility, standard_ProcessUtility);
	aa_planning_init();
	aa_repeatable_init();
	RegisterXactCallback(transaction_event, NULL);

	/* If a message is being processed, a statement is loading the library. */
	if (MessageContext != NULL && !MessageContext->isReset)
		aa_statement_loads_library();
}
