/*
 * cases.c
 *	  Tables of cases for the pure files of src/limit.
 *
 * test/pgtap/decision.sql runs them.
 *
 * Each CASE starts from usual_facts(), changes a few of them, and states the
 * verdict.  The name of a case often continues that of the one before it.
 * Where a bound matters, there is a case on either side of it.
 */
#include "postgres.h"

#include "server/compat.h"

#include "funcapi.h"
#include "utils/builtins.h"
#include "utils/tuplestore.h"

#include "limit/container.h"
#include "limit/share.h"
#include "limit/surplus.h"
#include "limit/turn.h"

PG_MODULE_MAGIC;

#define KB AA_KB
#define MB AA_MB

static ReturnSetInfo *results;

/* A client's query asks for 8 kB.  It is far from its limits. */
static AaFacts
usual_facts(void)
{
	return (AaFacts){
		.occasion = AA_ON_ALLOCATION,
		.request = 8 * KB,
		.lifetime = AA_LIFETIME_WORK,
		.held_at = AA_LIMIT_CLUSTER,
		.server = {.in_transaction = true, .in_statement = true},
		.usage = {.process = AA_PROCESS_LIMITED,
				  .statement = AA_STATEMENT_ORDINARY,
				  .has_query_text = true,
				  .limit = {64 * MB, 100 * MB, 1000 * MB, AA_UNLIMITED},
				  .held = {10 * MB, 20 * MB, 500 * MB},
				  .backend_at_start = 10 * MB,
				  .until_full = AA_UNLIMITED,
				  .least_culprit = 16 * MB,
				  .crowd = {{.small = 2 * MB}, {.small = 2 * MB}},
				  .chosen_at = AA_LIMIT_CLUSTER,
				  .statement_number = 7}};
}

