/*
 * cases.c
 *	  Tables of cases for decide.c and share.c; see test/pgtap/decision.sql.
 *
 * Each CASE starts from usual_facts(), changes a few, and states the verdict.
 * Where a bound matters, there is a case on either side of it.
 */
#include "postgres.h"

#include "server/compat.h"

#include "funcapi.h"
#include "utils/builtins.h"
#include "utils/tuplestore.h"

#include "limit/container.h"
#include "limit/share.h"

PG_MODULE_MAGIC;

#define KB AA_KB
#define MB AA_MB

static ReturnSetInfo *results;

/* A client's query asks for 8 kB.  It is far from its limits. */
static AaFacts
usual_facts(void)
{
	return (AaFacts){.occasion = AA_ON_ALLOCATION,
					 .request = 8 * KB,
					 .lifetime = AA_LIFETIME_WORK,
					 .server = {.in_transaction = true, .in_statement = true},
					 .usage = {.process = AA_PROCESS_LIMITED,
							   .statement = AA_STATEMENT_ORDINARY,
							   .has_query_text = true,
							   .limit = {64 * MB, 100 * MB, 1000 * MB},
							   .held = {10 * MB, 20 * MB, 500 * MB},
							   .backend_at_start = 10 * MB,
							   .until_full = AA_UNLIMITED,
							   .least_culprit = 16 * MB,
							   .statement_number = 7}};
}

static char *
describe(AaVerdict verdict)
{
	static const char *const actions[] = {
		[AA_GRANT] = "grant",	  [AA_LOG] = "log",
		[AA_DEFER] = "defer",	  [AA_QUEUE] = "queue",
		[AA_RELEASE] = "release", [AA_SHED] = "shed",
		[AA_WAIT] = "wait",		  [AA_REFUSE] = "refuse",
		[AA_REPEAT] = "repeat",	  [AA_END_SESSION] = "end the session"};
	static const char *const limits[] = {": statement", ": backend",
										 ": cluster"};
	bool names_limit =
		verdict.action != AA_GRANT && verdict.action != AA_REPEAT;

	return psprintf("%s%s%s", actions[verdict.action],
					names_limit ? limits[verdict.limit] : "",
					verdict.end_the_other ? ", end the other" : "");
}

static void
add_row(const char *name, const char *expected, const char *result)
{
	Datum values[3] = {CStringGetTextDatum(name), CStringGetTextDatum(expected),
					   CStringGetTextDatum(result)};
	bool nulls[3] = {false};

	tuplestore_putvalues(results->setResult, results->setDesc, values, nulls);
}

static void
add_result(const char *name, const char *expected, const AaFacts *facts)
{
	char *verdict = describe(aa_decide(facts));

	/* The allocator trusts aa_fits() without asking for the verdict. */
	if (facts->occasion == AA_ON_ALLOCATION && !facts->is_out_of_turn &&
		facts->requester != AA_FOR_FILE &&
		aa_fits(&facts->usage, facts->request) && strcmp(verdict, "grant") != 0)
		verdict = psprintf("%s, although it fits", verdict);
	add_row(name, expected, verdict);
}

#define CASE(name, expected, ...)                                              \
	do                                                                         \
	{                                                                          \
		AaFacts f = usual_facts();                                             \
		__VA_ARGS__;                                                           \
		add_result(name, expected, &f);                                        \
	} while (0)

#define STATEMENT f.usage.held[AA_LIMIT_STATEMENT]
#define BACKEND f.usage.held[AA_LIMIT_BACKEND]
#define CLUSTER f.usage.held[AA_LIMIT_CLUSTER]
#define GATHERED f.usage.gathered
#define FILLS(room)                                                            \
	(PROCESS(SERVICE), GATHERED = 100 * MB, f.usage.until_full = (room))
#define FULL (STATEMENT = 64 * MB)
#define OVER (STATEMENT = 65 * MB)
#define LARGE (f.request = 100 * MB)
#define AT_CHECK (f.occasion = AA_ON_CHECK, f.request = 0)
#define AT_END (f.occasion = AA_ON_STATEMENT_END, f.request = 0)
#define CLASS(name) (f.usage.statement = AA_STATEMENT_##name)
#define PROCESS(name) (f.usage.process = AA_PROCESS_##name)
#define CHOSEN(number, size)                                                   \
	(f.usage.chosen_number = (number), f.usage.chosen_size = (size))
