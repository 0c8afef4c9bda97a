/*
 * limit.c
 *	  Asks aa_decide() about this process, and carries out its verdict.
 *
 * This file gathers the facts, and decide.c has the rules.  Most allocations
 * never get this far; see window.c.
 *
 * Except where noted, these functions neither allocate in a context nor throw,
 * so the allocator can call them.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "utils/backend_status.h"
#include "utils/timestamp.h"

#include "limit/automatic.h"
#include "limit/cluster.h"
#include "limit/limit.h"
#include "limit/priority.h"
#include "limit/queue.h"
#include "limit/report.h"
#include "limit/surplus.h"
#include "limit/suspect.h"
#include "limit/victims.h"
#include "server/callers.h"
#include "server/events.h"

static struct
{
	bool turn_is_due;		  /* at the next check, ask whose turn it is */
	TimestampTz asking_since; /* AaAsker.since for the present wait */
	bool has_caught;		  /* was a refusal caught since the last check? */

	/*
	 * This is what this process's statements have grown by since it last asked
	 * others to give way.
	 */
	int64 grown_since_asking[AA_NSHARED];
	int64 last_growth; /* statement's growth when that was last updated */

	AaExcess excess; /* for the last refusal, or the pending log line */

	/* For a service, which is logged at its next check for interrupts. */
	bool log_is_due;
	char activity[4 * NAMEDATALEN];
} state;

/*
 * Call this after aa_limit_sync() when the count has passed the window's
 * ceiling.  Near a shared limit it asks others for their pools and caches.  If
 * the statement is out of turn, it asks for a check, at which the statement
 * will wait.
 */
void
aa_limit_after_growth(void)
{
	AaUsage usage;
	AaLimit held_at;
	int64 step = Max(aa_account_own_growth() - state.last_growth, 0);

	state.last_growth = aa_account_own_growth();
	if (unlikely(aa_slots.is_dry) && aa_events.dry_growth != NULL)
		aa_events.dry_growth();
	if (!aa_has_shared_limit(aa_limits_in_force()))
		return;
	aa_usage(&usage);
	aa_foreach_shared(which, usage.limit)
	{
		int64 *grown = &state.grown_since_asking[AA_SHARED(which)];

		aa_priority_note_growth(&usage, which);
		*grown += step;
		if (aa_may_skip_slots(&usage, which, 0, *grown))
			continue;
		*grown = 0;
		(void) aa_ask_to_give_way(&usage, which, 0, false);
	}
	if (aa_queue_is_out_of_turn(&usage, 0, &held_at))
	{
		state.turn_is_due = true;
		aa_interrupt_self();
	}
}

/* Is the request judged by what the container has free, and not by a limit? */
static bool
goes_by_container(const AaFacts *facts)
{
	return facts->usage.process == AA_PROCESS_SERVICE ||
		   facts->requester == AA_FOR_FILE;
}

/*
 * Adds to *excess who holds the memory, if its limit is a shared one.  Any
 * thread and any signal handler may call this.
 */
void
aa_limit_note_holders(AaExcess *excess)
{
	aa_copy_library_name(aa_slots.mine, excess->outside, excess->library);
	if (!aa_is_shared(excess->limit) || aa_cluster() == NULL)
		return;
	if (excess->limit == AA_LIMIT_GROUP)
		excess->group = aa_slot_group(aa_slots.mine);
	else if (aa_read(&aa_cluster()->limit) == AA_AUTOMATIC || excess->is_full)
		excess->foreign = aa_read(&aa_cluster()->foreign_bytes);
	aa_find_holders(excess->group, &excess->holders);
}