static char *
describe(AaVerdict verdict)
{
	static const char *const actions[] = {[AA_GRANT] = "grant",
										  [AA_LOG] = "log",
										  [AA_DEFER] = "defer",
										  [AA_RELEASE] = "release",
										  [AA_SHED] = "shed",
										  [AA_WAIT] = "wait",
										  [AA_REFUSE] = "refuse",
										  [AA_REPEAT] = "repeat",
										  [AA_END_SESSION] = "end the session"};
	static const char *const limits[] = {": statement", ": backend",
										 ": cluster", ": group"};
	bool names_limit =
		verdict.action != AA_GRANT && verdict.action != AA_REPEAT;

	return psprintf("%s%s%s%s", actions[verdict.action],
					names_limit ? limits[verdict.limit] : "",
					verdict.ends_rival[0] ? ", end the other" : "",
					verdict.ends_rival[1] ? ", end one in the group" : "");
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

/* These are shorthands for the facts "f" inside a CASE. */
#define STATEMENT f.usage.held[AA_LIMIT_STATEMENT]
#define BACKEND f.usage.held[AA_LIMIT_BACKEND]
#define CLUSTER f.usage.held[AA_LIMIT_CLUSTER]
#define RIVALS f.rivals[AA_SHARED(AA_LIMIT_CLUSTER)]
#define GROUP_RIVALS f.rivals[AA_SHARED(AA_LIMIT_GROUP)]
#define IN_GROUP(size, holds)                                                  \
	(f.usage.limit[AA_LIMIT_GROUP] = (size) *MB,                               \
	 f.usage.held[AA_LIMIT_GROUP] = (holds) *MB)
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
 * Checks aa_has_turn() under a cluster_limit of 1000 MB.  Our statement holds
 * "mine" and has ticket 10.  "others" ends with an entry of no bytes.  One that
 * is at work and has ticket 0 stands for a higher priority that began before
 * our wait.  Sizes are in MB.
 */
static void
add_turn(const char *name, bool expected, int64 mine, int64 request,
		 int64 claimed, const AaPlace *others)
{
	AaPlace places[8];
	AaQueue queue = {.limit = 1000 * MB,
					 .total = mine * MB,
					 .claimed = claimed * MB,
					 .small = 5 * MB,
					 .mine = {10, AA_PLACE_GROWING, mine * MB, request * MB},
					 .others = places};

	for (; others->bytes != 0; others++)
	{
		places[queue.nothers++] =
			(AaPlace){others->ticket, others->state, others->bytes * MB,
					  others->request * MB};
		queue.total += others->bytes * MB;
		queue.yields |=
			others->state == AA_PLACE_AT_WORK && others->ticket == 0;
	}
	add_row(name, expected ? "goes" : "waits",
			aa_has_turn(&queue) ? "goes" : "waits");
}

/* A statement's usage under a cluster_limit of 640 MB.  Sizes are in MB. */
static AaUsage
usage_beside(int64 own, int64 others)
{
	return (AaUsage){
		.spills = true,
		.limit = {AA_UNLIMITED, AA_UNLIMITED, 640 * MB, AA_UNLIMITED},
		.held = {own * MB, own * MB, (own + others) * MB},
		.crowd = {{.others_growth = others * MB}}};
}

static int
in_mb(int64 bytes)
{
	return (int) ((bytes + MB / 2) / MB);
}

/*
 * Checks aa_share_out() under a cluster_limit of 640 MB.  Beside its consumers,
 * the statement holds "other" MB that cannot spill, and other statements hold
 * others_hold MB.  The result lists the allowances of the unfinished consumers,
 * in MB.
 */
static void
add_shares(const char *name, const char *expected, int64 other, bool gathers,
		   int64 others_hold, AaConsumer *consumers)
{
	char *result = "";
	int count = 0;
	AaUsage usage;
	AaRoom room;

	for (; consumers[count].used >= 0; count++)
		other += consumers[count].used / MB;
	usage = usage_beside(other, others_hold);
	room = aa_find_room(&usage, other * MB);
	aa_share_out(&room, gathers, consumers, count);
	for (int i = 0; i < count; i++)
	{
		if (consumers[i].phase != AA_CONSUMER_FINISHED)
			result = psprintf("%s%s%d", result, result[0] != '\0' ? " " : "",
							  in_mb(consumers[i].allowance));
	}
	add_row(name, expected, result);
}

/*
 * Checks aa_first_allowances() for usage_beside(own, others).  The remaining
 * arguments may change the usage "u" and the needs "n".  The result is what a
 * sort, a hash table and an index build start with, in MB.
 */
#define STARTS(name, expected, own, others, ...)                               \
	do                                                                         \
	{                                                                          \
		AaUsage u = usage_beside(own, others);                                 \
		AaNeeds n = {.is_followed = true, .can_wait = true};                   \
		__VA_ARGS__;                                                           \
		add_starts(name, expected, &u, &n);                                    \
	} while (0)

static void
add_starts(const char *name, const char *expected, const AaUsage *usage,
		   const AaNeeds *needs)
{
	AaRoom room = aa_find_room(usage, usage->held[AA_LIMIT_STATEMENT]);
	AaMemoryBounds bounds = aa_first_allowances(&room, needs);

	add_row(name, expected,
			psprintf("%d %d %d", in_mb(bounds.work), in_mb(bounds.hash),
					 in_mb(bounds.maintenance)));
}

static void
add_promise(const char *name, const char *expected, AaConsumer consumer)
{
	add_row(name, expected, psprintf("%d", in_mb(aa_promise(&consumer, 1))));
}

/*
 * Checks aa_counted_pool() under a cluster_limit of 640 MB, where other
 * statements hold "others" MB and other pools "kept" MB.
 */
static void
add_pool(const char *name, const char *expected, int64 others, int64 kept)
{
	AaUsage usage = usage_beside(0, others + kept);

	usage.crowd[0].others_kept = kept * MB;
	add_row(name, expected,
			psprintf("%d", in_mb(aa_counted_pool(&usage, AA_LIMIT_CLUSTER))));
}

#define TURN(name, goes, mine, request, ...)                                   \
	TURN_BELOW(name, goes, mine, request, 0, __VA_ARGS__)
#define TURN_BELOW(name, goes, mine, request, claimed, ...)                    \
	add_turn(name, goes, mine, request, claimed, (AaPlace[]){__VA_ARGS__, {0}})
#define PLACE(ticket, state, ...)                                              \
	{                                                                          \
		ticket, AA_PLACE_##state, .bytes = __VA_ARGS__                         \
	}
#define SHARES(name, expected, other, gathers, ...)                            \
	SHARES_BESIDE(name, expected, other, gathers, 0, __VA_ARGS__)
#define SHARES_BESIDE(name, expected, other, gathers, others_hold, ...)        \
	add_shares(name, expected, other, gathers, others_hold,                    \
			   (AaConsumer[]){__VA_ARGS__, {.used = -1}})
#define CONSUMER(state, size, ...)                                             \
	{                                                                          \
		.phase = AA_CONSUMER_##state, .used = (size) *MB,                      \
		.expected = MB * __VA_ARGS__                                           \
	}
#define OUT_OF_TURN (f.usage.spills = f.is_out_of_turn = true)
#define FOR(name) (f.requester = AA_FOR_##name)
#define SHEDS(when) (f.shedding = AA_SHED_##when)
#define BACKEND_OVER (BACKEND = 101 * MB)

/*
 * Checks aa_automatic_limit() for a control group of 1024 MB.  The server has
 * 280 MB of shared memory, all touched, and holds 10 MB.  The remaining
 * arguments may change the bound "b" and the server "s".  The result is the
 * limit and full_at, in MB.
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

/*
 * Checks aa_excused() under a cluster_limit of 1000 MB, of which running
 * statements hold 30 MB.  Sizes are in MB.
 */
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
	CASE("one beside a larger process", "wait: cluster, end the other", FILLS(-MB), RIVALS.largest = 200 * MB);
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
	CASE("the largest statement", "refuse: cluster", CLUSTER = 1000 * MB, f.request = MB, RIVALS.largest = 5 * MB);
	CASE("a small one, though the largest", "grant", CLUSTER = 2000 * MB, STATEMENT = MB);
	CASE("a small one that has gathered much", "refuse: cluster", AT_CHECK, CLUSTER = 1001 * MB, STATEMENT = 0, GATHERED = 2 * MB);
	CASE("may still clean up", "grant", AT_CHECK, CLUSTER = 1001 * MB, STATEMENT = 0, GATHERED = 900 * MB, CLASS(CLEANUP));
	CASE("and is the one to end", "refuse: cluster", AT_CHECK, CLUSTER = 1001 * MB, STATEMENT = 0, GATHERED = 900 * MB, RIVALS.largest = 50 * MB);
	CASE("a small one beside a large", "grant, end the other", CLUSTER = 2000 * MB, STATEMENT = MB, RIVALS.largest = 50 * MB);
	CASE("a smaller one goes on to 5%", "grant, end the other", CLUSTER = 1049 * MB, f.request = MB, RIVALS.largest = 50 * MB);
	CASE("and then waits", "wait: cluster, end the other", CLUSTER = 1050 * MB, f.request = MB, RIVALS.largest = 50 * MB);
	CASE("for two seconds", "refuse: cluster, end the other", CLUSTER = 1050 * MB, f.request = MB, RIVALS.largest = 50 * MB, f.waited_ms = 2000);
	CASE("never under a lock", "defer: cluster, end the other", CLUSTER = 1050 * MB, RIVALS.largest = 50 * MB, f.server.holds_interrupts = true);
	CASE("one that is cancelled ends no other, and gets to its check", "grant", CLUSTER = 1000 * MB, f.request = MB, RIVALS.largest = 50 * MB, f.server.cancel_pending = true);
	CASE("nor does it wait when far over", "defer: cluster", CLUSTER = 1050 * MB, RIVALS.largest = 50 * MB, f.server.cancel_pending = true);
	CASE("a cancelled library comes to no check", "refuse: cluster", CLUSTER = 1000 * MB, FOR(LIBRARY), f.request = 5 * MB, RIVALS.largest = 50 * MB, f.server.cancel_pending = true);
	CASE("no other is ended while an error is reported", "defer: cluster", CLUSTER = 1050 * MB, RIVALS.largest = 50 * MB, f.server.cannot_throw = true);
	CASE("or cleaned up after", "defer: cluster", CLUSTER = 1050 * MB, RIVALS.largest = 50 * MB, f.server.error_bytes = KB);
	CASE("a refused request ends no other", "refuse: statement", CLUSTER = 1000 * MB, LARGE, RIVALS.largest = 500 * MB);

	CASE("asked to end", "refuse: cluster", AT_CHECK, CHOSEN(7, 10 * MB));
	CASE("the request was for the last statement", "grant", AT_CHECK, CHOSEN(6, 10 * MB));
	CASE("the memory has been given back", "grant", AT_CHECK, CHOSEN(7, 21 * MB));
	CASE("the statement is small by now", "grant", AT_CHECK, CHOSEN(7, 2 * MB), STATEMENT = 2 * MB - 1);
	CASE("the limit has been lifted", "grant", AT_CHECK, CHOSEN(7, 10 * MB), f.usage.limit[AA_LIMIT_CLUSTER] = AA_UNLIMITED);
}

