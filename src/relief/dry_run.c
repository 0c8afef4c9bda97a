/*
 * dry_run.c
 *	  Finds the statements that would be refused if the limits were enforced.
 *
 * In a dry run no limit is in force.  As a statement grows, this file compares
 * it with the limits that would be in force, and marks its slot if it passes
 * one.  The mark is logged and counted once, when the statement ends, and has
 * no other effect.  Only a process that the limits would refuse is judged, so
 * services are not.
 *
 * Without aset_alt.spill, a statement needs all that it holds.  At a shared
 * limit the mark goes to the statement that would be ended, whose memory is
 * taken to be free from then on.
 *
 * With aset_alt.spill, a statement needs only what cannot go to disk or be
 * shed, and it could wait for other statements to end.  So it is marked only if
 * it would not fit even alone, or would be ended for one of a higher priority.
 * Finding its sorts and hash tables is safe only at a check for interrupts, so
 * it is judged there; this file calls that a look.  The verdict is an estimate,
 * because looks are a step apart, and because a limit could also have brought
 * another plan.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "utils/portal.h"

#include "limit/usage.h"
#include "limit/victims.h"
#include "relief/bounds.h"
#include "relief/consumers.h"
#include "relief/dry_run.h"
#include "server/contexts.h"
#include "server/plan_memory.h"

/* Sizes are in bytes. */
static struct
{
	bool look_is_due;

	/* Would an earlier statement's refusal have aborted this transaction? */
	bool would_be_aborted;

	/*
	 * Is the backend perhaps past backend_limit because of a marked statement?
	 */
	bool holds_too_much;

	int64 peak;			 /* most held in this statement since the last look */
	int64 at_look;		 /* least held at or since the last look */
	int64 spillable;	 /* find_spillable() at this statement's last look */
	int64 old_spillable; /* the part of that left by earlier statements */
} state;

/*
 * With spill, a process is looked at whenever it has grown by this much, which
 * is a twentieth of the tightest limit.  That is as far as a shared limit may
 * be passed anyway, so closer looks would add little.
 */
static int64
step_of(const AaUsage *usage)
{
	return aa_tightest(usage->limit) / AA_EXCESS_DIVISOR;
}

/*
 * Returns a mark, which has the statement's number in its upper half and the
 * limit plus one in its lower half.  So a mark that another process writes too
 * late for its statement is ignored.
 */
static uint64
mark_for(AaSlot *slot, AaLimit limit)
{
	return (uint64) pg_atomic_read_u32(&slot->statement_number) << 32 |
		   (limit + 1);
}

static bool
is_marked(AaSlot *slot)
{
	uint64 mark = pg_atomic_read_u64(&slot->would_refuse);

	return mark != 0 &&
		   mark >> 32 == pg_atomic_read_u32(&slot->statement_number);
}

static void
mark(AaSlot *slot, const AaUsage *usage, AaLimit limit)
{
	pg_atomic_write_u64(&slot->passed_limit, usage->limit[limit]);
	pg_write_barrier();
	pg_atomic_write_u64(&slot->would_refuse, mark_for(slot, limit));
}

/*
 * Marks the statement if it passes statement_limit or backend_limit, and
 * returns whether it has.
 *
 * A marked statement may have left the backend past backend_limit, which an
 * enforced limit would have prevented.  Later statements are then judged as if
 * they began at the limit.
 */
static bool
judge_own_limits(AaUsage usage)
{
	int64 unreal =
		Max(usage.backend_at_start - usage.limit[AA_LIMIT_BACKEND], 0);

	state.holds_too_much = state.holds_too_much && unreal > 0;
	if (state.holds_too_much)
	{
		usage.held[AA_LIMIT_BACKEND] -= unreal;
		usage.backend_at_start -= unreal;
	}
	if (aa_room(&usage) >= 0)
		return false;
	mark(aa_slots.leader, &usage,
		 usage.held[AA_LIMIT_STATEMENT] > usage.limit[AA_LIMIT_STATEMENT] ?
			 AA_LIMIT_STATEMENT :
			 AA_LIMIT_BACKEND);
	return true;
}

/*
 * Judges a shared limit without spill.  If it is passed, this marks the largest
 * statement of the lowest priority, unless that one's limits are enforced.
 * Small statements, and those of a higher priority than ours, are never marked.
 */