#define READING                                                                \
	(f.server =                                                                \
		 (AaServerState){.reading_message = true, .holds_cancel = true},       \
	 f.in_message_context = true)
#define ABORTED                                                                \
	(f.server.in_transaction = false, f.server.in_aborted_block = true)

/*
 * The queue of a cluster_limit of 1000 MB.  Our ticket is 10.  Sizes are in
 * MB.
 */
static void
add_turn(const char *name, bool expected, int64 mine, int64 request,
		 int64 usual, const AaPlace *others)
{
	AaPlace places[8];
	AaQueue queue = {.limit = 1000 * MB,
					 .total = mine * MB,
					 .clients = 10,
					 .usual_peak = usual * MB,
					 .mine = {10, AA_PLACE_GROWING, mine * MB},
					 .request = request * MB,
					 .others = places};

	for (; others->ticket != 0; others++)
	{
		places[queue.nothers++] =
			(AaPlace){others->ticket, others->state, others->bytes * MB};
		queue.total += others->bytes * MB;
	}
	add_row(name, expected ? "goes" : "waits",
			aa_has_turn(&queue) ? "goes" : "waits");
}

/* The allowances in a budget of 64 MB, of which "other" cannot spill. */
static void
add_shares(const char *name, const char *expected, int64 other, bool gathers,
		   int64 others_hold, const AaConsumer *consumers)
{
	AaBudget budget = {
		.held = other * MB, .gathers = gathers, .consumers = consumers};
	char *result = "";

	for (; consumers[budget.nconsumers].used >= 0; budget.nconsumers++)
		budget.held += consumers[budget.nconsumers].used;
	budget.room = 64 * MB - budget.held;
	budget.room_if_alone = budget.room + others_hold * MB;
	for (int i = 0; i < budget.nconsumers; i++)
		result = psprintf(
			"%s%s%d", result, i > 0 ? " " : "",
			(int) ((aa_allowance_of(&consumers[i], aa_share_out(&budget)) +
					MB / 2) /
				   MB));
	add_row(name, expected, result);
}

/* What a function gives a new statement under a cluster_limit of 960 MB. */
static void
add_room(const char *name, const char *expected,
		 int64 (*function)(const AaUsage *), int64 others, int spillers)
{
	AaUsage usage = {.spills = true,
					 .limit = {AA_UNLIMITED, AA_UNLIMITED, 960 * MB},
					 .held = {0, 0, others * MB},
					 .others_growth = others * MB,
					 .other_spillers = spillers};

	add_row(name, expected, psprintf("%d", (int) (function(&usage) / MB)));
}

#define TURN(name, goes, mine, request, usual, ...)                            \
	add_turn(name, goes, mine, request, usual, (AaPlace[]){__VA_ARGS__, {0}})
#define PLACE(ticket, state, size)                                             \
	{                                                                          \
		ticket, AA_PLACE_##state, size                                         \
	}
#define SHARES(name, expected, other, gathers, ...)                            \
	SHARES_BESIDE(name, expected, other, gathers, 0, __VA_ARGS__)
#define SHARES_BESIDE(name, expected, other, gathers, others_hold, ...)        \
	add_shares(name, expected, other, gathers, others_hold,                    \
			   (AaConsumer[]){__VA_ARGS__, {.used = -1}})
#define CONSUMER(state, size, estimate)                                        \
	{                                                                          \
		.phase = AA_CONSUMER_##state, .used = (size) *MB,                      \
		.expected = (estimate) *MB                                             \
	}
#define OUT_OF_TURN (f.usage.spills = f.is_out_of_turn = true)
#define FOR(name) (f.requester = AA_FOR_##name)
#define SHEDS(when) (f.shedding = AA_SHED_##when)
#define BACKEND_OVER (BACKEND = 101 * MB)