static void
queue_cases(void)
{
	CASE("out of turn, at a check", "wait: cluster", AT_CHECK, OUT_OF_TURN);
	CASE("a large request waits in the call", "wait: cluster", OUT_OF_TURN, f.request = MB);
	CASE("a small one does not", "grant", OUT_OF_TURN, f.request = MB - 1);
	CASE("nor one under a lock", "grant", OUT_OF_TURN, f.request = MB, f.server.holds_interrupts = true);
	CASE("nor one that could not be cancelled", "grant", OUT_OF_TURN, f.request = MB, f.server.holds_cancel = true);
	CASE("nor one that its own limit refuses", "refuse: statement", OUT_OF_TURN, LARGE);
	CASE("nor a statement that is asked to end", "refuse: cluster", AT_CHECK, OUT_OF_TURN, CHOSEN(7, 10 * MB));
	CASE("a statement that is about to spill is not ended", "grant", AT_CHECK, CHOSEN(7, 10 * MB), f.usage.is_about_to_spill = true);
	CASE("nor is it refused as the largest", "grant", AT_CHECK, CLUSTER = 1100 * MB, f.usage.is_about_to_spill = true);
	CASE("but its large request is", "refuse: cluster", CLUSTER = 1100 * MB, f.request = 10 * MB, f.usage.is_about_to_spill = true);
	CASE("a small excess ends none that takes turns", "grant", CLUSTER = 1040 * MB, RIVALS.largest = 50 * MB, RIVALS.victim_takes_turns = true);
	CASE("nor does a small statement, at any excess", "grant", CLUSTER = 1100 * MB, STATEMENT = MB, RIVALS.largest = 50 * MB, RIVALS.victim_takes_turns = true);
	CASE("unless the container is full", "grant, end the other", CLUSTER = 1100 * MB, STATEMENT = MB, RIVALS.largest = 50 * MB, RIVALS.victim_takes_turns = true, f.usage.until_full = 0);
	CASE("with turns, a small excess ends no other", "grant", f.usage.spills = true, CLUSTER = 1040 * MB, RIVALS.largest = 50 * MB);

	TURN("the largest", true, 600, 1, PLACE(1, WAITING, 300));
	TURN("followers leave half and the reserve", true, 175, 0, PLACE(1, GROWING, 400), PLACE(2, GROWING, 100), PLACE(3, GROWING, 100));
	TURN("and go no further", false, 176, 0, PLACE(1, GROWING, 400), PLACE(2, GROWING, 100), PLACE(3, GROWING, 100));
	TURN("what others hold comes off their share", false, 201, 0, PLACE(1, GROWING, 250), PLACE(0, PAUSED, 200));
	TURN("and leaves the first its half", true, 200, 0, PLACE(1, GROWING, 250), PLACE(0, PAUSED, 200));
	TURN("without such a half they get an eighth", true, 50, 0, PLACE(1, GROWING, 100), PLACE(0, PAUSED, 600));
	TURN("and no more", false, 51, 0, PLACE(1, GROWING, 100), PLACE(0, PAUSED, 600));
	TURN("those ahead are taken to double", false, 76, 0, PLACE(1, GROWING, 400), PLACE(2, GROWING, 150));
	TURN("and then leave the rest", true, 75, 0, PLACE(1, GROWING, 400), PLACE(2, GROWING, 150));
	TURN("the first is left room to grow", false, 76, 0, PLACE(1, GROWING, 800));
	TURN("behind an older waiter's large request", false, 4, 2, PLACE(1, GROWING, 200), PLACE(2, WAITING, 1, .request = 500));
	TURN("before a younger one's", true, 4, 2, PLACE(1, GROWING, 200), PLACE(11, WAITING, 1, .request = 500));
	TURN("a request that makes it the largest", true, 1, 700, PLACE(1, GROWING, 100));
	TURN("unless both do not fit", false, 1, 800, PLACE(1, GROWING, 300));
	TURN("a request that can never fit", true, 1, 2000, PLACE(1, GROWING, 300));
	TURN("one that has stopped growing is not in line", true, 499, 1, PLACE(1, PAUSED, 500));
	TURN("one at work is left the reserve", false, 375, 1, PLACE(0, AT_WORK, 500));
	TURN("unless its memory would not free that", true, 880, 1, PLACE(0, AT_WORK, 50));
	TURN("the memory of one that has stopped is waited for", false, 499, 2, PLACE(1, PAUSED, 500));
	TURN("unless it is stuck", true, 499, 2, PLACE(1, STUCK, 500));
	TURN("or has too little", true, 499, 600, PLACE(1, PAUSED, 90));
	TURN("above half, the first never waits for a waiter", true, 600, 2, PLACE(1, WAITING, 400));
	TURN("below half it does", false, 300, 2, PLACE(1, WAITING, 200), PLACE(0, STUCK, 500));
	TURN("if that has enough", true, 300, 150, PLACE(1, WAITING, 100), PLACE(0, STUCK, 600));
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
	CASE("a library waits for its turn in any call", "wait: cluster", OUT_OF_TURN, FOR(LIBRARY));
	CASE("until it is cancelled", "grant", OUT_OF_TURN, FOR(LIBRARY), f.server.cancel_pending = true);
	CASE("the server's own malloc() does not", "grant", OUT_OF_TURN, FOR(SERVER), f.request = MB);
	CASE("nor does a segment", "grant", OUT_OF_TURN, FOR(SEGMENT), f.request = MB);
	CASE("but a parallel query's does, under its own locks", "wait: cluster", OUT_OF_TURN, FOR(SEGMENT), f.is_for_parallel_query = true, f.server.holds_interrupts = true);
	CASE("until one of its processes needs a check", "grant", OUT_OF_TURN, FOR(SEGMENT), f.is_for_parallel_query = true, f.server.others_wait = true);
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
	CASE("idle sessions are shedding", "grant", CLUSTER = 1000 * MB, f.request = 50 * MB, RIVALS.will_shed = MB);
	CASE("far over, that is waited for", "wait: cluster", CLUSTER = 1001 * MB, f.request = 50 * MB, RIVALS.will_shed = MB);
	CASE("but not for long", "refuse: cluster", CLUSTER = 1001 * MB, f.request = 50 * MB, RIVALS.will_shed = MB, f.waited_ms = 2000);
	CASE("one that cannot wait for pools ends no other", "defer: cluster", CLUSTER = 1060 * MB, f.request = 10 * MB, RIVALS.will_shed = 100 * MB, RIVALS.largest = 50 * MB, f.server.in_transaction = false);
}

