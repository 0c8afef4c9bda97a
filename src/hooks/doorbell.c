/*
 * doorbell.c
 *	  Does what was asked of us at our next check for interrupts.
 *
 * Extensions get no signal reason of their own, so a ringer sends the one
 * behind pg_log_backend_memory_contexts(), which reaches busy, idle and
 * auxiliary processes.  The server then logs a heading, a line for each
 * context starting with TopMemoryContext, and a total.  We do our work when it
 * gets to TopMemoryContext, which does not depend on log_min_messages, and keep
 * the lines out of the log if it was our bell that rang.
 */
#include "postgres.h"

#include "allocator/admit.h"
#include "allocator/tables.h"
#include "hooks/hooks.h"
#include "hooks/mailbox.h"
#include "ledger/shared.h"

static emit_log_hook_type next_emit_log;
static bool muted;

static bool
move_bell(AaBell from, AaBell to)
{
	uint32 expected = from;

	return pg_atomic_compare_exchange_u32(&aa_my_slot->bell, &expected, to);
}

static bool
is_from(const ErrorData *line, const char *function)
{
	return line->elevel == LOG_SERVER_ONLY && line->funcname != NULL &&
		   strncmp(line->funcname, function, strlen(function)) == 0;
}

static void
emit_log(ErrorData *line)
{
	if (is_from(line, "ProcessLogMemoryContextInterrupt"))
		muted = move_bell(AA_BELL_RUNG, AA_BELL_ANSWERING);
	else if (!is_from(line, "MemoryContextStats"))
	{
		/* An error has cut the listing short. */
		if (muted && line->elevel >= ERROR)
			(void) move_bell(AA_BELL_ANSWERING, AA_BELL_QUIET);
		if (next_emit_log != NULL)
			next_emit_log(line);
		return;
	}

	if (!muted)
	{
		if (next_emit_log != NULL)
			next_emit_log(line);
		return;
	}
	line->output_to_server = false;
	if (is_from(line, "MemoryContextStatsDetail"))
	{
		muted = false;
		(void) move_bell(AA_BELL_ANSWERING, AA_BELL_QUIET);
	}
}

static void
answer(void)
{
	/* If such lines are not logged at all, emit_log() has seen none. */
	if (!message_level_is_interesting(LOG_SERVER_ONLY))
		(void) move_bell(AA_BELL_RUNG, AA_BELL_QUIET);
	aa_mailbox_answer();

	/* An error ends the listing, and may be caught before it is logged. */
	PG_TRY();
	{
		aa_end_if_over_limit();
	}
	PG_CATCH();
	{
		(void) move_bell(AA_BELL_ANSWERING, AA_BELL_QUIET);
		PG_RE_THROW();
	}
	PG_END_TRY();
}

void
aa_doorbell_init(void)
{
	aa_listeners.log_request = answer;
	next_emit_log = emit_log_hook;
	emit_log_hook = emit_log;
}