/*
 * A group of 1024 MB has 280 MB of shared memory, all touched, and a server
 * that holds 10 MB.  The result is the limit and full_at, in MB.
 */
#define CONTAINER(name, expected, ...)                                         \
	do                                                                         \
	{                                                                          \
		AaBound b = {.kind = AA_BOUND_GROUP,                                   \
					 .size = 1024 * MB,                                        \
					 .is_measured = true,                                      \
					 .anonymous = 10 * MB,                                     \
					 .shmem = 280 * MB};                                       \
		AaServerMemory s = {.shared = 280 * MB,                                \
							.shared_touched = 280 * MB,                        \
							.shared_page_size = 4 * KB,                        \
							.processes = 120,                                  \
							.held = 10 * MB,                                   \
							.resident = 10 * MB};                              \
		__VA_ARGS__;                                                           \
		add_container(name, expected, aa_automatic_limit(&b, &s));             \
	} while (0)
#define ESTIMATED (b = (AaBound){.size = b.size})
#define HUGE_PAGES                                                             \
	(s.has_huge_pages = true, s.shared_page_size = 2 * MB, b.shmem = 0)
#define HOLDS(size, touched)                                                   \
	(s.held = (size) *MB, b.anonymous = s.resident = (touched) *MB)

static void
add_container(const char *name, const char *expected, AaAutomaticLimit result)
{
	add_row(name, expected,
			psprintf("%d %d%s", (int) (result.limit / MB),
					 (int) (result.full_at / MB),
					 result.is_too_small ? ", too small" : ""));
}

/* What is excused under a cluster_limit of 1000 MB.  Sizes are in MB. */
static void
add_excuse(const char *name, const char *expected, int64 idle, int64 spared,
		   int64 own, int64 full_at)
{
	AaHoldings holdings = {.limit = 1000 * MB,
						   .full_at = full_at * MB,
						   .total = (idle + spared + own + 30) * MB,
						   .statements = 30 * MB,
						   .spared = spared * MB,
						   .own = own * MB};
	bool is_squeezed;
	int64 excused = aa_excused(&holdings, &is_squeezed);

	add_row(name, expected,
			psprintf("%d%s", (int) (excused / MB),
					 is_squeezed ? ", squeezed" : ""));
}

/* clang-format off */
static void
overdraft_cases(void)
{
	CASE("far from the limits", "grant", (void) f);
	CASE("exactly to the limit", "grant", f.request = 54 * MB);
	CASE("a byte more", "refuse: statement", f.request = 54 * MB + 1);
	CASE("a small request past the limit", "defer: statement", FULL);
	CASE("the last of the overdraft", "defer: statement", FULL, f.overdrawn = 248 * KB);
	CASE("past the overdraft", "refuse: statement", FULL, f.overdrawn = 248 * KB + 1);
	CASE("a cache has a larger overdraft", "defer: statement", FULL, f.lifetime = AA_LIFETIME_SESSION, f.overdrawn = 4 * MB - 8 * KB);
	CASE("which ends too", "refuse: statement", FULL, f.lifetime = AA_LIFETIME_SESSION, f.overdrawn = 4 * MB);
	CASE("the transaction's memory has it", "defer: statement", FULL, f.lifetime = AA_LIFETIME_TRANSACTION, f.overdrawn = MB);
	CASE("but not for a large request", "refuse: statement", FULL, f.lifetime = AA_LIFETIME_TRANSACTION, f.request = MB);
	CASE("under a lightweight lock", "defer: statement", FULL, f.server.holds_interrupts = true, f.request = 4 * MB);
	CASE("too much under one", "refuse: statement", FULL, f.server.holds_interrupts = true, f.request = 4 * MB + 1);
	CASE("an error handler finds some left", "defer: statement", FULL, f.server.error_bytes = 100, f.overdrawn = 4 * MB);
	CASE("and may copy a large error", "defer: statement", FULL, f.server.error_bytes = 100 * MB, LARGE);
	CASE("but may not run away", "refuse: statement", FULL, f.server.error_bytes = 100, LARGE);
}

