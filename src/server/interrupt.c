/*
 * interrupt.c
 *	  Borrows the interrupt behind pg_log_backend_memory_contexts().
 *
 * An extension cannot add to what CHECK_FOR_INTERRUPTS() does.  But that one
 * interrupt reaches busy, idle and auxiliary processes alike, and makes them
 * call a method that we can replace.  The server logs a heading, then a line
 * for each context beginning with TopMemoryContext, then a total.  Our work is
 * done in TopMemoryContext's "stats" method, which runs whatever
 * log_min_messages says.  If the interrupt was ours, an emit_log_hook keeps the
 * heading and the total out of the log, and the server visits no other context.
 * So the listing costs the same for any tree, and needs little stack.
 *
 * To keep the server from descending, TopMemoryContext's children are swapped
 * for a single stand-in as its "stats" method returns.  The server's next step
 * is to call the stand-in's method, which puts them back.  No other code runs
 * in between, so nothing else can see the tree in that state.
 *
 * The server drops a request that arrives during a listing.  So a sender
 * repeats aa_interrupt() until it sees the effect, and the target's state says
 * whether a signal is worth sending:
 *
 *	NONE -> SENT		by a sender
 *	SENT -> LISTING		by the target, at the heading
 *	LISTING -> NONE		by the target, at the total or at an error
 */
#include "postgres.h"

#include "server/compat.h"

#include "miscadmin.h"
#include "storage/latch.h"

#include "server/contexts.h"
#include "server/events.h"
#include "server/interrupt.h"

/*
 * Before 17 the server lists a tree by recursion, without a check of the stack.
 * This is a generous size for the frame of one level.
 */
#define SERVER_LISTS_ANY_DEPTH (PG_VERSION_NUM >= 170000)
#define STACK_BYTES_PER_LEVEL 256

typedef enum TargetState
{
	NONE,
	SENT,
	LISTING
} TargetState;

static struct
{
	AaInterruptTarget *target; /* NULL if other processes cannot reach us */
	volatile sig_atomic_t sent_by_self;
	volatile sig_atomic_t is_handling;
	bool hiding;  /* is the present listing kept out of the log? */
	int listings; /* begun and not seen to end, whoever asked for them */
	bool probe_reached;
	emit_log_hook_type next_emit_log;

	/* TopMemoryContext's first child, while the stand-in has its place. */
	MemoryContext first_child;
} self;

static bool
change_state(TargetState from, TargetState to)
{
	uint32 expected = from;

	return self.target != NULL &&
		   pg_atomic_compare_exchange_u32(&self.target->state, &expected, to);
}

/* Returns whether the interrupt that is being served was sent by aset_alt. */
static bool
take_request(TargetState next)
{
	bool ours = change_state(SENT, next) || self.sent_by_self;

	self.sent_by_self = false;
	return ours;
}

static void
end_listing(void)
{
	self.hiding = false;
	(void) change_state(LISTING, NONE);
}

static bool
is_logged_by(const ErrorData *line, const char *function_prefix)
{
	return line->elevel == LOG_SERVER_ONLY && line->funcname != NULL &&
		   strncmp(line->funcname, function_prefix, strlen(function_prefix)) ==
			   0;
}

static void
emit_log(ErrorData *line)
{
	bool is_heading = is_logged_by(line, "ProcessLogMemoryContextInterrupt");
	bool is_total = is_logged_by(line, "MemoryContextStatsDetail");

	self.listings = Max(self.listings + is_heading - is_total, 0);
	if (is_heading)
		self.hiding = take_request(LISTING);

	if (self.hiding && (is_heading || is_logged_by(line, "MemoryContextStats")))
	{
		line->output_to_server = false;
		if (is_total)
			end_listing();
		return;
	}

	if (self.hiding && line->elevel >= ERROR)
		end_listing();
	if (self.next_emit_log != NULL)
		self.next_emit_log(line);
}

/*
 * Installs the emit_log_hook, unless that has been done.  Hooks that are
 * installed later still see our listings, so call this as late as possible.
 */