static void
judge_crowd(const AaUsage *usage, AaLimit which)
{
	int64 room = aa_shared_room(usage, which);
	AaSlot *victim = NULL;
	int64 most = 0;

	for (int i = 0; room < 0 && i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);
		int64 bytes = aa_endable_bytes(slot);

		if (!aa_slot_is_in(slot, aa_group_under(usage, which)) ||
			pg_atomic_read_u32(&slot->is_client) == 0)
			continue;
		if (is_marked(slot))
			room += aa_slot_statement_bytes(slot);
		else if (bytes > aa_crowd(usage, which)->small &&
				 aa_slot_priority(slot) <= usage->priority &&
				 (victim == NULL ||
				  aa_slot_priority(slot) < aa_slot_priority(victim) ||
				  (aa_slot_priority(slot) == aa_slot_priority(victim) &&
				   bytes > most)))
		{
			victim = slot;
			most = bytes;
		}
	}
	if (room < 0 && victim != NULL && aa_slot_is_dry(victim))
		mark(victim, usage, which);
}

/*
 * Judges a shared limit with spill, for a statement that cannot do with less
 * than "needed" bytes.  It is marked if it is not small, and would not fit even
 * with all other statements ended and all caches shed.  If it fits alone, but
 * passes the limit by more than a twentieth beside what lower priorities need,
 * the largest of those is marked.
 */
static void
judge_alone(const AaUsage *usage, AaLimit which, int64 needed)
{
	const AaCrowd *crowd = aa_crowd(usage, which);
	int64 room = aa_shared_room(usage, which) + crowd->others_kept +
				 crowd->others_growth + usage->held[AA_LIMIT_STATEMENT];
	int64 earlier = usage->gathered - usage->held[AA_LIMIT_STATEMENT];
	int64 lower = 0;
	AaSlot *victim = NULL;

	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);
		int64 bytes = aa_read(&slot->needed);

		if (!aa_slot_is_in(slot, aa_group_under(usage, which)))
			continue;

		/* Another process may have added caches since its last look. */
		if (slot == aa_slots.mine)
			room += aa_read(&slot->dispensable);
		else
			room += Min(aa_read(&slot->sheddable),
						aa_read(&slot->dispensable) + step_of(usage));
		if (aa_slot_priority(slot) >= usage->priority ||
			bytes <= crowd->small || is_marked(aa_slot_leader(slot)))
			continue;
		lower += bytes;
		if (victim == NULL || bytes > aa_read(&victim->needed))
			victim = slot;
	}

	if (needed + Max(earlier, 0) <= crowd->small)
		return;
	if (needed > room)
		mark(aa_slots.leader, usage, which);
	else if (victim != NULL &&
			 needed + lower > room + usage->limit[which] / AA_EXCESS_DIVISOR &&
			 aa_slot_is_dry(victim))
		mark(aa_slot_leader(victim), usage, which);
}

/*
 * Publishes what this process needs.  Returns the sum for all of the
 * statement's processes, as of their last looks.
 */
static int64
publish_need(int64 own)
{
	int64 total = own;

	pg_atomic_write_u64(&aa_slots.mine->needed, own);
	for (int i = 0;
		 aa_read(&aa_slots.leader->worker_growth) > 0 && i < aa_slot_count();
		 i++)
	{
		AaSlot *slot = aa_slot(i);

		if (slot != aa_slots.mine && aa_slot_is_in(slot, AA_NO_GROUP) &&
			aa_slot_leader(slot) == aa_slots.leader)
			total += aa_read(&slot->needed);
	}
	return total;
}

/*
 * Publishes and returns what the process could give up under a limit: its
 * caches, and what earlier statements have left that can go to disk.
 */
static int64
publish_dispensable(void)
{
	int64 bytes = aa_cache_bytes() + state.old_spillable;

	pg_atomic_write_u64(&aa_slots.mine->dispensable, bytes);
	return bytes;
}

static void
judge_with_spill(const AaUsage *usage, int64 spillable)
{
	int64 own = Max(state.peak - usage->backend_at_start -
						(spillable - state.old_spillable),
					0);
	int64 needed = publish_need(own);
	AaUsage least = *usage;

	least.backend_at_start -= publish_dispensable();
	least.held[AA_LIMIT_STATEMENT] = needed;
	least.held[AA_LIMIT_BACKEND] = least.backend_at_start + own;
	if (judge_own_limits(least))
		return;
	aa_foreach_shared(which, usage->limit)
		judge_alone(usage, which, needed);
}