static void
unsafe_place_cases(void)
{
	CASE("in a critical section", "defer: statement", LARGE, f.server.cannot_throw = true);
	CASE("a request that must not fail", "defer: statement", LARGE, f.must_not_fail = true);
	CASE("during commit or abort", "defer: statement", LARGE, f.server.in_transaction = false);
	CASE("a large message", "refuse: statement", LARGE, READING);
	CASE("a small message", "defer: statement", FULL, READING, f.request = MB - 1);
	CASE("a large message after a failure", "defer: statement", LARGE, READING, CLASS(UNPARSED_AFTER_FAILURE));
	CASE("unless it would fill the container", "refuse: statement", LARGE, READING, CLASS(UNPARSED_AFTER_FAILURE), f.usage.until_full = 99 * MB);
	CASE("parsing in an aborted block", "refuse: statement", LARGE, ABORTED);
	CASE("a cache in an aborted block", "defer: statement", LARGE, ABORTED, f.lifetime = AA_LIFETIME_SESSION);
	CASE("an exempt process", "grant", LARGE, PROCESS(EXEMPT));
	CASE("a service within the limit", "grant", PROCESS(SERVICE));
	CASE("a service past it", "log: statement", LARGE, PROCESS(SERVICE));
	CASE("which is logged once", "grant", LARGE, PROCESS(SERVICE), f.usage.was_logged = true);
	CASE("a service past cluster_limit", "log: cluster", PROCESS(SERVICE), CLUSTER = 2000 * MB, GATHERED = 1500 * MB);
	CASE("one that fills the container", "refuse: cluster", FILLS(0), f.request = MB);
	CASE("though it has been logged", "refuse: cluster", FILLS(0), f.request = MB, f.usage.was_logged = true);
	CASE("one that just fits", "grant", FILLS(MB), f.request = MB);
	CASE("unless it is asked to end", "refuse: cluster", FILLS(MB), AT_CHECK, CHOSEN(7, 100 * MB));
	CASE("which means nothing while there is room", "grant", FILLS(16 * MB), AT_CHECK, CHOSEN(7, 100 * MB));
	CASE("one too small to matter", "grant", FILLS(-MB), GATHERED = 15 * MB);
	CASE("one beside a larger process", "wait: cluster, end the other", FILLS(-MB), f.largest_other = 200 * MB);
	CASE("one between transactions", "refuse: cluster", FILLS(-MB), AT_CHECK, f.server.in_transaction = false);
	CASE("a client's file on tmpfs", "refuse: cluster", FILLS(0), PROCESS(LIMITED), FOR(FILE));
	CASE("for which the limits mean nothing", "grant", FILLS(MB), PROCESS(LIMITED), FOR(FILE), OVER, CLUSTER = 2000 * MB);
	CASE("a service that is committing", "defer: cluster", FILLS(-MB), LARGE, f.server.in_transaction = false);
}

static void
check_cases(void)
{
	CASE("a check within the limit", "grant", AT_CHECK, FULL);
	CASE("a check past it", "refuse: statement", AT_CHECK, OVER);
	CASE("a check in an error handler", "defer: statement", AT_CHECK, OVER, f.server.error_bytes = 100);
	CASE("a check that could not cancel", "defer: statement", AT_CHECK, OVER, f.server.holds_cancel = true);
	CASE("a check in the main loop", "defer: statement", AT_CHECK, OVER, f.server.in_statement = false);
	CASE("a check during commit", "defer: statement", AT_CHECK, OVER, f.server.in_transaction = false);
	CASE("a refused context has survived", "repeat", AT_CHECK, f.has_suspect_context = true);
	CASE("but the handler is not done", "grant", AT_CHECK, f.has_suspect_context = true, f.server.error_bytes = 100);
}