/* Records in state.excess all that the error or log line will need. */
static void
note_excess(const AaFacts *facts, AaLimit limit, MemoryContext context)
{
	AaExcess *excess = &state.excess;

	*excess = (AaExcess){.limit = limit};
	excess->value = facts->usage.limit[limit];
	excess->held = facts->usage.held[limit];
	excess->growth = facts->usage.held[AA_LIMIT_STATEMENT];
	excess->request = facts->request;
	excess->requester = facts->requester;
	excess->outside = aa_account.outside;
	excess->spills = facts->usage.spills;
	excess->is_full = goes_by_container(facts);
	if (aa_is_shared(limit) && excess->value != AA_UNLIMITED)
	{
		excess->held += aa_crowd(&facts->usage, limit)->excused;
		excess->gave_way = aa_is_chosen_to_end(&facts->usage) &&
						   facts->usage.is_chosen_for_higher;
		excess->files = aa_read(&aa_slots.leader->files);
		excess->earlier = facts->usage.gathered - excess->files -
						  facts->usage.held[AA_LIMIT_STATEMENT];

		/* Do not blame earlier statements if this one is twice as large. */
		if (excess->earlier <
			(facts->usage.held[AA_LIMIT_STATEMENT] + facts->request) / 2)
			excess->earlier = 0;
	}
	aa_copy_name(excess->context, sizeof(excess->context),
				 aa_context_name(context));
	aa_find_largest(&excess->largest);
	aa_limit_note_holders(excess);
}

/*
 * Serves interrupts during a wait inside an allocation.  An error from one can
 * leave the caller's object half changed, just as a refusal can, so it makes
 * the context suspect.
 */
static void
serve_interrupts_in_allocation(const AaFacts *facts, AaLimit limit,
							   MemoryContext context)
{
	PG_TRY();
	{
		aa_queue_serve_interrupts(limit);
	}
	PG_CATCH();
	{
		aa_queue_stop_waiting();
		note_excess(facts, facts->held_at, context);
		aa_suspect_watch(context);
		aa_suspect_confirm();
		PG_RE_THROW();
	}
	PG_END_TRY();
}

/*
 * Sleeps once inside a decision.  Our own interrupt is not served meanwhile, so
 * the pool is given back first if it counts or has been asked for.  The
 * server's interrupts are served only while a context's request waits for its
 * turn.  A library's wait ends when one is pending, and other waits are short.
 */
static void
wait_once(const AaFacts *facts, AaLimit limit, MemoryContext context)
{
	int64 slept_us;

	if (pg_atomic_exchange_u32(&aa_slots.mine->release_request, false) != 0 ||
		aa_read(&aa_slots.mine->kept) > 0)
		aa_events.release();
	slept_us = aa_queue_sleep(limit);
	if (!facts->is_out_of_turn)
		aa_overdraft.waited_us += slept_us;
	else if (facts->requester == AA_FOR_CONTEXT)
		serve_interrupts_in_allocation(facts, limit, context);
}

/* Sets facts->overdrawn to the growth since the first deferred refusal. */
static void
find_overdraft(AaFacts *facts)
{
	facts->overdrawn = 0;
	if (aa_overdraft.is_overdrawn)
	{
		aa_overdraft.held_before =
			Min(aa_overdraft.held_before, aa_account.held);
		facts->overdrawn = aa_account.held - aa_overdraft.held_before;
	}
}

static AaAsker
asker_at(const AaFacts *facts, AaLimit which)
{
	return (AaAsker){.usage = &facts->usage,
					 .which = which,
					 .since = state.asking_since,
					 .has_waited = facts->waited_ms >= AA_RESEND_AFTER_MS};
}

/*
 * Lowers the total in "usage" by what others have freed since it was gathered,
 * so that no statement is ended for memory that is already back.
 */
static void
deduct_freed(AaUsage *usage, AaLimit which)
{
	AaUsage now;

	aa_usage(&now);
	if (now.limit[which] != AA_UNLIMITED)
		usage->held[which] = Min(usage->held[which], now.held[which]);
}

/*
 * Fills in facts->rivals for one shared limit, and asks others for their pools
 * and caches if that may help.  Returns the statements that could be ended.
 */
