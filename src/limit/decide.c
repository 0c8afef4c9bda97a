/*
 * decide.c
 *	  Decides whether a request is granted, has to wait, or is refused.
 *
 * aa_decide() reads nothing but its argument, and changes nothing.  limit.c
 * gathers the facts and carries out the verdict.  test/decision/cases.c is a
 * table of examples.  With aset_alt.spill, share.c tries to keep statements
 * from getting here, and turn.c says whose turn it is.
 *
 * cluster_limit and the limit of the statement's group are shared limits.  Each
 * is judged by itself, by the same rules, and the harsher verdict holds.
 *
 * The server is written to survive an error at any check for interrupts, since
 * that is where a cancel arrives.  It is less careful about an allocation that
 * fails: it may have recorded the new size of an array, or half built a cache
 * entry.  Real shortages seldom find such places, but a limit would, daily.  So
 * a request past a limit is granted where possible, as an overdraft, and the
 * error is raised at the next check.
 *
 * Only what does not fit the overdraft is refused inside the allocation.  Then
 * whatever was half changed must not be used again.  Normally the error
 * destroys it.  If the error is caught and the context that asked is still
 * there, the error is raised again, at the check that precedes the handler's
 * first statement.
 *
 * A library is treated alike, but can only be given a NULL.
 * outside/library.c sees to what follows from that.
 */
#include "postgres.h"

#include "limit/decide.h"

/*
 * How far past backend_limit a query may go, so that small ones still answer.
 */
#define QUERY_ALLOWANCE (512 * AA_KB)

/* What a clean-up statement may use, however much the backend holds. */
#define CLEANUP_ALLOWANCE (2 * AA_MB)

/*
 * Such statements must not add up without bound.  Once they have added this
 * much, none may be prepared by name; and after this much, the session ends.
 */
#define MAX_ADDED_TO_PREPARE (2 * AA_MB)
#define MAX_ADDED (4 * AA_MB)

/*
 * The overdrafts.  A statement's own work gets little, because it checks for
 * interrupts often, and because the statement may finish and keep what it got.
 * Where a failure is more likely to do lasting harm, there is more.  An error
 * handler must find some left when the others have used theirs.
 */
#define WORK_OVERDRAFT (256 * AA_KB)
#define STATE_OVERDRAFT (4 * AA_MB)
#define CLEANUP_OVERDRAFT (STATE_OVERDRAFT + AA_MB / 2)
#define HANDLER_OVERDRAFT (STATE_OVERDRAFT + AA_MB)

/*
 * Until it comes to a place where it can shed, a backend gets this part of its
 * limit too.  A catalog cache may have to double its buckets on the way.
 */
#define SHED_OVERDRAFT_DIVISOR 10

/* A message from the client is worth skipping from this size on. */
#define LARGE_MESSAGE AA_MB

/* Past AA_EXCESS_DIVISOR, others wait at most this long for the largest. */
#define MAX_WAIT_MS 2000

/*
 * After this long, a statement stops waiting for pools and caches, or for a
 * moment with room, if it can have the memory of lower ones.
 */
#define PATIENCE_MS (MAX_WAIT_MS / 2)

/*
 * Whoever holds the rest, statements together have this fraction of a shared
 * limit.  Under a small limit they have what a few everyday queries
 * need, but at most the last fraction.
 */
#define STATEMENTS_DIVISOR 10
#define EVERYDAY_QUERIES (16 * AA_MB)
#define MOST_STATEMENTS_DIVISOR 4

/*
 * A statement waits for its turn at a check, where the server expects errors.
 * Only a request this large waits in the call, since a few of them at once
 * would pass the limit before any check.
 */
#define LARGE_REQUEST AA_MB

/* ---------- Does it fit? ---------- */

/*
 * Returns how much of a shared limit's total is not held against this process.
 *
 * Refusing a statement does not free what replication, a vacuum or an idle
 * session holds, and a small one must not pay in their place.  So their memory
 * is excused as far as it leaves statements less than their part of the limit.
 * Idle sessions can be refused when they go on, so no more than that part is
 * excused of theirs.  Nothing is excused that the container does not have.
 */