static void
backend_cases(void)
{
	CASE("an ordinary statement at backend_limit", "refuse: backend", AT_CHECK, BACKEND = 100 * MB + 1);
	CASE("a query may go further", "grant", AT_CHECK, CLASS(QUERY), BACKEND = 100 * MB + 512 * KB);
	CASE("but not much", "refuse: backend", AT_CHECK, CLASS(QUERY), BACKEND = 100 * MB + 512 * KB + 1);
	CASE("clean-up, far over the limit", "grant", AT_CHECK, CLASS(CLEANUP), f.usage.backend_at_start = 300 * MB, BACKEND = 302 * MB);
	CASE("clean-up that takes too much", "refuse: backend", AT_CHECK, CLASS(CLEANUP), f.usage.backend_at_start = 300 * MB, BACKEND = 302 * MB + 1);
	CASE("unparsed text may be clean-up", "grant", CLASS(UNPARSED), f.usage.backend_at_start = BACKEND = 300 * MB);
	CASE("a fast-path call is none", "defer: backend", CLASS(UNPARSED), f.usage.has_query_text = false, f.usage.backend_at_start = BACKEND = 300 * MB);
	CASE("preparing clean-up by name", "grant", AT_CHECK, CLASS(PREPARED_CLEANUP), BACKEND = 101 * MB, f.usage.added_while_over = 2 * MB);
	CASE("too often", "refuse: backend", AT_CHECK, CLASS(PREPARED_CLEANUP), BACKEND = 101 * MB, f.usage.added_while_over = 2 * MB + 1);
	CASE("a session that has added little", "grant", AT_END, f.usage.added_while_over = 4 * MB);
	CASE("one that keeps adding", "end the session: backend", AT_END, f.usage.added_while_over = 4 * MB + 1);
	CASE("an exempt one", "grant", AT_END, PROCESS(EXEMPT), f.usage.added_while_over = 100 * MB);
}

static void
cluster_cases(void)
{
	CASE("the largest statement", "refuse: cluster", CLUSTER = 1000 * MB, f.request = MB, f.largest_other = 5 * MB);
	CASE("a small one, though the largest", "grant", CLUSTER = 2000 * MB, STATEMENT = MB);
	CASE("a small one that has gathered much", "refuse: cluster", AT_CHECK, CLUSTER = 1001 * MB, STATEMENT = 0, GATHERED = 2 * MB);
	CASE("may still clean up", "grant", AT_CHECK, CLUSTER = 1001 * MB, STATEMENT = 0, GATHERED = 900 * MB, CLASS(CLEANUP));
	CASE("and is the one to end", "refuse: cluster", AT_CHECK, CLUSTER = 1001 * MB, STATEMENT = 0, GATHERED = 900 * MB, f.largest_other = 50 * MB);
	CASE("a small one beside a large", "grant, end the other", CLUSTER = 2000 * MB, STATEMENT = MB, f.largest_other = 50 * MB);
	CASE("a smaller one goes on to 5%", "grant, end the other", CLUSTER = 1049 * MB, f.request = MB, f.largest_other = 50 * MB);
	CASE("and then waits", "wait: cluster, end the other", CLUSTER = 1050 * MB, f.request = MB, f.largest_other = 50 * MB);
	CASE("for two seconds", "refuse: cluster, end the other", CLUSTER = 1050 * MB, f.request = MB, f.largest_other = 50 * MB, f.waited_ms = 2000);
	CASE("never under a lock", "defer: cluster, end the other", CLUSTER = 1050 * MB, f.largest_other = 50 * MB, f.server.holds_interrupts = true);
	CASE("nor when cancelled", "defer: cluster, end the other", CLUSTER = 1050 * MB, f.largest_other = 50 * MB, f.server.cancel_pending = true);
	CASE("a refused request ends no other", "refuse: statement", CLUSTER = 1000 * MB, LARGE, f.largest_other = 500 * MB);

	CASE("asked to end", "refuse: cluster", AT_CHECK, CHOSEN(7, 10 * MB));
	CASE("the request was for the last statement", "grant", AT_CHECK, CHOSEN(6, 10 * MB));
	CASE("the memory has been given back", "grant", AT_CHECK, CHOSEN(7, 21 * MB));
	CASE("the statement is small by now", "grant", AT_CHECK, CHOSEN(7, 2 * MB), STATEMENT = 2 * MB - 1);
	CASE("the limit has been lifted", "grant", AT_CHECK, CHOSEN(7, 10 * MB), f.usage.limit[AA_LIMIT_CLUSTER] = AA_UNLIMITED);
}