static AaVictims
look_at_rivals(AaFacts *facts, AaLimit which)
{
	AaUsage *usage = &facts->usage;
	AaRivals *rivals = &facts->rivals[AA_SHARED(which)];
	AaAsker asker = asker_at(facts, which);
	AaVictims victims = {0};
	AaSlot *first;

	rivals->will_shed =
		aa_others_should_give_way(facts) ?
			aa_ask_to_give_way(usage, which, facts->request, asker.has_waited) :
			0;
	if (which == AA_LIMIT_CLUSTER && goes_by_container(facts) &&
		facts->request > usage->until_full)
		victims.largest = aa_find_largest_statement();
	else if (facts->request > aa_shared_room(usage, which))
	{
		if (state.asking_since == 0)
			asker.since = state.asking_since = GetCurrentTimestamp();
		victims = aa_find_victims(&asker);
		deduct_freed(usage, which);
	}
	rivals->largest = victims.largest.bytes;
	rivals->lower = victims.lower_bytes;

	first = aa_lower_must_end(facts, which) ? victims.lowest.slot :
											  victims.largest.slot;
	rivals->victim_takes_turns =
		first != NULL && aa_queue_has_grown_lately(first);
	return victims;
}

/* Fills in what depends on other processes, and who would be ended. */
static void
look_at_others(AaFacts *facts, AaVictims victims[AA_NSHARED])
{
	facts->is_out_of_turn =
		(facts->occasion != AA_ON_CHECK || state.turn_is_due) &&
		aa_may_wait_for_turn(facts) &&
		aa_queue_is_out_of_turn(&facts->usage, facts->request, &facts->held_at);

	/* A request that waits in its group must disturb no one outside it. */
	memset(facts->rivals, 0, sizeof(facts->rivals));
	aa_foreach_shared(which, facts->usage.limit)
	{
		if (which == AA_LIMIT_GROUP || !facts->is_out_of_turn ||
			facts->held_at != AA_LIMIT_GROUP)
			victims[AA_SHARED(which)] = look_at_rivals(facts, which);
	}
}

static void
ask_victims_to_end(const AaFacts *facts, const AaVerdict *verdict,
				   const AaVictims victims[AA_NSHARED])
{
	aa_foreach_shared(which, facts->usage.limit)
	{
		const AaVictims *here = &victims[AA_SHARED(which)];
		AaAsker asker = asker_at(facts, which);

		if (!verdict->ends_rival[AA_SHARED(which)])
			continue;
		if (aa_lower_must_end(facts, which))
			aa_ask_lower_to_end(&asker, here, aa_shortfall(facts, which));
		else
			aa_ask_to_end(&here->largest, which, asker.has_waited);
	}
}

static int64
surplus(const AaFacts *facts, AaLimit limit)
{
	return aa_surplus(limit, facts->usage.limit[limit],
					  facts->usage.held[limit] + facts->request);
}

/* Returns whether the process can shed here, only later, or not at all. */
static AaShedding
shedding_at(const AaFacts *facts, MemoryContext context)
{
	if (!facts->usage.spills || goes_by_container(facts))
		return AA_SHED_NOTHING;
	if (facts->occasion == AA_ON_CHECK || facts->requester != AA_FOR_CONTEXT)
		context = NULL;
	return aa_events.can_shed_here(context) ? AA_SHED_NOW : AA_SHED_LATER;
}

/*
 * Does the verdict depend on a look at the container?  It does under an
 * automatic cluster_limit, and under any cluster_limit for a service or a file.
 */
static bool
goes_by_kernel(const AaFacts *facts)
{
	return facts->usage.limit[AA_LIMIT_CLUSTER] != AA_UNLIMITED &&
		   (goes_by_container(facts) ||
			aa_read(&aa_cluster()->limit) == AA_AUTOMATIC);
}

/*
 * Gathers the usage for a request.  If the process is not small and the verdict
 * depends on the container, a stale look is renewed first.
 */
static void
find_usage(AaFacts *facts)
{
	aa_usage(&facts->usage);
	if (facts->usage.gathered + facts->request >= AA_SMALL_STATEMENT &&
		goes_by_kernel(facts) && aa_automatic_refresh_if_stale())
		aa_usage(&facts->usage);
}