void
aa_interrupt_hide_listings(void)
{
	static bool installed;

	if (installed)
		return;
	installed = true;
	self.next_emit_log = emit_log_hook;
	emit_log_hook = emit_log;
}

/* Makes this process reachable through a target, or with NULL unreachable. */
void
aa_interrupt_attach(AaInterruptTarget *target)
{
	if (target != NULL)
		pg_atomic_init_u32(&target->state, NONE);
	self.target = target;
}

/*
 * Interrupts another process, unless it is still dealing with the last request.
 * An error can leave a target in that state for good, so pass "resend" after a
 * long wait.  Does not allocate or throw.
 */
void
aa_interrupt(AaInterruptTarget *target, pid_t pid, bool resend)
{
	uint32 expected = resend ? pg_atomic_read_u32(&target->state) : NONE;

	if (pg_atomic_compare_exchange_u32(&target->state, &expected, SENT) &&
		(pid == 0 || aa_send_proc_signal(pid, PROCSIG_LOG_MEMORY_CONTEXT) < 0))
		pg_atomic_write_u32(&target->state, NONE);
}

/*
 * Makes this process call aa_events.interrupt at its next check.  It only sets
 * flags and the latch, so it is safe inside the allocator and in a signal
 * handler.  The request can be lost, so the caller must repeat it while its
 * reason lasts.
 *
 * Each line of a listing allocates in ErrorContext and then checks for
 * interrupts.  Older minor releases, such as 15.15, start another listing there
 * if one is pending.  A request from there, or from the listener, could so
 * recurse without end, and is ignored.
 */
void
aa_interrupt_self(void)
{
	if (CurrentMemoryContext == ErrorContext || self.is_handling)
		return;
	self.sent_by_self = true;
	HandleLogMemoryContextInterrupt();
	SetLatch(MyLatch);
}

/*
 * Checks for interrupts on behalf of a listener that stays long.  A pending
 * request for a listing is kept for later, since the server would drop it or
 * nest a second listing.
 */
void
aa_serve_other_interrupts(void)
{
	bool was_pending = LogMemoryContextPending;

	LogMemoryContextPending = false;
	CHECK_FOR_INTERRUPTS();
	if (was_pending)
		HandleLogMemoryContextInterrupt();
}

/*
 * Is the listener running inside the listing of an earlier interrupt?  Then it
 * must delete no context, since that listing is halfway through the tree.
 */
bool
aa_interrupt_is_nested(void)
{
	return self.listings > 1;
}

/*
 * Resets the count of listings, which one that met an error leaves too high.
 * Call this where no listing can be in progress.
 */
void
aa_interrupt_forget_listings(void)
{
	self.listings = 0;
}

/* Calls the listener, which may raise an error. */
static void
call_listener(void)
{
	bool was_handling = self.is_handling;

	/* emit_log() does not see an error that is caught. */
	PG_TRY();
	{
		self.is_handling = true;
		if (aa_events.interrupt != NULL)
			aa_events.interrupt();
	}
	PG_CATCH();
	{
		self.is_handling = was_handling;
		self.listings = 0;
		end_listing();
		PG_RE_THROW();
	}
	PG_END_TRY();
	self.is_handling = was_handling;
}

/* The stand-in's "stats" method in a listing that no one will read. */
static void
restore_children(MemoryContext context, MemoryStatsPrintFunc print, void *arg,
				 MemoryContextCounters *totals, bool to_stderr)
{
	Assert(TopMemoryContext->firstchild == context);
	TopMemoryContext->firstchild = self.first_child;
	self.first_child = NULL;
}

/* The stand-in's "stats" method in a listing that would overflow the stack. */
static void
restore_and_sum_children(MemoryContext context, MemoryStatsPrintFunc print,
						 void *arg, MemoryContextCounters *totals,
						 bool to_stderr)
{
	restore_children(context, print, arg, totals, to_stderr);
	aa_foreach_context(below, TopMemoryContext)
	{
		if (below != TopMemoryContext)
			below->methods->stats(below, NULL, NULL, totals, false);
	}
	if (print != NULL)
		print(context, arg, "nested too deeply to be listed", to_stderr);
}

