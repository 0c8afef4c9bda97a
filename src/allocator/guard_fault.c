/*
 * guard_fault.c
 *	  Survives an underflow into the header that PostgreSQL 15 trusts.
 *
 * There the eight bytes before a chunk must be its context's address, and
 * pfree() follows it before any method of ours can look.  So in a process that
 * uses guard contexts, a fault in one of those few functions is answered by
 * looking for the chunk and raising an ERROR, as the server does for SIGFPE.
 * They have changed nothing at that point.  Any other fault kills the process
 * as it would without us.
 */
#include "postgres.h"

#include <signal.h>

#include "miscadmin.h"

#include "allocator/callers.h"
#include "allocator/guard.h"

/* Ours, the signal's, and then the one that faulted. */
#define FRAMES_TO_FAULT 6

static bool
faulted_following_owner(void)
{
	static const char *const followers[] = {
		"pfree", "repalloc", "repalloc_huge", "GetMemoryChunkSpace"};
	AaFrame frames[FRAMES_TO_FAULT];
	int count = aa_unwind(frames, lengthof(frames));
	char name[AA_FUNCTION_NAME_SIZE];
	int i = 0;

	while (i < count && aa_is_allocator_code(frames[i].address))
		i++;
	if (i + 1 >= count)
		return false;

	/* This is the address of the instruction itself, not of the next one. */
	aa_name_function((char *) frames[i + 1].address + 1, name);
	for (Size j = 0; j < lengthof(followers); j++)
	{
		if (strcmp(name, followers[j]) == 0)
			return true;
	}
	return false;
}

static void
handle_fault(int signal_number)
{
	/* A fault in here, or after we return, takes its normal course. */
	(void) signal(SIGSEGV, SIG_DFL);
	if (CritSectionCount == 0 && faulted_following_owner())
	{
		PG_TRY();
		{
			aa_guard_raise_lost_owner();
		}
		PG_CATCH();
		{
			aa_guard_catch_faults();
			PG_RE_THROW();
		}
		PG_END_TRY();
	}
	(void) raise(SIGSEGV);
}

void
aa_guard_catch_faults(void)
{
	struct sigaction action;

	if (!AA_SERVER_FOLLOWS_OWNER || sigaction(SIGSEGV, NULL, &action) != 0 ||
		action.sa_handler != SIG_DFL)
		return;
	action.sa_handler = handle_fault;
	action.sa_flags = SA_NODEFER;
	sigemptyset(&action.sa_mask);
	(void) sigaction(SIGSEGV, &action, NULL);
}
