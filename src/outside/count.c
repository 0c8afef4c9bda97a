/*
 * count.c
 *	  Counts the memory that is in no context.
 *
 * Libraries' chunks are not followed one by one.  Whatever the kernel says that
 * the process has, beyond its contexts, its pool and what it inherited from the
 * postmaster, is outside.  That covers the C library's free lists and the stack
 * as well.  A look at the kernel's figures takes some microseconds, so libc.c
 * takes one only when a budget of requested bytes has been used up.
 *
 * The kernel does not count a page until it is touched, and a library may get
 * much before it touches any.  So requested bytes count as "promised" for as
 * long as the mapped but untouched part of the process stays that much larger.
 * That lets a library be refused in a request, where it can go on.
 *
 * But a library with an allocator of its own reserves far more address space
 * than it will use, and then the untouched part says little.  In a process that
 * has done so, only a request that exceeds the budget is promised.  That
 * promise lasts until as much has been touched or freed, or until the statement
 * ends.  The monitor reads such a process more often than others.
 *
 * segments.c adds the shared memory that the process has made.  Nothing here
 * allocates or throws.
 */
#include "postgres.h"

#include <unistd.h>

#include "miscadmin.h"

#include "account/kernel.h"
#include "account/publish.h"
#include "outside/count.h"
#include "outside/segments.h"

/*
 * Pages of the pool are subtracted from the kernel's figure although they may
 * be untouched, which hides as much outside memory from a look.  When they are
 * touched or unmapped, the process seems to grow.  Up to this much of such
 * growth is not held against a statement.
 */
#define MOST_HIDDEN (2 * AA_MB)

AaOutside aa_outside;

/* Address space that libraries have been given without its being counted. */
static volatile int64 reserved;

/* Returns the part of a process's resident private memory that is outside. */
static int64
private_outside(AaSlot *slot, int64 resident, int64 contexts, int64 pooled)
{
	return Max(resident - aa_read(&slot->inherited) - contexts - pooled, 0);
}

/*
 * Returns all that this process has outside contexts, shared memory included.
 */
static int64
own_outside(const AaProcessMemory *memory, int64 promised)
{
	return private_outside(aa_slots.mine, memory->resident,
						   aa_account.held - aa_account.outside,
						   aa_account.pooled) +
		   promised + aa_read(&aa_slots.mine->shared) +
		   aa_library_shmem(aa_slots.mine, MyProcPid);
}

/*
 * Takes the growth that a look has found and that no request explains.  Returns
 * how much of it is not to be held against the statement.  At the statement's
 * first look that is all of it, since earlier statements may have left it.  At
 * its later looks together it is at most MOST_HIDDEN.
 */
static int64
old_part(int64 unexplained, bool is_first)
{
	int64 bytes = Max(unexplained, 0);

	if (is_first)
	{
		aa_outside.may_be_hidden = MOST_HIDDEN;
		return bytes;
	}
	bytes = Min(bytes, aa_outside.may_be_hidden);
	aa_outside.may_be_hidden -= bytes;
	return bytes;
}

/*
 * Brings state->promised up to date.  It follows the untouched part of the
 * process, but rises by no more than the bytes requested since the last look.
 * In a process that has reserved memory it never rises here, and falls by as
 * much as has been touched.
 */
static void
follow_promises(AaOutside *state, const AaProcessMemory *memory,
				int64 requested)
{
	int64 untouched = memory->mapped - memory->resident;
	int64 touched = private_outside(aa_slots.mine, memory->resident,
									aa_account.held - aa_account.outside,
									aa_account.pooled);
	int64 most_added = aa_outside_has_reserved() ?
						   Min(state->touched - touched, 0) :
						   requested;

	if (state->untouched != 0)
		state->promised += Min(untouched - state->untouched, most_added);
	state->promised = Max(Min(state->promised, untouched), 0);
	state->untouched = untouched;
	state->touched = touched;
}