pg_attribute_hot int64
aa_excused(const AaHoldings *holdings, bool *is_squeezed)
{
	int64 limit = holdings->limit;
	int64 part = Max(limit / STATEMENTS_DIVISOR,
					 Min(EVERYDAY_QUERIES, limit / MOST_STATEMENTS_DIVISOR));
	int64 lasting = holdings->total - holdings->statements - holdings->own;
	int64 wanted = Min(lasting - (limit - part), holdings->spared + part);
	int64 available = holdings->full_at - limit - limit / AA_EXCESS_DIVISOR;

	*is_squeezed = wanted > Max(available, 0);
	return Max(Min(wanted, available), 0);
}

/* The most that the backend may hold during this statement. */
static inline int64
backend_ceiling(const AaUsage *usage)
{
	int64 limit = usage->limit[AA_LIMIT_BACKEND];

	switch (usage->statement)
	{
		case AA_STATEMENT_ORDINARY:
			return limit;
		case AA_STATEMENT_QUERY:
			return limit + QUERY_ALLOWANCE;
		case AA_STATEMENT_CLEANUP:
			break;
		case AA_STATEMENT_PREPARED_CLEANUP:
			if (usage->added_while_over > MAX_ADDED_TO_PREPARE)
				return limit;
			break;
		case AA_STATEMENT_UNPARSED:
		case AA_STATEMENT_UNPARSED_AFTER_FAILURE:
			/* What has no text, such as a fast-path call, is never parsed. */
			if (!usage->has_query_text)
				return limit + QUERY_ALLOWANCE;
			break;
	}
	return Max(limit, usage->backend_at_start) + CLEANUP_ALLOWANCE;
}

static inline int64
statement_room(const AaUsage *usage)
{
	return usage->limit[AA_LIMIT_STATEMENT] - usage->held[AA_LIMIT_STATEMENT];
}

static inline int64
backend_room(const AaUsage *usage)
{
	return backend_ceiling(usage) - usage->held[AA_LIMIT_BACKEND];
}

/*
 * The size by which the process is judged at a shared limit.  What earlier
 * statements have gathered counts too, but never against one that cleans up.
 */
static int64
size_of(const AaUsage *usage)
{
	if (usage->process == AA_PROCESS_SERVICE)
		return usage->gathered;
	if (usage->statement == AA_STATEMENT_ORDINARY ||
		usage->statement == AA_STATEMENT_QUERY)
		return Max(usage->held[AA_LIMIT_STATEMENT], usage->gathered);
	return usage->held[AA_LIMIT_STATEMENT];
}

/* Returns how much of the process's memory a request to end applies to. */
int64
aa_size_at_stake(const AaUsage *usage)
{
	return usage->limit[usage->chosen_at] != AA_UNLIMITED ? size_of(usage) : 0;
}

/*
 * Must this statement end because another has asked it to?  A request can
 * arrive late, when a later statement is running or the memory has been given
 * back.
 */
bool
aa_is_chosen_to_end(const AaUsage *usage)
{
	return aa_is_asked_to_end(usage) &&
		   aa_is_still_as_chosen(aa_size_at_stake(usage), usage->chosen_size) &&
		   size_of(usage) >= aa_crowd(usage, usage->chosen_at)->small;
}

/*
 * Must the process end, or see to it that a larger one does?  One that has been
 * asked to end leaves room for the statement that has asked.
 */
static bool
fills_container(const AaUsage *usage, int64 request)
{
	return size_of(usage) + request >= usage->least_culprit &&
		   request + (aa_is_chosen_to_end(usage) ? usage->least_culprit : 0) >
			   usage->until_full;
}

static inline bool
is_service_that_fills(const AaUsage *usage, int64 request)
{
	return usage->process == AA_PROCESS_SERVICE &&
		   fills_container(usage, request);
}

/* Does passing a limit mean nothing for this process? */
static inline bool
is_let_through(const AaUsage *usage)
{
	return usage->process == AA_PROCESS_EXEMPT || usage->was_logged;
}

/* Bytes left under statement_limit and backend_limit; negative when over. */
pg_attribute_hot int64
aa_room(const AaUsage *usage)
{
	if (is_let_through(usage))
		return AA_UNLIMITED;
	return Min(statement_room(usage), backend_room(usage));
}

/*
 * Might that limit refuse even the smallest request, of this statement or of
 * any that it may turn out to be?
 */