static void
queue_cases(void)
{
	CASE("out of turn, at a check", "queue: cluster", AT_CHECK, OUT_OF_TURN);
	CASE("a large request waits in the call", "queue: cluster", OUT_OF_TURN, f.request = MB);
	CASE("a small one does not", "grant", OUT_OF_TURN, f.request = MB - 1);
	CASE("nor one under a lock", "grant", OUT_OF_TURN, f.request = MB, f.server.holds_interrupts = true);
	CASE("nor one that could not be cancelled", "grant", OUT_OF_TURN, f.request = MB, f.server.holds_cancel = true);
	CASE("nor one that its own limit refuses", "refuse: statement", OUT_OF_TURN, LARGE);
	CASE("nor a statement that is asked to end", "refuse: cluster", AT_CHECK, OUT_OF_TURN, CHOSEN(7, 10 * MB));
	CASE("with turns, a small excess ends no other", "grant", f.usage.spills = true, CLUSTER = 1040 * MB, f.largest_other = 50 * MB);

	TURN("the largest", true, 600, 1, 0, PLACE(1, WAITING, 300));
	TURN("a small statement", true, 6, 0, 0, PLACE(1, GROWING, 900), PLACE(2, WAITING, 90));
	TURN("a follower within the share", true, 150, 0, 0, PLACE(1, GROWING, 200), PLACE(2, GROWING, 100));
	TURN("one past it", false, 150, 0, 0, PLACE(1, GROWING, 200), PLACE(2, GROWING, 160));
	TURN("the share shrinks as the largest grows", false, 150, 0, 0, PLACE(1, GROWING, 300), PLACE(2, GROWING, 100));
	TURN("behind an older waiter", false, 10, 0, 0, PLACE(1, GROWING, 200), PLACE(2, WAITING, 10));
	TURN("before a younger one", true, 10, 0, 0, PLACE(1, GROWING, 200), PLACE(11, WAITING, 10));
	TURN("a request that makes it the largest", true, 1, 300, 0, PLACE(1, GROWING, 100));
	TURN("unless the former does not fit behind", false, 1, 400, 0, PLACE(1, GROWING, 300));
	TURN("a request that can never fit", true, 1, 2000, 0, PLACE(1, GROWING, 300));
	TURN("a crowd keeps room for older ones", false, 20, 0, 200, PLACE(1, GROWING, 200), PLACE(2, GROWING, 80), PLACE(3, GROWING, 80), PLACE(11, WAITING, 7));
	TURN("waiters do not stop the oldest", true, 50, 0, 100, PLACE(1, GROWING, 160), PLACE(11, WAITING, 150), PLACE(12, WAITING, 150));
	TURN("a paused statement is not in line", true, 400, 0, 0, PLACE(1, PAUSED, 500));
	TURN("but its memory is waited for", false, 460, 0, 0, PLACE(1, PAUSED, 500));
	TURN("unless it is stuck", true, 460, 0, 0, PLACE(1, STUCK, 500));
}

static void
library_cases(void)
{
	CASE("a library past the limit", "defer: statement", FULL, FOR(LIBRARY), f.request = 4 * MB);
	CASE("past its overdraft", "refuse: statement", FULL, FOR(LIBRARY), f.request = 4 * MB + 1);
	CASE("it may clean up after a refusal", "defer: statement", FULL, FOR(LIBRARY), f.library_was_refused = true, f.overdrawn = 4 * MB);
	CASE("but must leave some for the handler", "refuse: statement", FULL, FOR(LIBRARY), f.library_was_refused = true, f.overdrawn = 4 * MB + 512 * KB);
	CASE("a library during commit", "defer: statement", LARGE, FOR(LIBRARY), f.server.in_transaction = false);
	CASE("one that went on after a refusal", "repeat", AT_CHECK, f.library_was_refused = true);
	CASE("a library waits for its turn in any call", "queue: cluster", OUT_OF_TURN, FOR(LIBRARY));
	CASE("until it is cancelled", "grant", OUT_OF_TURN, FOR(LIBRARY), f.server.cancel_pending = true);
	CASE("the server's own malloc() does not", "grant", OUT_OF_TURN, FOR(SERVER), f.request = MB);
	CASE("nor does a segment", "grant", OUT_OF_TURN, FOR(SEGMENT), f.request = MB);
	CASE("query texts are kept", "defer: statement", LARGE, f.would_lose_data = true);
	CASE("but not at the cluster's cost", "refuse: cluster", CLUSTER = 1000 * MB, f.request = 10 * MB, f.would_lose_data = true);
}