/*
 * Fills in *usage as if the limits were enforced.  Returns false if there is
 * nothing to judge.
 */
static bool
find_usage(AaUsage *usage)
{
	if (!aa_slots.is_dry || is_marked(aa_slots.leader) ||
		aa_tightest(aa_limits_if_enforced()) == AA_UNLIMITED)
		return false;
	aa_usage_if_enforced(usage);
	return usage->process == AA_PROCESS_LIMITED;
}

/* The listener for aa_events.dry_growth. */
void
aa_dry_run_follow_growth(void)
{
	AaUsage usage;

	if (!find_usage(&usage))
		return;
	if (!usage.spills)
	{
		if (judge_own_limits(usage))
			return;
		aa_foreach_shared(which, usage.limit)
			judge_crowd(&usage, which);
		return;
	}

	state.peak = Max(state.peak, aa_account.held);
	state.at_look = Min(state.at_look, aa_account.held);
	if (aa_account.held - state.at_look > step_of(&usage))
	{
		state.look_is_due = true;
		aa_interrupt_self();
	}
}

/*
 * Returns what this process holds that a limit would have sent to disk, or
 * would have kept it from taking.  Under a limit the planner would sort groups
 * that collect rows, and then hold one at a time.  So all but one group of such
 * a hash aggregate is included.
 */
static int64
find_spillable(void)
{
	AaPlanSurvey survey = {.found = aa_note_consumer};
	int64 total = aa_read(&aa_slots.mine->shared) + aa_temp_buffer_bytes();

	if (aa_builds_index_its_own_way())
		total += maintenance_work_mem * AA_KB;

	aa_list_sorts_and_stores();
	for (AaHookFrame *frame = aa_innermost_frame; frame != NULL;
		 frame = frame->outer)
	{
		if (frame->query != NULL && frame->users_hash_mem > 0)
			aa_survey_plan(frame->query->planstate, &survey);
	}
	for (MemoryContext context = aa_first_portal_context(); context != NULL;
		 context = context->nextchild)
	{
		Portal cursor = aa_ready_portal_of(context);

		if (cursor != NULL && cursor->queryDesc != NULL &&
			cursor->queryDesc->planstate != NULL)
			aa_survey_plan(cursor->queryDesc->planstate, &survey);
	}
	for (int i = 0; i < aa_consumers.count; i++)
	{
		const AaConsumer *each = &aa_consumers.all[i];

		total += each->used;
		if (each->gathers)
			total -= each->used / Max(each->groups, 1);
	}
	return total;
}

/* Call this from aa_events.interrupt. */
void
aa_dry_run_at_check(void)
{
	int64 before = state.spillable;
	AaUsage usage;

	/* A plan that is being started has tables that cannot be found yet. */
	if (!state.look_is_due || !find_usage(&usage) ||
		aa_bounds.use == AA_USE_STARTING)
		return;
	state.spillable = find_spillable();
	state.old_spillable = Min(state.old_spillable, state.spillable);

	/* A sort may have gone since the growth that made this look due. */
	judge_with_spill(&usage, Max(before, state.spillable));
	state.look_is_due = false;
	state.peak = state.at_look = aa_account.held;
}

/*
 * Call this while the account still has the statement that is ending.  It
 * judges the statement once more, because many small statements can gather much
 * although none grows by a step.  Once one has been marked, the rest of its
 * transaction is not judged here, since the refusal would have aborted it.
 */
void
aa_dry_run_before_end(void)
{
	if (!state.would_be_aborted)
	{
		aa_dry_run_follow_growth();
		aa_dry_run_at_check();
	}
	if (state.spillable > 0)
	{
		state.old_spillable = find_spillable();
		(void) publish_dispensable();
	}
}

/*
 * Call this before the statement's number changes.  Returns whether it would
 * have been refused, and fills in *passed if so.
 */
bool
aa_dry_run_end_statement(AaPassedLimit *passed)
{
	AaSlot *mine = aa_slots.mine;

	state.would_be_aborted = (state.would_be_aborted || is_marked(mine)) &&
							 IsTransactionOrTransactionBlock();
	state.look_is_due = false;
	state.peak = state.spillable = 0;
	pg_atomic_write_u64(&mine->needed, 0);
	if (!is_marked(mine))
		return false;
	state.holds_too_much = true;
	pg_read_barrier();
	passed->limit = (uint32) aa_read(&mine->would_refuse) - 1;
	passed->value = aa_read(&mine->passed_limit);
	return true;
}
