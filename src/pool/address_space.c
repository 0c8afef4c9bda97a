/*
 * address_space.c
 *	  What the pool may keep where mapped memory is scarce even when unused.
 *
 * Under RLIMIT_AS or RLIMIT_DATA, what the pool keeps is not available to the
 * process's own calls of malloc() and mmap().  So their wrappers call
 * aa_pool_make_room() before any sizeable request, and the pool shrinks first.
 * The pool keeps no more than is still free beyond a reserve, which is for the
 * mappings that no wrapper sees.
 *
 * Under strict overcommit every other process lacks that memory too: another
 * backend, the postmaster's fork(), or another program.  So all pools together
 * keep only a part of what is free below CommitLimit.  When they have twice
 * that part, any process that notices asks for them back.  The monitor checks
 * this on behalf of programs that do not run our code.  A process whose request
 * needs the pools' memory waits for it.
 *
 * Under a cap, the pool keeps nothing if it could not be made to shrink in
 * time.  That is so without the wrappers, once a library has started a thread,
 * and under strict overcommit without the monitor or a slot.  A process that is
 * busy in a library gives its pool back only when the library returns.
 */
#include "postgres.h"

#include <sys/resource.h>

#include "miscadmin.h"
#include "tcop/tcopprot.h"
#include "utils/timestamp.h"

#include "account/kernel.h"
#include "account/machine.h"
#include "limit/cluster.h"
#include "limit/queue.h"
#include "limit/usage.h"
#include "pool/address_space.h"

/*
 * This much is left free for a fork(), and for the requests that are made
 * between two looks at the address space.
 */
#define RESERVE (32 * AA_MB)

/*
 * Under RLIMIT_AS this much more is left free for shared libraries, which the
 * loader maps without passing our wrappers.  LLVM's take more than half of it.
 */
#define RESERVE_FOR_CODE (256 * AA_MB)

/* All pools together keep at most this fraction of what is free to commit. */
#define COMMIT_DIVISOR 4

/*
 * A request can take this much more than its size before the next look: what
 * the wrappers let pass unseen, or the rounding up to huge pages.
 */
#define SLACK (AA_MOST_BUDGET + AA_TRIFLE)

/*
 * A process waits at most this long for other processes' pools.  If that was in
 * vain, it does not wait again for AA_PAUSED_AFTER_MS.
 */
#define MOST_WAIT_US 2000000

static struct
{
	bool has_wrappers;
	volatile bool has_threads;
	TimestampTz gave_up_at;
} state;

static int64
limit_on(int resource)
{
	struct rlimit limit;

	return getrlimit(resource, &limit) == 0 &&
				   limit.rlim_cur < (rlim_t) AA_UNLIMITED ?
			   (int64) limit.rlim_cur :
			   AA_UNLIMITED;
}

/*
 * Is there an RLIMIT_AS or RLIMIT_DATA, or is overcommit strict?  This makes
 * several system calls.
 */
bool
aa_address_space_is_capped(void)
{
	int saved_errno = errno;
	bool capped = limit_on(RLIMIT_AS) != AA_UNLIMITED ||
				  limit_on(RLIMIT_DATA) != AA_UNLIMITED ||
				  aa_overcommit_is_strict();

	errno = saved_errno;
	return capped;
}

/*
 * Call this once the wrappers of malloc() and its kin are installed, and so
 * call aa_pool_make_room().
 */
void
aa_address_space_note_wrappers(void)
{
	state.has_wrappers = true;
}

/*
 * Notes that the process has another thread.  Only the main thread can shrink
 * the pool, so under a cap the pool keeps nothing from then on.  Any thread may
 * call this.
 */
void
aa_address_space_note_thread(void)
{
	state.has_threads = true;
}

/*
 * Returns RESERVE plus the largest size of the stack.  A stack that cannot grow
 * crashes the server, so room is always left for it.
 */
static int64
reserve_with_stack(void)
{
	int64 stack = limit_on(RLIMIT_STACK);

	return RESERVE + (stack != AA_UNLIMITED ? stack : max_stack_depth * AA_KB);
}

/*
 * Returns what RLIMIT_AS and RLIMIT_DATA leave free beyond the reserves, or
 * AA_UNLIMITED if neither is set.
 */