static void
shed_cases(void)
{
	CASE("free memory goes first", "release: backend", AT_CHECK, BACKEND_OVER, SHEDS(NOW), f.can_release = true);
	CASE("then caches", "shed: backend", AT_CHECK, BACKEND_OVER, SHEDS(NOW));
	CASE("not for statement_limit", "refuse: statement", AT_CHECK, OVER, SHEDS(NOW));
	CASE("where that is not safe, later", "defer: backend", AT_CHECK, BACKEND_OVER, SHEDS(LATER), f.overdrawn = 14 * MB);
	CASE("if that is soon", "refuse: backend", AT_CHECK, BACKEND_OVER, SHEDS(LATER), f.overdrawn = 14 * MB + 1);
	CASE("a large request sheds in the call", "shed: backend", BACKEND_OVER, SHEDS(NOW), f.request = MB);
	CASE("a small one does not", "defer: backend", BACKEND_OVER, SHEDS(NOW), f.request = MB - 1);
	CASE("nor one for a cache", "defer: backend", BACKEND_OVER, SHEDS(NOW), f.request = MB, f.lifetime = AA_LIFETIME_SESSION);
	CASE("nor one under a lock", "refuse: backend", BACKEND_OVER, SHEDS(NOW), f.request = 15 * MB, f.server.holds_interrupts = true);
	CASE("idle sessions are shedding", "grant", CLUSTER = 1000 * MB, f.request = 50 * MB, f.others_will_shed = MB);
	CASE("far over, that is waited for", "wait: cluster", CLUSTER = 1001 * MB, f.request = 50 * MB, f.others_will_shed = MB);
	CASE("but not for long", "refuse: cluster", CLUSTER = 1001 * MB, f.request = 50 * MB, f.others_will_shed = MB, f.waited_ms = 2000);
}

static void
machine_cases(void)
{
	CONTAINER("an estimate", "456 584", ESTIMATED);
	CONTAINER("huge pages are not part of the size", "712 871", HUGE_PAGES, ESTIMATED);
	CONTAINER("a large machine", "35958 44959", b.size = 65536 * MB, s.shared = 16384 * MB, s.processes = 65, ESTIMATED);
	CONTAINER("many connections", "30583 38912", b.size = 65536 * MB, s.shared = 16384 * MB, s.processes = 5000, ESTIMATED);
	CONTAINER("more shared memory than there is", "16 16, too small", b.size = 256 * MB, ESTIMATED);
	CONTAINER("temporary files come off an estimate", "356 484", ESTIMATED, s.files = 100 * MB);

	CONTAINER("a measured container", "647 712", (void) b);
	CONTAINER("what the server holds changes nothing", "647 712", HOLDS(500, 500));
	CONTAINER("a neighbour", "457 512", b.anonymous += 200 * MB);
	CONTAINER("which untouched pages of ours do not hide", "457 812", HOLDS(400, 100), b.anonymous += 200 * MB);
	CONTAINER("the pools", "457 512", s.pooled = 200 * MB, b.anonymous += 200 * MB);
	CONTAINER("files on tmpfs", "457 512", b.shmem += 200 * MB);
	CONTAINER("page tables", "457 512", b.kernel = 200 * MB);
	CONTAINER("segments that are counted already", "647 712", s.held = s.resident = 210 * MB, s.segments = 200 * MB, b.shmem += 200 * MB);
	CONTAINER("untouched shared memory counts in the limit only", "647 912", b.shmem = s.shared_touched = 80 * MB);
	CONTAINER("and hides no file", "457 712", s.shared_touched = 80 * MB);
	CONTAINER("huge pages that are free of charge", "914 992", HUGE_PAGES);
	CONTAINER("and those that are not", "647 912", HUGE_PAGES, b.charges_huge_pages = true, b.huge = 80 * MB);
	CONTAINER("a neighbour's huge pages", "457 512", HUGE_PAGES, b.charges_huge_pages = true, b.huge = 480 * MB);
	CONTAINER("CommitLimit", "457 512", b.kind = AA_BOUND_COMMIT, b.anonymous = 490 * MB, b.shmem = s.shared_touched = 0);
	CONTAINER("swap delays only the kill", "647 1712", b.free_swap = 1000 * MB);
	CONTAINER("a neighbour that leaves nothing", "1 2", b.anonymous += 710 * MB);
	CONTAINER("too much shared memory, little of it used", "64 712, too small", s.shared = 2000 * MB);

	add_excuse("idle sessions that leave enough", "0", 900, 0, 0, 9000);
	add_excuse("those that leave too little", "60", 960, 0, 0, 9000);
	add_excuse("are excused a tenth at most", "100", 1500, 0, 0, 9000);
	add_excuse("a service is excused all", "2100", 100, 2900, 0, 9000);
	add_excuse("that the container has", "950, squeezed", 100, 2900, 0, 2000);
	add_excuse("no process is excused its own", "0", 10, 0, 1500, 9000);
}

