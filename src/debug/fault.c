/*
 * fault.c
 *	  Fails the Nth allocation, for fail_sweep().
 *
 * Like a limit, it leaves alone the places where an ERROR is not safe, and
 * unless asked the server's own requests in delicate contexts.  Their
 * allocations are not counted.
 */
#include "postgres.h"

#include "allocator/admit.h"
#include "allocator/callers.h"
#include "debug/debug.h"
#include "ledger/limits.h"

bool aa_faults_enabled;

static bool armed;
static int64 first_to_fail;
static AaFaultOptions options;
static AaFault fault;

/* NULL disables them. */
void
aa_faults_enable(const AaFaultOptions *how)
{
	aa_faults_enabled = how != NULL;
	if (how != NULL)
		options = *how;
	armed = false;
	aa_taps_update();
}

/* Allocations are numbered from 1; with point 0 they are only counted. */
void
aa_fault_arm(int64 point)
{
	fault = (AaFault){0};
	first_to_fail = point;
	armed = true;
}

AaFault
aa_fault_disarm(void)
{
	armed = false;
	aa_forget_failure();
	return fault;
}

bool
aa_fault_fires(MemoryContext context, Size size)
{
	if (!armed || aa_must_not_fail(context) || !aa_error_is_safe() ||
		aa_error_in_flight())
		return false;
	if (!options.server_state && aa_is_delicate(context) &&
		aa_is_server_code(aa_find_caller()))
		return false;
	if (++fault.allocations != first_to_fail)
		return fault.fired && options.persistent;

	fault.fired = true;
	fault.size = size;
	fault.caller = aa_find_caller();
	aa_copy_name(fault.context, sizeof(fault.context),
				 aa_context_name(context));
	return true;
}

static void
describe_fault(void)
{
	errmsg("out of memory");
	errdetail("aset_alt.fail_sweep() made allocation %lld fail.",
			  (long long) fault.allocations);
}

void *
aa_fault_fail(int flags)
{
	return aa_fail_with(describe_fault, flags);
}