static int64
free_for_process(void)
{
	int64 all = limit_on(RLIMIT_AS);
	int64 data = limit_on(RLIMIT_DATA);
	AaProcessMemory memory;

	if (all == AA_UNLIMITED && data == AA_UNLIMITED)
		return AA_UNLIMITED;
	if (!aa_read_process_memory(MyProcPid, &memory))
		return 0;
	return Min(all - memory.address_space - RESERVE_FOR_CODE,
			   data - memory.mapped) -
		   reserve_with_stack();
}

/*
 * Returns what is free below CommitLimit beyond the reserve, or AA_UNLIMITED
 * unless overcommit is strict.
 */
static int64
free_to_commit(void)
{
	int64 bytes = aa_free_to_commit();

	return bytes != AA_UNLIMITED ? bytes - reserve_with_stack() : AA_UNLIMITED;
}

static int64
pooled_by_others(void)
{
	return aa_read(&aa_totals(AA_NO_GROUP)->all[AA_SUM_POOLED]) -
		   aa_slots.given[AA_SUM_POOLED];
}

/*
 * Returns what this process's pool may keep beside the other pools, when
 * free_bytes are free below CommitLimit.  The result can be negative.
 */
static int64
own_share_of_commit(int64 free_bytes)
{
	if (!aa_has_monitor())
		return 0;
	if (pg_atomic_read_u32(&aa_cluster()->watches_commit) == 0)
		aa_wake_monitor();
	return free_bytes / COMMIT_DIVISOR - pooled_by_others();
}

/*
 * Returns the most that the pool may keep once so many more bytes are mapped.
 * That is AA_UNLIMITED if there is no cap, and can be negative.
 */
int64
aa_address_space_for_pool(int64 request)
{
	int saved_errno = errno;
	int64 own = free_for_process();
	int64 common = free_to_commit();
	int64 most = AA_UNLIMITED;

	if (own != AA_UNLIMITED)
		most = own - request;
	if (common != AA_UNLIMITED)
	{
		int64 share = own_share_of_commit(common - request);

		most = Min(most, share);
	}
	if (most != AA_UNLIMITED && (!state.has_wrappers || state.has_threads))
		most = 0;
	errno = saved_errno;
	return most;
}

/*
 * Asks the other processes to empty their pools, if after this request those
 * would hold more than twice what COMMIT_DIVISOR allows.  Returns what the
 * request leaves free below CommitLimit beyond the reserve, or AA_UNLIMITED
 * without strict overcommit or a slot.  aa_interrupt() explains "resend".
 */
int64
aa_address_space_ask_for_pools(int64 request, bool resend)
{
	int saved_errno = errno;
	int64 left = aa_has_shared_slot() ? free_to_commit() : AA_UNLIMITED;

	if (left != AA_UNLIMITED)
	{
		left -= request;
		if (pooled_by_others() > 2 * left / COMMIT_DIVISOR)
			(void) aa_ask_for_all_pools(resend);
	}
	errno = saved_errno;
	return left;
}

/* Would the next check for interrupts end the statement anyway? */
static bool
is_cancelled(void)
{
	return (QueryCancelPending || ProcDiePending) &&
		   INTERRUPTS_CAN_BE_PROCESSED();
}

/*
 * Asks for the pools like aa_address_space_ask_for_pools().  Then sleeps for as
 * long as the kernel might refuse the request now, but would grant it once
 * those pools are back.
 *
 * This sleeps even under a lock or in a critical section, because a failed
 * request would do more harm there than the wait.
 */
void
aa_address_space_await_pools(int64 request)
{
	int saved_errno = errno;
	int64 waited_us = 0;
	int64 left = aa_address_space_ask_for_pools(request, false);

	if (left >= 0 || aa_slot_is_waiting(aa_slots.mine) ||
		!aa_is_long_ago(state.gave_up_at))
		return;
	while (!is_cancelled())
	{
		int64 lacking = request - aa_free_to_commit();
		bool resend = waited_us / 1000 >= AA_RESEND_AFTER_MS;

		if (lacking <= 0)
			lacking += SLACK;
		if (lacking <= 0 || lacking > aa_ask_for_all_pools(resend))
			break;
		if (waited_us >= MOST_WAIT_US)
		{
			state.gave_up_at = GetCurrentTimestamp();
			break;
		}
		waited_us += aa_queue_sleep(AA_LIMIT_CLUSTER) + 1;
	}
	aa_queue_stop_waiting();
	errno = saved_errno;
}