static void
share_cases(void)
{
	add_room("a statement that is alone has all", "960", aa_spill_room, 0, 0);
	add_room("what others hold counts three times", "660", aa_spill_room, 100, 0);
	add_room("one that spills would take more", "160", aa_spill_room, 10, 1);
	add_room("a full cluster leaves a little", "10", aa_spill_room, 900, 0);
	add_room("and more among a few that spill", "30", aa_spill_room, 400, 16);
	add_room("than among many", "15", aa_spill_room, 400, 32);
	add_room("but never less", "10", aa_spill_room, 400, 100);
	add_room("other statements will finish", "960", aa_room_if_alone, 400, 16);
	add_room("one that spills keeps its room", "30", aa_most_kept, 400, 16);
	add_room("but at most a sixteenth", "60", aa_most_kept, 0, 0);
	add_room("and only what the cluster has left", "5", aa_most_kept, 955, 16);
	add_room("which may be nothing", "0", aa_most_kept, 970, 16);
	SHARES("a lone sort", "56", 0, false, CONSUMER(SPILLS, 10, 0));
	SHARES("two large ones", "28 28", 0, false, CONSUMER(SPILLS, 10, 100), CONSUMER(GROWS, 0, 100));
	SHARES("a small one leaves the rest", "52 52", 0, false, CONSUMER(SPILLS, 10, 100), CONSUMER(GROWS, 0, 4));
	SHARES("a finished one keeps what it has", "36 36", 0, false, CONSUMER(SPILLS, 10, 100), CONSUMER(FINISHED, 20, 0));
	SHARES("before an aggregate that gathers", "24", 0, true, CONSUMER(SPILLS, 10, 0));
	SHARES("which takes room as it grows", "16", 20, true, CONSUMER(SPILLS, 20, 0));
	SHARES_BESIDE("unless it can wait for others' memory", "56", 0, true, 400, CONSUMER(SPILLS, 10, 0));
	SHARES_BESIDE("if they have enough", "36", 0, true, 32, CONSUMER(SPILLS, 10, 0));
	SHARES("no one counts on another's shrinking", "28 6", 0, false, CONSUMER(SPILLS, 50, 0), CONSUMER(GROWS, 0, 100));
}
/* clang-format on */

AA_SQL_FUNCTION(decision_cases);

Datum
decision_cases(PG_FUNCTION_ARGS)
{
	InitMaterializedSRF(fcinfo, 0);
	results = (ReturnSetInfo *) fcinfo->resultinfo;
	overdraft_cases();
	unsafe_place_cases();
	check_cases();
	backend_cases();
	cluster_cases();
	queue_cases();
	library_cases();
	shed_cases();
	machine_cases();
	share_cases();
	return (Datum) 0;
}
