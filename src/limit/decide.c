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
 * A query may go this far past backend_limit, so that small ones still answer
 * in a backend that is at its limit.  It gives back most of what it takes.
 */
#define QUERY_ALLOWANCE (512 * AA_KB)

/*
 * A clean-up statement, such as ROLLBACK or DEALLOCATE, may use this much
 * however much the backend holds, since it is the way back under the limit.
 */
#define CLEANUP_ALLOWANCE (2 * AA_MB)

/*
 * Some clean-up statements keep memory, and must not add up without bound.
 * Once a backend has grown by MAX_ADDED_TO_PREPARE while over backend_limit,
 * none may be prepared by name.  After MAX_ADDED, the session is ended.
 */
#define MAX_ADDED_TO_PREPARE (2 * AA_MB)
#define MAX_ADDED (4 * AA_MB)

/*
 * These are the overdrafts; fits_overdraft() chooses among them.
 *
 * WORK_OVERDRAFT is for a statement's own work.  It is small, because such code
 * checks for interrupts often, and because the statement may finish and keep
 * what it got.
 *
 * STATE_OVERDRAFT is for places where a failure is more likely to do lasting
 * harm, or where no check can come soon: contexts that outlive the statement,
 * code under a lightweight lock, and memory outside contexts.
 *
 * CLEANUP_OVERDRAFT is for a library that is cleaning up after a NULL, and
 * HANDLER_OVERDRAFT for an error handler.  All overdrafts draw on one count, so
 * each of these two is larger than those that may be used up before it.
 */
#define WORK_OVERDRAFT (256 * AA_KB)
#define STATE_OVERDRAFT (4 * AA_MB)
#define CLEANUP_OVERDRAFT (STATE_OVERDRAFT + AA_MB / 2)
#define HANDLER_OVERDRAFT (STATE_OVERDRAFT + AA_MB)

/*
 * A backend that could shed, but not at this place, may pass backend_limit by a
 * tenth of it in addition to STATE_OVERDRAFT.  A catalog cache may have to
 * double its buckets before the next safe place comes.
 */
#define SHED_OVERDRAFT_DIVISOR 10

/*
 * The buffer for a client's message may be refused from this size on.  A
 * smaller one is granted, and the decision is left to the next check.
 */
#define LARGE_MESSAGE AA_MB

/*
 * Once the total is more than 5% past a shared limit, a statement waits at most
 * this long for others to end or shed, and is then refused itself.  The wait
 * needs a bound because the largest may be idle or blocked on its client.
 */
#define MAX_WAIT_MS 2000

/*
 * A statement that could have the memory of lower priorities stops counting on
 * pools and caches after this long.  It has lower ones ended instead, and may
 * pass the limit meanwhile; see borrows_from_lower().
 */
#define PATIENCE_MS (MAX_WAIT_MS / 2)

/*
 * However much services and idle sessions hold, statements together may have a
 * tenth of a shared limit; see aa_excused().  Under a small limit a tenth would
 * not do for a few everyday queries.  There they may have EVERYDAY_QUERIES, but
 * at most a quarter of the limit.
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
 * excused of theirs.  Nothing is excused that the container does not have, and
 * *is_squeezed tells whether that has cut the result.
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

/* Returns the most that the backend may hold during this statement. */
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
 * Returns the size by which the process is judged at a shared limit.  What
 * earlier statements have gathered counts too, but not against a statement that
 * cleans up, or that is not parsed yet and so might.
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
 * Would this request fill the container, in a process that is large enough to
 * matter?  Then this process or a larger one has to end.  One that has been
 * asked to end must also leave least_culprit bytes free for whoever has asked.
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

/*
 * Returns the bytes left under statement_limit and backend_limit.  The result
 * is negative past either of them.
 */
pg_attribute_hot int64
aa_room(const AaUsage *usage)
{
	if (is_let_through(usage))
		return AA_UNLIMITED;
	return Min(statement_room(usage), backend_room(usage));
}