static void
group_cases(void)
{
	CASE("to the group's limit", "grant", IN_GROUP(100, 60), f.request = 40 * MB);
	CASE("past it", "refuse: group", IN_GROUP(100, 60), f.request = 40 * MB + 1);
	CASE("a small statement in a full group", "grant", IN_GROUP(100, 200), STATEMENT = MB);
	CASE("a larger one of the group ends", "wait: group, end one in the group", IN_GROUP(100, 100), f.request = 10 * MB, GROUP_RIVALS.largest = 50 * MB);
	CASE("a larger one outside does not", "refuse: group", IN_GROUP(100, 100), f.request = 10 * MB, RIVALS.largest = 400 * MB);
	CASE("not even in a full cluster", "refuse: group", IN_GROUP(100, 100), f.request = 10 * MB, CLUSTER = 1100 * MB, RIVALS.largest = 400 * MB);
	CASE("nor while it has a step left", "release: group", IN_GROUP(100, 100), f.request = 10 * MB, CLUSTER = 1100 * MB, RIVALS.largest = 400 * MB, f.can_release = true);
	CASE("the cluster's limit holds in a group", "refuse: cluster", IN_GROUP(100, 10), f.request = 10 * MB, CLUSTER = 1000 * MB);
	CASE("and then none of the group pays", "refuse: cluster", IN_GROUP(100, 100), f.request = 2 * MB, CLUSTER = 1000 * MB, GROUP_RIVALS.largest = 50 * MB);
	CASE("both limits may end one", "grant, end the other, end one in the group", IN_GROUP(100, 100), CLUSTER = 1000 * MB, RIVALS.largest = GROUP_RIVALS.largest = 50 * MB);
	CASE("asked to end by its group", "refuse: group", IN_GROUP(100, 60), AT_CHECK, CHOSEN(7, 10 * MB), f.usage.chosen_at = AA_LIMIT_GROUP);
	CASE("which has no limit any more", "grant", AT_CHECK, CHOSEN(7, 10 * MB), f.usage.chosen_at = AA_LIMIT_GROUP);
	CASE("its turn in the group", "wait: group", IN_GROUP(100, 60), AT_CHECK, OUT_OF_TURN, f.held_at = AA_LIMIT_GROUP);
	STARTS("a group's limit is shared like the cluster's", "280 80 160", 0, 0, u.limit[AA_LIMIT_GROUP] = 320 * MB, u.held[AA_LIMIT_GROUP] = u.crowd[1].others_growth = 200 * MB);
	STARTS("and the lesser room counts", "280 20 160", 0, 600, u.limit[AA_LIMIT_GROUP] = 320 * MB);
}

