/*
 * fault.c
 *	  Fails the Nth allocation, for fail_sweep().
 *
 * No allocation is made to fail where an ERROR is not safe.  The server has
 * known bugs where its own code allocates in a context that lasts for the
 * transaction or the session, so those requests are spared too, unless the
 * option server_state is set.  Allocations that are spared get no number.
 */
#include "postgres.h"

#include "debug/fault.h"
#include "limit/failure.h"
#include "server/contexts.h"
#include "server/state.h"
#include "server/unwinder.h"

static struct
{
	bool on;
	AaFaultOptions options;
	bool armed;
	int64 first_to_fail;
	AaFault fault;
} state;

bool
aa_faults_are_on(void)
{
	return state.on;
}

/*
 * Switches fault injection on with these options, or off if "how" is NULL.
 * Call aa_wrappers_update() afterwards.
 */
void
aa_faults_switch(const AaFaultOptions *how)
{
	state.on = how != NULL;
	if (how != NULL)
		state.options = *how;
	state.armed = false;
}

/*
 * Starts to number allocations from 1, and makes the one with number "point"
 * fail.  If point is 0, allocations are only counted.
 */
void
aa_fault_arm(int64 point)
{
	Assert(state.on);
	state.fault = (AaFault){0};
	state.first_to_fail = point;
	state.armed = true;
}

AaFault
aa_fault_disarm(void)
{
	state.armed = false;
	aa_forget_failure();
	return state.fault;
}

/*
 * Counts an allocation, and returns whether it is to fail.  If so, the caller
 * must return the result of aa_fault_fail().
 */
bool
aa_fault_fires(MemoryContext context, Size size)
{
	if (!state.armed || aa_context_must_not_fail(context) ||
		!aa_error_is_safe())
		return false;
	if (!state.options.server_state &&
		aa_context_lifetime(context) != AA_LIFETIME_WORK &&
		aa_is_server_code(aa_find_caller()))
		return false;
	if (++state.fault.allocations != state.first_to_fail)
		return state.fault.fired && state.options.persistent;

	state.fault.fired = true;
	state.fault.size = size;
	state.fault.caller = aa_find_caller();
	aa_copy_name(state.fault.context, sizeof(state.fault.context),
				 aa_context_name(context));
	return true;
}

static void
describe_fault(void)
{
	errmsg("out of memory");
	errdetail("aset_alt.fail_sweep() made allocation %lld fail.",
			  (long long) state.fault.allocations);
}

void *
aa_fault_fail(int flags)
{
	return aa_fail_with(describe_fault, flags);
}