static void
look(bool is_first)
{
	AaOutside *state = &aa_outside;
	int64 requested = Max(state->budget_given - state->budget, 0);
	AaProcessMemory memory;
	int64 bytes;

	if (!aa_count_all)
	{
		state->promised = 0;
		aa_account_set_outside(0, 0);
		aa_slot_publish_unseen(aa_slots.mine, 0);
		return;
	}
	if (!aa_slots.are_final || !aa_read_process_memory(MyProcPid, &memory))
		return;

	follow_promises(state, &memory, requested);
	state->budget_given = state->budget;
	state->asked_by_threads = 0;
	state->alerted_at = 0;

	bytes = own_outside(&memory, state->promised);
	aa_account_set_outside(
		bytes, old_part(bytes - aa_account.outside - requested, is_first));
	aa_slot_publish_unseen(aa_slots.mine, 0);
	state->contexts_at_look = aa_account.held - aa_account.outside;
	state->looked_in_statement = true;
}

/*
 * Corrects the account from the kernel's figures.  The caller must call
 * aa_limit_sync() afterwards.
 *
 * A process that has reserved memory can grow by any amount before its
 * statement's first look, so there even that look's findings are held against
 * the statement.
 */
void
aa_outside_look(void)
{
	look(!aa_outside.looked_in_statement && !aa_outside_has_reserved());
}

/*
 * Like aa_outside_look(), for the end of a statement.  In a process that has
 * reserved memory, the promises end here.
 */
void
aa_outside_look_at_end(void)
{
	if (aa_outside_has_reserved())
		aa_outside.promised = 0;
	aa_outside_look();
}

/*
 * Like aa_outside_look(), for a moment when nothing that the look finds is the
 * present statement's doing.
 */
void
aa_outside_look_back(void)
{
	aa_outside_note_reserved(0);
	look(true);
}

/*
 * Records that a library has got so many bytes of address space that it can
 * fill without asking.  Once those add up to AA_MOST_BUDGET, which is as much
 * as may go uncounted between two looks, the slot is marked for the monitor for
 * the rest of the process's life.
 *
 * Any thread may call this.  If threads lose an update, the monitor finds out
 * by itself.
 */
void
aa_outside_note_reserved(int64 bytes)
{
	if (bytes > 0)
		aa_outside_note_stale();
	reserved = Min(reserved + bytes, AA_UNLIMITED);
	if (reserved < AA_MOST_BUDGET || aa_outside_has_reserved() ||
		!aa_has_monitor() || getpid() != MyProcPid)
		return;
	pg_atomic_write_u32(&aa_slots.mine->has_reserved, true);
	aa_wake_monitor();
}

/* Call this when aa_count_all has changed, and aa_limit_sync() afterwards. */
void
aa_outside_restart(void)
{
	aa_outside = (AaOutside){0};
	aa_outside_look_back();
}

/* Counts a request that is about to be made, until the next look. */
void
aa_outside_promise(int64 bytes, bool is_shared)
{
	if (!is_shared)
	{
		aa_outside.promised += bytes;
		aa_outside.untouched += bytes;
	}
	aa_account_set_outside(aa_account.outside + bytes, 0);
}

/*
 * Sets how much may be requested before the next look, and keeps the sum of
 * what has been requested since the last.
 */
void
aa_outside_set_budget(int64 bytes)
{
	aa_outside.budget_given += bytes - aa_outside.budget;
	aa_outside.budget = bytes;
}

/*
 * Returns what a look would add to the account, which may be negative.  Leaves
 * the account as it is, so any thread may call this.
 */
int64
aa_outside_uncounted(void)
{
	AaOutside copy = aa_outside;
	AaProcessMemory memory;

	if (!aa_read_process_memory(MyProcPid, &memory))
		return 0;

	/* What was promised and has been touched since must not count twice. */
	follow_promises(&copy, &memory, 0);
	return own_outside(&memory, copy.promised) - aa_account.outside;
}

/* Returns what a process has outside contexts just now, counted or not. */
int64
aa_outside_of(AaSlot *slot)
{
	int pid = slot == aa_slots.mine ? MyProcPid :
									  (int) pg_atomic_read_u32(&slot->pid);
	int64 contexts = aa_read(&slot->held) - aa_read(&slot->outside);
	int64 pooled =
		slot == aa_slots.mine ? aa_account.pooled : aa_read(&slot->pooled);
	AaProcessMemory memory = {0};

	(void) aa_read_process_memory(pid, &memory);
	return private_outside(slot, memory.resident, contexts, pooled) +
		   aa_read(&slot->shared) + aa_library_shmem(slot, pid);
}