bool
aa_shared_limit_is_short(const AaUsage *usage, AaLimit which)
{
	if (Max(usage->held[AA_LIMIT_STATEMENT], usage->gathered) <
		aa_crowd(usage, which)->small)
		return false;
	if (usage->process != AA_PROCESS_LIMITED)
		return fills_container(usage, 0);
	return aa_shared_room(usage, which) < 0 || aa_is_chosen_to_end(usage);
}

/* Would the request take the total further than others may go meanwhile? */
bool
aa_is_far_over(const AaUsage *usage, AaLimit which, int64 request)
{
	return request - aa_shared_room(usage, which) >
		   usage->limit[which] / AA_EXCESS_DIVISOR;
}

/* If this is true, aa_decide() would grant the request and do nothing else. */
bool
aa_fits(const AaUsage *usage, int64 request)
{
	return request <= aa_room(usage) &&
		   request <= aa_shared_room(usage, AA_LIMIT_CLUSTER) &&
		   request <= aa_shared_room(usage, AA_LIMIT_GROUP) &&
		   !aa_is_chosen_to_end(usage) &&
		   !is_service_that_fills(usage, request);
}

/* ---------- May it fail here? ---------- */

/*
 * Could a cancel request be served at this check?  A service does much of its
 * work outside transactions.
 */
static bool
may_fail_at_check(const AaFacts *facts)
{
	const AaServerState *server = &facts->server;

	return !server->cannot_throw && server->in_statement &&
		   (server->in_transaction ||
			facts->usage.process == AA_PROCESS_SERVICE) &&
		   !server->holds_interrupts && !server->holds_cancel &&
		   !server->reading_message && server->error_bytes == 0;
}

/*
 * Is this the buffer for a large message from the client?  If that fails, the
 * server skips the message and stays in step with the protocol.  But after a
 * failed statement it may be a message that the server is going to ignore, such
 * as the rest of a COPY or a pipeline, and the client expects no answer to
 * that.  So that one fails only if it would fill the container.
 */
static bool
is_large_message(const AaFacts *facts)
{
	return facts->request >= LARGE_MESSAGE &&
		   (facts->in_message_context || facts->usage.has_query_text) &&
		   (facts->usage.statement != AA_STATEMENT_UNPARSED_AFTER_FAILURE ||
			facts->request > facts->usage.until_full);
}

/* Would an ERROR from this allocation leave the server in order? */
static bool
may_fail_in_allocation(const AaFacts *facts)
{
	const AaServerState *server = &facts->server;

	if (facts->must_not_fail || server->cannot_throw)
		return false;
	if (server->reading_message)
		return !server->holds_interrupts && is_large_message(facts);

	/* An aborted block still parses whatever the client sends. */
	if (server->in_aborted_block)
		return !server->holds_interrupts && facts->usage.has_query_text &&
			   facts->lifetime == AA_LIFETIME_WORK;
	return server->in_transaction;
}

/* Its statement will fail anyway, so nothing more is tried for it. */
static bool
is_refused_library(const AaFacts *facts)
{
	return facts->library_was_refused && facts->requester == AA_FOR_LIBRARY;
}

static bool
fits_overdraft(const AaFacts *facts)
{
	int64 total = facts->overdrawn + facts->request;

	/* The server is written to survive a full disk. */
	if (facts->requester == AA_FOR_FILE)
		return false;

	/* A handler copies the error, and needs little else. */
	if (facts->server.error_bytes > 0)
		return total <= HANDLER_OVERDRAFT + facts->server.error_bytes;

	/* Nor does a library that is cleaning up after a NULL. */
	if (is_refused_library(facts))
		return total <= CLEANUP_OVERDRAFT && facts->request <= WORK_OVERDRAFT;

	/* No check can come before the lock is released, or the library returns. */
	if (facts->server.holds_interrupts || facts->requester != AA_FOR_CONTEXT)
		return total <= STATE_OVERDRAFT;

	/* A large request is refused even here, since it may never be freed. */
	if (facts->lifetime != AA_LIFETIME_WORK)
		return total <= STATE_OVERDRAFT && facts->request <= WORK_OVERDRAFT;
	return total <= WORK_OVERDRAFT;
}

static bool
may_fail(const AaFacts *facts)
{
	return facts->occasion == AA_ON_CHECK ? may_fail_at_check(facts) :
											may_fail_in_allocation(facts);
}