/*
 * Might this shared limit refuse even the smallest request, whatever the
 * statement's class turns out to be?  If so, the window has to be shut.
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

/* Would the request take the total more than 5% past this shared limit? */
bool
aa_is_far_over(const AaUsage *usage, AaLimit which, int64 request)
{
	return request - aa_shared_room(usage, which) >
		   usage->limit[which] / AA_EXCESS_DIVISOR;
}

/*
 * Does the request fit all limits?  If so, aa_decide() would grant it and do
 * nothing else, unless the statement is out of turn or the request is for a
 * file on tmpfs.  The caller must see to those two cases.
 */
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

/*
 * Does the request come from a library that has already been refused?  Its
 * statement will fail anyway, so nothing is released or shed for it.
 */
static bool
is_refused_library(const AaFacts *facts)
{
	return facts->library_was_refused && facts->requester == AA_FOR_LIBRARY;
}

/* May this request past a limit be granted until the next check? */
static bool
fits_overdraft(const AaFacts *facts)
{
	int64 total = facts->overdrawn + facts->request;

	/* A file needs no overdraft, since the server survives a full disk. */
	if (facts->requester == AA_FOR_FILE)
		return false;

	/* A handler copies the error, and needs little else. */
	if (facts->server.error_bytes > 0)
		return total <= HANDLER_OVERDRAFT + facts->server.error_bytes;

	/* A library that is cleaning up after a NULL needs only small pieces. */
	if (is_refused_library(facts))
		return total <= CLEANUP_OVERDRAFT && facts->request <= WORK_OVERDRAFT;

	/* No check can come before the lock is released, or the library returns. */
	if (facts->server.holds_interrupts || facts->requester != AA_FOR_CONTEXT)
		return total <= STATE_OVERDRAFT;

	/*
	 * A context that outlives the statement gets the larger overdraft only in
	 * small pieces, since a large one might never be freed.
	 */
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

/*
 * May the process sleep here?  It must be able to fail afterwards, and must
 * hold no lightweight lock that other sessions need.  A parallel query that
 * makes a segment holds locks, but only its own processes can want those.
 */
static bool
may_wait(const AaFacts *facts)
{
	return facts->usage.process != AA_PROCESS_EXEMPT && may_fail(facts) &&
		   (facts->requester == AA_FOR_SEGMENT ?
				facts->is_for_parallel_query :
				!facts->server.holds_interrupts);
}

/* Is a context's request so large that it waits in the call, not at a check? */
bool
aa_waits_in_allocation(int64 request)
{
	return request >= LARGE_REQUEST;
}

/*
 * May the statement wait for its turn here?  Such a wait can be long, so it
 * must be able to serve a cancel request.  No error can be raised through a
 * library or while a segment is made, so there a pending interrupt ends the
 * wait.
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

/*
 * Should other processes be asked for their pools and caches?  A request that
 * is larger than a shared limit, or that the process's own limits refuse, is no
 * reason for that.
 */
bool
aa_others_should_give_way(const AaFacts *facts)
{
	return facts->request <= facts->usage.limit[AA_LIMIT_CLUSTER] &&
		   facts->request <= facts->usage.limit[AA_LIMIT_GROUP] &&
		   facts->request <= aa_room(&facts->usage);
}

/*
 * May the process shed here?  That is safe at a check, in a library's request,
 * and in a large request for the statement's own work.  Code that makes a small
 * request, or one for a cache, may be in the middle of using what would be
 * shed.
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

/*
 * Returns the cheapest step that is left for a request which does not fit:
 * releasing free memory, shedding now, deferring until shedding is safe, or at
 * last refusing.
 */
static AaAction
next_step(const AaFacts *facts, AaLimit limit)
{
	int64 overdraft = STATE_OVERDRAFT;

	if (is_refused_library(facts))
		return AA_REFUSE;
	if (facts->can_release)
		return AA_RELEASE;

	/*
	 * Shedding cannot help under statement_limit, which counts only growth, nor
	 * with a request that is larger than the limit itself.
	 */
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

/*
 * Returns the verdict for a process that is due to be refused.  The refusal is
 * deferred if an error is not safe here or the request fits the overdraft.  At
 * the process's own limits, it is also deferred if pg_stat_statements would
 * discard its query texts.
 */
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

/*
 * Returns the verdict for a process that has passed a limit.  An exempt one
 * goes on, a service is only logged, and any other is due to be refused.
 */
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

/*
 * Returns the verdict for a service, or a writer of files on tmpfs, that would
 * fill the container.  If another process is larger, that one is asked to end,
 * and this one waits for it if it can.
 */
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
 * Returns how much other statements must give up for the request to fit a
 * shared limit.  The pools and caches that have been asked for count as coming
 * back, even if this process cannot wait, until it has waited for them in vain.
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
 * Is it statements of a lower priority that have to end, rather than the
 * largest of our own?  They are spared if the request would not fit without
 * them either.
 */
bool
aa_lower_must_end(const AaFacts *facts, AaLimit which)
{
	int64 lower = facts->rivals[AA_SHARED(which)].lower;

	return lower > 0 && aa_shortfall(facts, which) <= lower;
}

/*
 * May the request pass the limit while statements of a lower priority are being
 * ended?  It may if they hold enough, and the container has the room.
 *
 * That is for a statement which cannot wait here, as under a lightweight lock.
 * One that can wait may also borrow, once, after PATIENCE_MS.  Lower statements
 * that do not take turns could otherwise take the memory again as fast as it is
 * given up.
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

/*
 * Might the statement be about to fail anyway?  A cancel request is no longer
 * pending while its error is reported or handled, so those states count too.
 */
static bool
may_be_failing(const AaServerState *server)
{
	return server->cancel_pending || server->cannot_throw ||
		   server->error_bytes > 0;
}

/*
 * Returns the verdict under one shared limit.
 *
 * Past the limit, whoever holds the memory pays.  Statements of a lower
 * priority are ended if that makes room, and otherwise the largest of our own
 * priority, which may be this one.  If another has to end, this one goes on
 * while the total is within 5% of the limit.  Beyond that it waits up to
 * MAX_WAIT_MS for the memory, and is then refused itself.  A small statement
 * always goes on.
 *
 * test/decision/cases.c has the cases as a table.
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

	/* Consumers that were just told to spill get the time to do so. */
	if (usage->is_about_to_spill && !aa_waits_in_allocation(facts->request))
		return verdict;
	if (usage->process == AA_PROCESS_LIMITED && aa_is_chosen_to_end(usage) &&
		usage->chosen_at == which)
		return past_limit(facts, which);
	if (facts->request <= aa_shared_room(usage, which))
		return verdict;

	/* Pools and caches are coming back, which may spare everyone. */
	if (rivals->will_shed > 0)
	{
		if (is_small || !is_far_over)
			return verdict;
		if (can_wait && !aa_lower_must_end(facts, which))
			return (AaVerdict){.action = AA_WAIT, .limit = which};
	}

	/*
	 * If statements of a higher priority hold more than this one, a small
	 * excess is theirs to deal with.
	 */
	if (crowd->higher_growth > size && !is_far_over)
		return verdict;

	/*
	 * This statement pays unless lower ones can, or an equal is larger.  An
	 * equal that holds less than the higher priorities is not ended from here,
	 * since those end what they must themselves.
	 */
	if (rivals->largest <= Max(Max(size, crowd->small), crowd->higher_growth) &&
		!aa_lower_must_end(facts, which))
		return is_small ? verdict : past_limit(facts, which);

	/*
	 * A statement that may be about to fail must not have another ended.  It
	 * can go on to its next check, unless a library is asking, which may come
	 * to none.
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
	 * A small statement does not end one that takes turns, unless the container
	 * is full.  That one will wait or be refused when it grows again, and may
	 * well finish without growing.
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
 * Combines the verdicts of two limits; "inner" wins a tie.  A request that one
 * limit holds back must not have a statement ended under the other.  So the
 * requests to end of both verdicts are kept only if both let the request have
 * its memory.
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

/*
 * Returns what to do about an allocation, at a check, or at a statement's end.
 */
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
 * Like aa_decide(), for a library's own thread, which can neither wait nor look
 * at the server's state.  The verdict is AA_GRANT or AA_REFUSE.  The caller
 * must give the tighter of the process's own two limits as backend_limit in
 * "usage".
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