/*
 * Completes the facts and returns the verdict, having done any releasing,
 * shedding and waiting that it calls for.  The caller has filled in the
 * occasion, the usage and the request.  At a check, a wait for the statement's
 * turn is left to the caller.
 */
static AaVerdict
decide(AaFacts *facts, MemoryContext context)
{
	bool can_look = goes_by_kernel(facts);
	bool knows_shedding = false;

	facts->has_suspect_context = aa_suspect_exists();
	facts->library_was_refused = aa_wording_of_all_errors() != NULL;
	facts->can_release = aa_count_all;

	/*
	 * Forget when the last wait began, unless it is still going on.  This must
	 * not be done in the loop, where a rival can answer our request before we
	 * have slept at all.
	 */
	if (aa_overdraft.waited_us == 0)
		state.asking_since = 0;

	for (;;)
	{
		AaVictims victims[AA_NSHARED] = {0};
		AaVerdict verdict;

		facts->server = aa_server_state();
		if (facts->is_for_parallel_query)
			facts->server.others_wait |= aa_queue_query_needs_check();
		facts->waited_ms = (int) (aa_overdraft.waited_us / 1000);
		look_at_others(facts, victims);
		find_overdraft(facts);

		/* shedding_at() unwinds the stack, so call it only once, if needed. */
		if (!knows_shedding && !aa_fits(&facts->usage, facts->request))
		{
			facts->shedding = shedding_at(facts, context);
			knows_shedding = true;
		}

		verdict = aa_decide(facts);
		ask_victims_to_end(facts, &verdict, victims);
		if (verdict.action != AA_WAIT)
			aa_queue_stop_waiting();

		/* A wait that has brought the memory does not shorten the next. */
		if (verdict.action == AA_GRANT)
			aa_overdraft.waited_us = 0;

		if (verdict.action == AA_RELEASE)
		{
			facts->can_release = false;
			aa_count_event(AA_COUNT_RELEASES, 1);
			aa_events.release();
		}
		else if (verdict.action == AA_SHED)
		{
			facts->shedding = AA_SHED_NOTHING;
			aa_events.shed(surplus(facts, verdict.limit),
						   facts->usage.held[verdict.limit] + facts->request -
							   facts->usage.limit[verdict.limit]);
		}
		else if (verdict.action == AA_REFUSE && aa_is_shared(verdict.limit) &&
				 facts->occasion == AA_ON_CHECK && !state.turn_is_due)
		{
			/*
			 * Others have grown since we last asked whose turn it is.  Ask
			 * again, since the statement may only have to wait.
			 */
			state.turn_is_due = true;
		}
		else if (verdict.action == AA_REFUSE &&
				 verdict.limit == AA_LIMIT_CLUSTER && can_look)
		{
			/*
			 * Our own pool lowers an automatic limit.  Give it back and take a
			 * fresh look before refusing.
			 */
			can_look = false;
			aa_events.release();
			aa_automatic_refresh();
		}
		else if (verdict.action != AA_WAIT ||
				 (facts->is_out_of_turn && facts->occasion == AA_ON_CHECK))
			return verdict;
		else
			wait_once(facts, verdict.limit, context);
		aa_usage(&facts->usage);
	}
}

/*
 * Counts a refusal for the statement, its group and the cluster.  Any thread
 * may call this.
 */
void
aa_limit_count_refusal(void)
{
	pg_atomic_fetch_add_u64(&aa_slots.leader->refusals, 1);
	aa_count_event(AA_COUNT_REFUSALS, 1);
}

/* Does the bookkeeping for a refusal.  The caller sees to the error. */
static void
refuse(const AaFacts *facts, AaLimit limit, MemoryContext context)
{
	note_excess(facts, limit, context);
	aa_overdraft.waited_us = 0;
	aa_note_ending();
	aa_limit_count_refusal();

	/*
	 * If it could not shed here, have it shed later, so that a retry has room.
	 */
	if (facts->shedding != AA_SHED_NOTHING && limit != AA_LIMIT_STATEMENT &&
		facts->request <= facts->usage.limit[limit])
		pg_atomic_write_u64(&aa_slots.mine->shed_request,
							surplus(facts, limit));
}

