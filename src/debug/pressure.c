/*
 * pressure.c
 *	  A test mode that sheds and shrinks wherever that is allowed.
 *
 * Real limits make a test suite shed in only a few places.  With
 * aset_alt.debug_pressure, every allocation asks for a check for interrupts.
 * At that check the session sheds all that it can, and reviews its consumers as
 * if it had very little room.  It also sheds inside each large request, and
 * whenever the limits judge a library's request.  The usual code decides
 * whether a place is safe for shedding, since that is what is under test.
 * Nothing is refused.
 *
 * A statement of a million rows would not end at that rate.  So the distance
 * between two checks doubles each time that the statement has had as many as
 * the setting says.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "miscadmin.h"

#include "account/slots.h"
#include "debug/pressure.h"
#include "limit/limit.h"
#include "relief/bounds.h"
#include "relief/review.h"
#include "server/events.h"
#include "server/interrupt.h"

/* The room that each statement is made to believe it has for its consumers. */
#define BUDGET (512 * AA_KB)

int aa_debug_pressure;

static struct
{
	TimestampTz statement; /* its start */
	int64 checks;		   /* that it has had */
	int64 countdown;	   /* allocations; a check is due below zero */
} state;

static bool
applies(void)
{
	return aa_debug_pressure > 0 && aa_spill && IsNormalProcessingMode() &&
		   (MyBackendType == B_BACKEND || IsParallelWorker());
}

static void
shed_if_allowed(AaRequester requester, MemoryContext context, int64 bytes)
{
	if (aa_limit_may_shed(requester, context, bytes))
		aa_events.shed(aa_account.held, 0);
}

static void
at_library_request(int64 bytes)
{
	if (applies())
		shed_if_allowed(AA_FOR_LIBRARY, CurrentMemoryContext, bytes);
}

/* Call this when the setting changes, and aa_wrappers_update() afterwards. */
void
aa_pressure_switch(int places)
{
	aa_debug_pressure = places;
	aa_events.library_request = places > 0 ? at_library_request : NULL;
	aa_bounds_pretend_room(AA_UNLIMITED);
	state.statement = 0;
}

/* Call this before an allocation.  It does not throw. */
void
aa_pressure_at_allocation(MemoryContext context, Size size)
{
	if (!applies() || context == ErrorContext)
		return;
	if (state.statement != GetCurrentStatementStartTimestamp())
	{
		state.statement = GetCurrentStatementStartTimestamp();
		state.checks = state.countdown = 0;
		aa_bounds_pretend_room(BUDGET);
		aa_limit_sync();
	}
	if (size < (Size) AA_UNLIMITED && aa_waits_in_allocation((int64) size))
		shed_if_allowed(AA_FOR_CONTEXT, context, (int64) size);

	/*
	 * Ask ourselves to shed everything.  If that is not safe at the next check,
	 * it is done at the statement's end.
	 */
	if (--state.countdown < 0)
	{
		pg_atomic_write_u64(&aa_slots.mine->shed_request, aa_account.held);
		aa_interrupt_self();
	}
}

/* Call this from aa_events.interrupt, before any shedding or review. */
void
aa_pressure_at_check(void)
{
	if (!applies() || state.countdown >= 0)
		return;
	state.countdown =
		(INT64CONST(1) << Min(state.checks / aa_debug_pressure, 32)) - 1;
	state.checks++;
	aa_review_soon();
}
