/*
 * segv.c
 *	  Survives an underflow into the header that PostgreSQL 15 trusts.
 *
 * On 15 the eight bytes before a chunk must be its context's address, and
 * pfree() follows that pointer before any method of ours can check it.  So a
 * process that uses guard contexts handles SIGSEGV.  If the fault is in one of
 * the server's few functions that follow the pointer, the handler looks for the
 * damaged chunk and raises an ERROR, as the server does for SIGFPE.  Those
 * functions have changed nothing at that point.  Any other fault kills the
 * process as it would without us.
 *
 * This is the only signal handler that walks the blocks and chunks of contexts.
 * That is safe because the signal comes from the faulting instruction itself,
 * before the allocator has been entered.
 */
#include "postgres.h"

#include <signal.h>

#include "miscadmin.h"

#include "alloc/table.h"
#include "guard/segv.h"
#include "guard/zones.h"
#include "server/callers.h"
#include "server/contexts.h"

/* If a live chunk's header has lost its owner, repair it and raise an error. */
static void
raise_lost_owner(void)
{
	aa_foreach_context(context, TopMemoryContext)
	{
		AaSet *set = aa_set_of(context);
		AaBlockWalk walk = {0};

		while (set != NULL && set->table == AA_TABLE_GUARD &&
			   aa_next_block(set, &walk))
		{
			for (AaChunk *carrier = aa_next_chunk(&walk.info, NULL);
				 carrier != NULL; carrier = aa_next_chunk(&walk.info, carrier))
			{
				if (aa_chunk_is_data(carrier) && !aa_chunk_is_free(carrier) &&
					aa_chunk_owner(&aa_guard_in(carrier)->header) != context)
					aa_guard_report_damage(aa_guard_in(carrier),
										   aa_context_name(context), true,
										   aa_guard_raise, NULL);
			}
		}
	}
}

static void
handle_segv(int signal_number)
{
	/* A fault in here, or after we return, takes its normal course. */
	(void) signal(SIGSEGV, SIG_DFL);
	if (CritSectionCount == 0 && aa_faulted_following_owner())
	{
		PG_TRY();
		{
			raise_lost_owner();
		}
		PG_CATCH();
		{
			aa_guard_catch_segv();
			PG_RE_THROW();
		}
		PG_END_TRY();
	}
	(void) raise(SIGSEGV);
}

/* Installs the handler, where one is needed and no other is installed. */
void
aa_guard_catch_segv(void)
{
	struct sigaction action;

	if (!AA_SERVER_FOLLOWS_OWNER || sigaction(SIGSEGV, NULL, &action) != 0 ||
		action.sa_handler != SIG_DFL)
		return;
	action.sa_handler = handle_segv;
	action.sa_flags = SA_NODEFER;
	sigemptyset(&action.sa_mask);
	(void) sigaction(SIGSEGV, &action, NULL);
}