/* Grants a request as an overdraft, and asks for a check to decide again. */
static void
defer(const AaFacts *facts)
{
	if (!aa_overdraft.is_overdrawn)
	{
		aa_overdraft.is_overdrawn = true;
		aa_overdraft.held_before = aa_account.held;
	}

	/*
	 * A request that must not fail can have any size.  Leave it out of the
	 * overdraft, so that later requests still have theirs.
	 */
	if (facts->must_not_fail)
		aa_overdraft.held_before += facts->request;

	if (facts->server.in_statement)
		aa_interrupt_self();
}

/* Has the next check log that this service has passed a limit. */
static void
schedule_log(const AaFacts *facts, AaLimit limit, MemoryContext context)
{
	note_excess(facts, limit, context);
	aa_copy_name(state.activity, sizeof(state.activity),
				 MyBEEntry != NULL ? MyBEEntry->st_activity_raw : "");
	state.log_is_due = true;
	aa_usage_note_logged(aa_account.held + facts->request);
	aa_interrupt_self();
}

static void
grant(const AaFacts *facts, AaVerdict verdict, MemoryContext context)
{
	if (verdict.action == AA_DEFER)
		defer(facts);
	else if (verdict.action == AA_LOG)
		schedule_log(facts, verdict.limit, context);
	else
		Assert(verdict.action == AA_GRANT);
}

/*
 * Words the error for a context's refused request.  Code that got a NULL and
 * makes its own report may only log it, and go on with part of its result.
 * With aset_alt.count_all such code is treated like a library that was refused,
 * so that its statement still fails.
 */
static void
describe_refused_allocation(void)
{
	if (aa_count_all && aa_is_rewording())
		aa_events.null_was_reported(&state.excess);
	aa_suspect_confirm();
	aa_describe_refusal(&state.excess);
}

static void
describe_refusal_at_check(void)
{
	aa_describe_refusal(&state.excess);
}

static void
describe_repeated_refusal(void)
{
	aa_describe_repeated_refusal(&state.excess);
}

/* Fills in the facts that depend on which context asks, and who is calling. */
static void
describe_request(AaFacts *facts, MemoryContext context, bool is_resize)
{
	facts->lifetime = aa_context_lifetime(context);
	facts->in_message_context = context == MessageContext;
	facts->must_not_fail = aa_context_must_not_fail(context) ||
						   (is_resize && aa_caller_is_tuplestore());
	facts->would_lose_data = aa_count_all && aa_caller_may_discard_texts();
}

/* Would the process shed inside this request, if that were past a limit? */
bool
aa_limit_may_shed(AaRequester requester, MemoryContext context, int64 bytes)
{
	AaFacts facts = {.occasion = AA_ON_ALLOCATION,
					 .request = bytes,
					 .requester = requester,
					 .server = aa_server_state()};

	aa_usage(&facts.usage);
	if (requester == AA_FOR_CONTEXT)
		describe_request(&facts, context, false);
	facts.shedding = shedding_at(&facts, context);
	return aa_may_shed(&facts);
}

/*
 * May the context grow by this much?  The bytes are not counted yet.  At
 * a shared limit this can sleep, and raise the error of an interrupt.
 */
AaDescribeFn
aa_limit_request(MemoryContext context, int64 bytes, bool is_resize)
{
	AaFacts facts = {.occasion = AA_ON_ALLOCATION, .request = bytes};
	AaVerdict verdict;

	find_usage(&facts);
	if (aa_fits(&facts.usage, bytes) &&
		!(aa_waits_in_allocation(bytes) &&
		  aa_queue_is_out_of_turn(&facts.usage, bytes, &facts.held_at)))
		return NULL;

	describe_request(&facts, context, is_resize);
	verdict = decide(&facts, context);

	if (verdict.action == AA_REFUSE)
	{
		refuse(&facts, verdict.limit, context);
		aa_suspect_watch(context);
		return describe_refused_allocation;
	}
	grant(&facts, verdict, context);
	return NULL;
}