/*
 * Swaps TopMemoryContext's children for the stand-in.  With "sum_them", the
 * stand-in adds their sizes to the total.  Call this last in TopMemoryContext's
 * "stats" method, during a listing.
 */
static void
replace_children(bool sum_them)
{
	static MemoryContextMethods methods;
	static MemoryContextData stand_in = {.type = T_AllocSetContext,
										 .methods = &methods,
										 .name = "other contexts"};

	Assert(self.first_child == NULL);
	methods.stats = sum_them ? restore_and_sum_children : restore_children;
	stand_in.parent = TopMemoryContext;
	self.first_child = TopMemoryContext->firstchild;
	TopMemoryContext->firstchild = &stand_in;
}

/*
 * Tells from the arguments of TopMemoryContext's "stats" method why the server
 * has called it.
 */
AaStatsReason
aa_stats_reason(MemoryStatsPrintFunc print, bool to_stderr)
{
	if (print == NULL)
		return AA_STATS_FOR_TOTALS;
	return to_stderr ? AA_STATS_FOR_OUT_OF_MEMORY : AA_STATS_FOR_INTERRUPT;
}

/*
 * Serves the interrupt, and may raise an error.  Returns true if the listing
 * has been cut short; then the "stats" method must return at once.
 */
bool
aa_interrupt_handle(void)
{
	/* If such lines are not logged at all, emit_log() sees none. */
	bool is_logged = message_level_is_interesting(LOG_SERVER_ONLY);
	bool is_read = is_logged && !self.hiding;

	if (!is_logged)
		(void) take_request(NONE);
	call_listener();
	if (!is_read)
		replace_children(false);
	return !is_read;
}

/*
 * Keeps the server from listing a tree that is too deep for its stack.  Call
 * this last in TopMemoryContext's "stats" method if the server will go on to
 * list the tree.  That listing can be our doing too: a signal of ours that
 * arrives late looks like a user's request.
 */
void
aa_protect_listing(void)
{
	if (!SERVER_LISTS_ANY_DEPTH &&
		aa_subtree_height(TopMemoryContext) >
			max_stack_depth * AA_KB / STACK_BYTES_PER_LEVEL)
		replace_children(true);
}

static void
probe_stats(MemoryContext context, MemoryStatsPrintFunc print, void *arg,
			MemoryContextCounters *totals, bool to_stderr)
{
	self.probe_reached |=
		aa_stats_reason(print, to_stderr) == AA_STATS_FOR_INTERRUPT;
	replace_children(false);
}

static void
log_nothing(ErrorData *line)
{
	line->output_to_server = false;
}

/*
 * Checks that the server's interrupt leads to TopMemoryContext's "stats"
 * method, and from there to the stand-in's.  Returns NULL, or what is wrong.
 */
const char *
aa_interrupt_prove(void)
{
	const MemoryContextMethods *methods = TopMemoryContext->methods;
	MemoryContextMethods probe = *methods;
	emit_log_hook_type hook = emit_log_hook;
	bool was_pending = LogMemoryContextPending;

	probe.stats = probe_stats;
	HOLD_INTERRUPTS();
	PG_TRY();
	{
		TopMemoryContext->methods = &probe;
		emit_log_hook = log_nothing;
		ProcessLogMemoryContextInterrupt();
	}
	PG_FINALLY();
	{
		TopMemoryContext->methods = methods;
		emit_log_hook = hook;
		if (self.first_child != NULL)
		{
			TopMemoryContext->firstchild = self.first_child;
			self.probe_reached = false;
		}
	}
	PG_END_TRY();
	RESUME_INTERRUPTS();

	if (was_pending)
		HandleLogMemoryContextInterrupt();
	return self.probe_reached ?
			   NULL :
			   "the server does not log its contexts as expected";
}