/* A process that sleeps here must hold no lock that other sessions need. */
static bool
may_wait(const AaFacts *facts)
{
	return facts->usage.process != AA_PROCESS_EXEMPT && may_fail(facts) &&
		   (facts->requester == AA_FOR_SEGMENT ?
				facts->is_for_parallel_query :
				!facts->server.holds_interrupts);
}

bool
aa_waits_in_allocation(int64 request)
{
	return request >= LARGE_REQUEST;
}

/*
 * A wait for a turn can be long, so it must be able to serve a cancel request.
 * No error can be raised through a library or while a segment is made, so there
 * an interrupt ends it.
 */
bool
aa_may_wait_for_turn(const AaFacts *facts)
{
	if (!may_wait(facts) || facts->server.error_bytes > 0 ||
		facts->server.holds_cancel || facts->server.reading_message ||
		aa_is_chosen_to_end(&facts->usage))
		return false;
	if (facts->requester == AA_FOR_LIBRARY ||
		facts->requester == AA_FOR_SEGMENT)
		return !facts->server.cancel_pending && !facts->server.others_wait &&
			   !facts->library_was_refused;
	return facts->occasion == AA_ON_CHECK ||
		   (facts->requester == AA_FOR_CONTEXT &&
			aa_waits_in_allocation(facts->request));
}

/* A request that can never fit is no reason for others to give anything up. */
bool
aa_others_should_give_way(const AaFacts *facts)
{
	return facts->request <= facts->usage.limit[AA_LIMIT_CLUSTER] &&
		   facts->request <= facts->usage.limit[AA_LIMIT_GROUP] &&
		   facts->request <= aa_room(&facts->usage);
}

/*
 * Code that makes a small request, or one for a cache, may be in the middle of
 * what we would shed.
 */
bool
aa_may_shed(const AaFacts *facts)
{
	if (facts->shedding != AA_SHED_NOW || !may_wait(facts))
		return false;
	return facts->occasion == AA_ON_CHECK ||
		   facts->requester == AA_FOR_LIBRARY ||
		   (facts->requester == AA_FOR_CONTEXT &&
			facts->lifetime == AA_LIFETIME_WORK &&
			facts->request >= LARGE_REQUEST);
}

/* ---------- The decision ---------- */

/* The cheapest step that is left for a statement which does not fit. */
static AaAction
next_step(const AaFacts *facts, AaLimit limit)
{
	int64 overdraft = STATE_OVERDRAFT;

	if (is_refused_library(facts))
		return AA_REFUSE;
	if (facts->can_release)
		return AA_RELEASE;

	/* What a statement may take does not depend on what was there before. */
	if (limit == AA_LIMIT_STATEMENT || facts->shedding == AA_SHED_NOTHING ||
		facts->request > facts->usage.limit[limit])
		return AA_REFUSE;
	if (aa_may_shed(facts))
		return AA_SHED;
	if (limit == AA_LIMIT_BACKEND)
		overdraft += facts->usage.limit[limit] / SHED_OVERDRAFT_DIVISOR;
	return facts->overdrawn + facts->request <= overdraft ? AA_DEFER :
															AA_REFUSE;
}

/* What happens to a process that is to be refused. */
static AaVerdict
toward_refusal(const AaFacts *facts, AaLimit limit)
{
	AaVerdict verdict = {.limit = limit};

	if (!may_fail(facts) ||
		(facts->would_lose_data && !aa_is_shared(limit) &&
		 !facts->library_was_refused) ||
		(facts->occasion == AA_ON_ALLOCATION && fits_overdraft(facts)))
		verdict.action = AA_DEFER;
	else
		verdict.action = next_step(facts, limit);
	return verdict;
}

/* What happens to a process that has passed a limit. */
static AaVerdict
past_limit(const AaFacts *facts, AaLimit limit)
{
	if (is_let_through(&facts->usage))
		return (AaVerdict){.action = AA_GRANT, .limit = limit};
	if (facts->usage.process == AA_PROCESS_SERVICE)
		return (AaVerdict){.action = AA_LOG, .limit = limit};
	return toward_refusal(facts, limit);
}

static bool
can_wait_for_other(const AaFacts *facts)
{
	return may_wait(facts) && !facts->server.cancel_pending &&
		   facts->waited_ms < MAX_WAIT_MS;
}