static void
priority_cases(void)
{
	CASE("a lower priority ends, though it is smaller", "wait: cluster, end the other", CLUSTER = 1050 * MB, f.request = 10 * MB, RIVALS.lower = 60 * MB);
	CASE("but not if that would not make room", "refuse: cluster", CLUSTER = 1050 * MB, f.request = 10 * MB, RIVALS.lower = 59 * MB);
	CASE("under a lock its memory is borrowed", "defer: cluster, end the other", CLUSTER = 1050 * MB, f.request = 10 * MB, RIVALS.lower = 60 * MB, f.server.holds_interrupts = true);
	CASE("if the container has that much", "refuse: cluster, end the other", CLUSTER = 1050 * MB, f.request = 10 * MB, RIVALS.lower = 60 * MB, f.server.holds_interrupts = true, f.usage.until_full = 9 * MB);
	CASE("and not after a wait in vain", "refuse: cluster, end the other", CLUSTER = 1050 * MB, f.request = 10 * MB, RIVALS.lower = 60 * MB, f.waited_ms = 2000);
	CASE("it does not wait for caches that are too few", "wait: cluster, end the other", CLUSTER = 1050 * MB, f.request = 10 * MB, RIVALS.lower = 60 * MB, RIVALS.will_shed = 59 * MB);
	CASE("but for those that are enough", "wait: cluster", CLUSTER = 1050 * MB, f.request = 10 * MB, RIVALS.lower = 60 * MB, RIVALS.will_shed = 60 * MB, f.waited_ms = 999);
	CASE("until its patience is over", "defer: cluster, end the other", CLUSTER = 1050 * MB, f.request = 10 * MB, RIVALS.lower = 60 * MB, RIVALS.will_shed = 60 * MB, f.waited_ms = 1000);
	CASE("then it borrows only once", "wait: cluster, end the other", CLUSTER = 1050 * MB, f.request = 10 * MB, RIVALS.lower = 60 * MB, f.waited_ms = 1000, f.overdrawn = MB);
	CASE("none ends for what its own limit refuses", "refuse: statement", CLUSTER = 1000 * MB, LARGE, RIVALS.lower = 500 * MB);
	CASE("a small excess is left to a higher one", "grant", CLUSTER = 1040 * MB, f.request = 5 * MB, f.usage.crowd[0].higher_growth = 500 * MB);
	CASE("a large one is not", "refuse: cluster", CLUSTER = 1050 * MB, f.request = 5 * MB, f.usage.crowd[0].higher_growth = 500 * MB);
	CASE("nor is a larger equal ended for it", "refuse: cluster", CLUSTER = 1050 * MB, f.request = 5 * MB, f.usage.crowd[0].higher_growth = 500 * MB, RIVALS.largest = 100 * MB);
	CASE("unless that holds more", "wait: cluster, end the other", CLUSTER = 1050 * MB, f.request = 5 * MB, f.usage.crowd[0].higher_growth = 99 * MB, RIVALS.largest = 100 * MB);

	TURN_BELOW("a higher one is left room to double", true, 475, 0, 200, PLACE(0, AT_WORK, 200));
	TURN_BELOW("while it is at work", false, 476, 0, 200, PLACE(0, AT_WORK, 200));
	TURN_BELOW("not if it came later", true, 675, 0, 200, PLACE(11, AT_WORK, 200));
	TURN_BELOW("nor once it has stopped", true, 700, 0, 200, PLACE(0, PAUSED, 200));
	TURN_BELOW("followers keep clear of its recent peak", false, 76, 0, 400, PLACE(1, GROWING, 400));
	TURN_BELOW("and may have the rest", true, 75, 0, 400, PLACE(1, GROWING, 400));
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
	CONTAINER("but not those that are counted", "647 512", s.pooled = s.kept = 200 * MB, b.anonymous += 200 * MB);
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
	STARTS("alone, all but the reserve", "560 560 560", 0, 0, (void) n);
	STARTS("only a hash table starts by the load", "560 160 320", 0, 400, (void) n);
	STARTS("it can have half of what is free", "560 20 320", 0, 600, (void) n);
	STARTS("and the server's default", "560 4 320", 0, 640, (void) n);
	STARTS("a large join gets enough for one pass", "560 45 320", 0, 640, n.plans.hash_join_bytes = 4096 * MB);
	STARTS("a rescanned one starts by the limits", "560 560 320", 0, 640, n.plans.rescans_hash_join = true);
	STARTS("pools are no load", "560 560 560", 0, 0, u.held[AA_LIMIT_CLUSTER] = u.crowd[0].others_kept = 200 * MB);
	STARTS("a request that waits is", "560 160 320", 0, 0, u.crowd[0].others_wanted = 400 * MB);
	STARTS("a build's setting does not fall as it grows", "280 240 560", 320, 0, (void) n);
	STARTS("but leaves out its caller's memory", "280 240 240", 320, 0, n.held_by_caller = 320 * MB);
	STARTS("a vacuum cannot wait, and goes by the load", "560 160 160", 0, 400, n.can_wait = false);
	STARTS("an estimate gets the reserve", "560 80 560", 0, 0, n.is_starting = true);
	STARTS("all of a plan's together", "508 13 560", 60, 0, n.is_starting = true);
	STARTS("whatever its caller holds", "508 73 560", 60, 0, n.is_starting = true, n.held_at_start = 60 * MB);
	STARTS("a bitmap", "93 560 560", 0, 0, n.is_for_bitmap = true);
	STARTS("a shared table peaks within the half that a crowd leaves it", "560 200 560", 0, 0, n.shared_at_once = 1, n.shm_allowance = AA_UNLIMITED);
	STARTS("a lower statement_limit is not halved", "280 175 280", 0, 0, u.limit[AA_LIMIT_STATEMENT] = 320 * MB, n.shared_at_once = 1, n.shm_allowance = AA_UNLIMITED);
	STARTS("nor is one just above that half", "282 176 282", 0, 0, u.limit[AA_LIMIT_STATEMENT] = 322 * MB, n.shared_at_once = 1, n.shm_allowance = AA_UNLIMITED);
	STARTS("one that fills the room keeps its allowance for the split", "70 100 560", 560, 0, n.shared_at_once = 1, n.shm_allowance = AA_UNLIMITED, n.least_shared = 100 * MB, n.segment_bytes = 560 * MB);
	STARTS("but not where other memory fills it", "70 44 560", 560, 0, n.shared_at_once = 1, n.shm_allowance = AA_UNLIMITED, n.least_shared = 100 * MB);
	STARTS("shared tables", "560 100 560", 0, 0, n.shared_at_once = 2, n.shm_allowance = AA_UNLIMITED);

	SHARES("a lone sort", "560", 0, false, CONSUMER(SPILLS, 100, 0));
	SHARES("one that does not fit gets one pass", "23", 0, false, CONSUMER(WRITES_RUNS, 100, 1024));
	SHARES("a hash table gets the server's default, even beside what gathers", "8", 0, true, CONSUMER(SPILLS, 1, 0, .is_hash = true), CONSUMER(FINISHED, 400, 0));
	SHARES("unless it gathers itself", "4", 0, true, CONSUMER(GROWS, 1, 0, .is_hash = true, .gathers = true), CONSUMER(FINISHED, 400, 0));
	SHARES("two large ones", "230 230", 100, false, CONSUMER(SPILLS, 200, 1000), CONSUMER(GROWS, 20, 1000));
	SHARES("a small one leaves the rest", "520 160", 0, false, CONSUMER(SPILLS, 400, 1000), CONSUMER(GROWS, 0, 40));
	SHARES("a finished one keeps what it has", "260", 0, false, CONSUMER(SPILLS, 100, 1000), CONSUMER(FINISHED, 300, 0));
	SHARES("below half, estimates hold no one back", "320 220 220", 0, false, CONSUMER(SPILLS, 100, 0), CONSUMER(GROWS, 0, 9000), CONSUMER(GROWS, 0, 9000));
	SHARES("what is rescanned comes first", "23 437", 0, false, CONSUMER(GROWS, 0, 1024), CONSUMER(GROWS, 400, 0, .is_rescanned = true), CONSUMER(FINISHED, 100, 0));
	SHARES("half is kept for what gathers", "320", 0, true, CONSUMER(SPILLS, 100, 0));
	SHARES("and room for it to double", "160", 200, true, CONSUMER(SPILLS, 160, 0));
	SHARES("no one counts on another's shrinking", "250 60", 0, false, CONSUMER(SPILLS, 500, 0), CONSUMER(GROWS, 0, 1000));
	SHARES("a jump has to fit", "440", 0, false, CONSUMER(GROWS, 160, 0, .jump = 200 * MB));
	SHARES_BESIDE("others take from it", "260", 0, false, 300, CONSUMER(SPILLS, 100, 0));
	SHARES_BESIDE("but leave half of its room", "40", 0, false, 560, CONSUMER(SPILLS, 10, 0));
	SHARES_BESIDE("and one pass, even in the reserve", "23", 0, false, 580, CONSUMER(WRITES_RUNS, 0, 1024));
	SHARES_BESIDE("it waits only for the server's default", "4", 0, false, 640, CONSUMER(GROWS, 0, 1024));
	SHARES_BESIDE("what gathers can wait for their memory", "260", 0, true, 300, CONSUMER(SPILLS, 100, 0));

	SHARES_BESIDE("a sort leaves them room to double", "360", 0, false, 100, CONSUMER(SPILLS, 100, 0, .is_sort = true));

	add_promise("a hash join is promised what it has planned on", "80", (AaConsumer) CONSUMER(SPILLS, 20, 0, .planned = 100 * MB, .allowance = 100 * MB));
	add_promise("as far as it has shown the need", "14", (AaConsumer) CONSUMER(SPILLS, 2, 0, .planned = 100 * MB, .allowance = 100 * MB));
	add_promise("but not if it has to split anyway", "0", (AaConsumer) CONSUMER(SPILLS, 20, 0, .planned = 100 * MB, .allowance = 99 * MB));
	add_promise("it is promised its next batch", "28", (AaConsumer) CONSUMER(FINISHED, 2, 0, .refill = 30 * MB));
	add_promise("and a sort its next run, within its allowance", "6", (AaConsumer) CONSUMER(WRITES_RUNS, 2, 0, .refill = 30 * MB, .allowance = 8 * MB));
	STARTS("a promise holds in the reserve too", "560 100 320", 0, 540, u.promised = 100 * MB);

	add_pool("a pool may keep half of what statements leave", "280", 0, 0);
	add_pool("together with the other pools", "30", 300, 100);
	add_pool("and nothing where others are asked to shed", "0", 448, 0);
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
	group_cases();
	priority_cases();
	machine_cases();
	share_cases();
	return (Datum) 0;
}