/*
 * Like aa_limit_request(), for memory outside contexts.  It can sleep, but
 * raises no error.  Returns NULL if the request is granted, or else the
 * description of the refusal, which is valid until the next one.
 */
AaExcess *
aa_limit_outside_request(AaRequester requester, int64 bytes)
{
	AaFacts facts = {
		.occasion = AA_ON_ALLOCATION, .request = bytes, .requester = requester};
	AaVerdict verdict;

	if (unlikely(aa_events.library_request != NULL) &&
		requester == AA_FOR_LIBRARY)
		aa_events.library_request(bytes);

	find_usage(&facts);
	facts.would_lose_data = aa_caller_may_discard_texts();

	/*
	 * Outside a parallel query, segments are made only for lasting structures,
	 * which may not survive a failure.  So such a request must not fail, unless
	 * it would fill the container and bring the OOM killer.  One for a shared
	 * hash table such as that of the statistics must never fail.
	 */
	facts.must_not_fail =
		requester == AA_FOR_SEGMENT &&
		((!IsInParallelMode() && bytes <= facts.usage.until_full) ||
		 aa_caller_is_shared_table());
	facts.is_for_parallel_query =
		requester == AA_FOR_SEGMENT && aa_caller_is_parallel_query();
	verdict = decide(&facts, CurrentMemoryContext);
	if (verdict.action != AA_REFUSE)
	{
		grant(&facts, verdict, CurrentMemoryContext);
		return NULL;
	}

	if (!facts.library_was_refused)
		refuse(&facts, verdict.limit, CurrentMemoryContext);
	state.excess.request = bytes;
	return &state.excess;
}

/*
 * Like aa_limit_request(), for a write to a temporary file on tmpfs.  Call it
 * only under a cluster_limit.
 */
AaDescribeFn
aa_limit_file_request(int64 bytes)
{
	AaFacts facts = {.occasion = AA_ON_ALLOCATION,
					 .request = bytes,
					 .requester = AA_FOR_FILE};

	find_usage(&facts);
	if (bytes <= facts.usage.until_full ||
		decide(&facts, CurrentMemoryContext).action != AA_REFUSE)
		return NULL;
	refuse(&facts, AA_LIMIT_CLUSTER, CurrentMemoryContext);
	return describe_refusal_at_check;
}

/*
 * Judges a library's request where none of our state may change: in a thread
 * other than the main one, or in a signal handler.  The process has "uncounted"
 * bytes more than its account says, and they should be in its slot's "unseen".
 * Returns whether the request may be granted.  Fills in *excess either way,
 * except for what aa_limit_note_holders() adds.
 */
bool
aa_limit_thread_request(int64 uncounted, int64 bytes, AaExcess *excess)
{
	const int64 *limits = aa_limits_in_force();
	AaUsage usage;
	AaVerdict verdict;

	aa_usage_of_slot(aa_slots.mine, &usage);
	usage.limit[AA_LIMIT_BACKEND] = aa_account.most;
	usage.held[AA_LIMIT_BACKEND] = aa_account.held + uncounted;
	usage.held[AA_LIMIT_STATEMENT] = aa_account_own_growth() + uncounted;
	verdict = aa_decide_for_thread(&usage, bytes);

	if (verdict.action == AA_GRANT)
		verdict.limit = AA_LIMIT_CLUSTER;
	*excess = (AaExcess){.limit = verdict.limit,
						 .value = usage.limit[verdict.limit],
						 .growth = usage.held[AA_LIMIT_STATEMENT],
						 .request = bytes,
						 .requester = AA_FOR_LIBRARY,
						 .outside = aa_account.outside + uncounted,
						 .is_full = usage.process != AA_PROCESS_LIMITED};
	if (verdict.limit == AA_LIMIT_BACKEND)
	{
		excess->limit = aa_account.most < limits[AA_LIMIT_BACKEND] ?
							AA_LIMIT_STATEMENT :
							AA_LIMIT_BACKEND;
		excess->value = limits[excess->limit];
	}
	excess->held = usage.held[excess->limit];
	return verdict.action == AA_GRANT;
}