/* In a full container, a larger process is given the time to end. */
static AaVerdict
decide_in_full_container(const AaFacts *facts)
{
	bool is_largest = aa_is_chosen_to_end(&facts->usage) ||
					  facts->rivals[AA_SHARED(AA_LIMIT_CLUSTER)].largest <=
						  size_of(&facts->usage) + facts->request;
	AaVerdict verdict = {.action = AA_WAIT, .limit = AA_LIMIT_CLUSTER};

	if (is_largest || !can_wait_for_other(facts))
		verdict = toward_refusal(facts, AA_LIMIT_CLUSTER);
	verdict.ends_rival[AA_SHARED(AA_LIMIT_CLUSTER)] = !is_largest;
	return verdict;
}

/*
 * Returns how much rivals must give up for the request to fit a shared limit.
 * Pools and caches get their time first, even if this process cannot wait.
 */
int64
aa_shortfall(const AaFacts *facts, AaLimit which)
{
	const AaRivals *rivals = &facts->rivals[AA_SHARED(which)];
	int64 excess = facts->request - aa_shared_room(&facts->usage, which);

	if (facts->waited_ms >=
		(rivals->lower >= excess ? PATIENCE_MS : MAX_WAIT_MS))
		return excess;
	return excess - rivals->will_shed;
}

/*
 * If rivals have to end, are they of a lower priority?  Those are spared if the
 * request would not fit without them either.
 */
bool
aa_lower_must_end(const AaFacts *facts, AaLimit which)
{
	int64 lower = facts->rivals[AA_SHARED(which)].lower;

	return lower > 0 && aa_shortfall(facts, which) <= lower;
}

/*
 * Where a statement cannot wait for the memory of lower ones, as under a lock,
 * it takes as much from what the container has free while they end.  So does
 * one whose patience is over, once: lower ones that do not take turns may be
 * taking the memory again as fast as they give it up.
 */
static bool
borrows_from_lower(const AaFacts *facts, AaLimit which)
{
	if (facts->usage.process != AA_PROCESS_LIMITED ||
		facts->waited_ms >= MAX_WAIT_MS || !aa_lower_must_end(facts, which) ||
		facts->request > facts->usage.until_full)
		return false;
	return !may_wait(facts) || (facts->waited_ms >= PATIENCE_MS &&
								facts->request > 0 && facts->overdrawn == 0);
}

/* A request to cancel is no longer pending while its error is reported. */
static bool
may_be_failing(const AaServerState *server)
{
	return server->cancel_pending || server->cannot_throw ||
		   server->error_bytes > 0;
}

/*
 * Past a shared limit, statements of a lower priority have to end, or else the
 * largest equal.  If that is not this one, it goes on for a while, and then
 * waits for their memory.
 */
static AaVerdict
decide_for_shared(const AaFacts *facts, AaLimit which)
{
	const AaUsage *usage = &facts->usage;
	const AaCrowd *crowd = aa_crowd(usage, which);
	const AaRivals *rivals = &facts->rivals[AA_SHARED(which)];
	int64 size =
		Max(size_of(usage), usage->held[AA_LIMIT_STATEMENT]) + facts->request;
	bool is_small = size < crowd->small;
	bool is_far_over = aa_is_far_over(usage, which, facts->request);
	bool can_wait =
		usage->process == AA_PROCESS_LIMITED && can_wait_for_other(facts);
	AaVerdict verdict = {.action = AA_GRANT, .limit = which};

	if (usage->is_about_to_spill && !aa_waits_in_allocation(facts->request))
		return verdict;
	if (usage->process == AA_PROCESS_LIMITED && aa_is_chosen_to_end(usage) &&
		usage->chosen_at == which)
		return past_limit(facts, which);
	if (facts->request <= aa_shared_room(usage, which))
		return verdict;

	if (rivals->will_shed > 0)
	{
		if (is_small || !is_far_over)
			return verdict;
		if (can_wait && !aa_lower_must_end(facts, which))
			return (AaVerdict){.action = AA_WAIT, .limit = which};
	}

	/* An excess that a higher priority has brought about is left to that. */
	if (crowd->higher_growth > size && !is_far_over)
		return verdict;

	/* Nor is an equal ended for it, since the higher one ends what it must. */
	if (rivals->largest <= Max(Max(size, crowd->small), crowd->higher_growth) &&
		!aa_lower_must_end(facts, which))
		return is_small ? verdict : past_limit(facts, which);

	/*
	 * One that may be about to end must not cost another its statement.  It can
	 * go on to its next check, but a library comes to none.
	 */
	if (may_be_failing(&facts->server))
	{
		bool goes_on = !is_far_over && facts->requester != AA_FOR_LIBRARY;

		return is_small || goes_on ? verdict : past_limit(facts, which);
	}

	/* Where statements take turns, a small excess passes by itself. */
	if ((usage->spills || rivals->victim_takes_turns) && !is_far_over)
		return verdict;

	/*
	 * A small statement needs no one's memory.  The other will wait or be
	 * refused when it grows again, and may well finish without growing.
	 */
	if (is_small && rivals->victim_takes_turns &&
		facts->request <= usage->until_full)
		return verdict;

	if (!is_small && is_far_over)
	{
		if (borrows_from_lower(facts, which))
			verdict.action = AA_DEFER;
		else if (can_wait)
			verdict.action = AA_WAIT;
		else
			verdict = past_limit(facts, which);
	}

	verdict.ends_rival[AA_SHARED(which)] = aa_shortfall(facts, which) > 0;
	return verdict;
}

/*
 * A request that one limit holds back must cost no one a statement under
 * another.  So of two verdicts only the harsher counts, unless both grant it.
 */
static AaVerdict
harsher(AaVerdict inner, AaVerdict outer)
{
	AaVerdict verdict = outer.action > inner.action ? outer : inner;

	for (int i = 0; verdict.action <= AA_DEFER && i < AA_NSHARED; i++)
		verdict.ends_rival[i] = inner.ends_rival[i] || outer.ends_rival[i];
	return verdict;
}

static AaVerdict
decide_at_statement_end(const AaUsage *usage)
{
	bool must_end = usage->process == AA_PROCESS_LIMITED &&
					usage->added_while_over > MAX_ADDED;

	return (AaVerdict){.action = must_end ? AA_END_SESSION : AA_GRANT,
					   .limit = AA_LIMIT_BACKEND};
}

AaVerdict
aa_decide(const AaFacts *facts)
{
	const AaUsage *usage = &facts->usage;
	AaVerdict shared = {.action = AA_GRANT};
	AaVerdict own;

	Assert(facts->request >= 0 && facts->overdrawn >= 0);
	Assert(facts->request == 0 || facts->occasion == AA_ON_ALLOCATION);

	if (facts->occasion == AA_ON_STATEMENT_END)
		return decide_at_statement_end(usage);
	if (facts->occasion == AA_ON_CHECK &&
		(facts->has_suspect_context || facts->library_was_refused) &&
		may_fail(facts))
		return (AaVerdict){.action = AA_REPEAT};

	if (facts->requester == AA_FOR_FILE)
		return fills_container(usage, facts->request) ?
				   decide_in_full_container(facts) :
				   (AaVerdict){.action = AA_GRANT};
	if (is_service_that_fills(usage, facts->request))
		return decide_in_full_container(facts);

	aa_foreach_shared(which, usage->limit)
		shared = harsher(decide_for_shared(facts, which), shared);
	if (facts->request > aa_room(usage))
	{
		own = past_limit(facts, facts->request > statement_room(usage) ?
									AA_LIMIT_STATEMENT :
									AA_LIMIT_BACKEND);
		shared.action = AA_GRANT;
		return harsher(own, shared);
	}

	if (facts->is_out_of_turn && aa_may_wait_for_turn(facts))
		return (AaVerdict){.action = AA_WAIT, .limit = facts->held_at};
	return shared;
}

/*
 * A library's own thread can neither wait nor look at the server's state.  Its
 * "usage" has the tighter of the process's own limits as backend_limit.
 */
AaVerdict
aa_decide_for_thread(const AaUsage *usage, int64 request)
{
	if (usage->process != AA_PROCESS_LIMITED)
		return (AaVerdict){
			.action = fills_container(usage, request) ? AA_REFUSE : AA_GRANT,
			.limit = AA_LIMIT_CLUSTER};
	if (request > backend_room(usage) + STATE_OVERDRAFT)
		return (AaVerdict){.action = AA_REFUSE, .limit = AA_LIMIT_BACKEND};
	aa_foreach_shared(which, usage->limit)
	{
		if (aa_is_far_over(usage, which, request) &&
			size_of(usage) + request >= aa_crowd(usage, which)->small)
			return (AaVerdict){.action = AA_REFUSE, .limit = which};
	}
	return (AaVerdict){.action = AA_GRANT};
}