/*
 * May the statement go on?  Call this where a cancel request might be served,
 * not in the allocator: it may write to the log, and sleep.  If *must_wait is
 * set, sleep in the queue of *held_at and then call this again.
 */
AaDescribeFn
aa_limit_check(bool *must_wait, AaLimit *held_at)
{
	AaFacts facts = {.occasion = AA_ON_CHECK};
	AaVerdict verdict;

	if (state.log_is_due)
	{
		state.log_is_due = false;
		aa_report_service(&state.excess, state.activity);
	}
	if (state.has_caught && aa_is_ending())
		aa_note_survival(0);
	state.has_caught = false;

	aa_usage(&facts.usage);
	if (aa_is_asked_to_end(&facts.usage) &&
		!aa_is_chosen_to_end(&facts.usage) && !aa_is_ending())
		aa_note_survival(aa_size_at_stake(&facts.usage));
	verdict = decide(&facts, CurrentMemoryContext);
	*must_wait = state.turn_is_due = verdict.action == AA_WAIT;
	*held_at = verdict.limit;
	if (verdict.action == AA_REPEAT)
		return facts.library_was_refused ? aa_wording_of_all_errors() :
										   describe_repeated_refusal;
	if (verdict.action == AA_REFUSE)
	{
		refuse(&facts, verdict.limit, CurrentMemoryContext);
		return describe_refusal_at_check;
	}

	/* If the error has to wait, the next allocation asks for another check. */
	if (verdict.action == AA_DEFER)
		aa_limit_sync();
	return NULL;
}

/*
 * Rewords the error that a PG_CATCH() block is about to pass on, so that it
 * becomes a refusal by the tightest limit.
 */
void
aa_limit_reword_as_refusal(void)
{
	AaFacts facts = {.occasion = AA_ON_CHECK};
	AaLimit limit = AA_LIMIT_STATEMENT;

	aa_usage(&facts.usage);
	while (facts.usage.limit[limit] != aa_tightest(facts.usage.limit))
		limit++;
	refuse(&facts, limit, CurrentMemoryContext);
	errcode(ERRCODE_OUT_OF_MEMORY);
	aa_describe_unmet_need(&state.excess);
}

/*
 * Resets the limits' state for a new statement.  Call
 * aa_account_restart_at_mark() first.
 */
pg_attribute_hot void
aa_limit_begin_statement(AaStatementClass unparsed)
{
	aa_overdraft.is_overdrawn = false;
	state.last_growth = 0;
	aa_suspect_forget();
	aa_forget_failure();
	aa_usage_begin_statement(unparsed);
	aa_limit_sync_between_statements();
	aa_count_new_statement();
	aa_queue_leave();
}

/*
 * Call this when a subtransaction has aborted.  If the error that was caught
 * may have been a refusal, this asks for a check, which decides whether to
 * raise it again.
 */
void
aa_limit_after_subtransaction_abort(void)
{
	state.has_caught = aa_is_ending();
	if (state.has_caught || aa_suspect_exists() ||
		aa_wording_of_all_errors() != NULL)
		aa_interrupt_self();
}

/*
 * Has the session grown so much while over backend_limit that it must end?
 * Call this between statements.
 */
bool
aa_limit_session_must_end(void)
{
	AaFacts facts = {.occasion = AA_ON_STATEMENT_END};

	aa_usage(&facts.usage);
	return aa_decide(&facts).action == AA_END_SESSION;
}

/* Ends the session with a FATAL error that names backend_limit. */
void
aa_limit_end_session(void)
{
	AaFacts facts = {.occasion = AA_ON_STATEMENT_END};

	aa_usage(&facts.usage);
	refuse(&facts, AA_LIMIT_BACKEND, CurrentMemoryContext);
	aa_count_event(AA_COUNT_SESSIONS_ENDED, 1);
	aa_report_session_end(&state.excess);
}
