/*
 * review.c
 *	  Takes stock of a statement's consumers, and sets their allowances.
 *
 * Each consumer starts with most of the room, so twelve sorts may all plan on
 * the same bytes.  A review shares the room out among them.  It happens at a
 * check for interrupts, never inside an allocation, and costs at most about a
 * millisecond.
 *
 * Reviews follow growth, never rows or calls.  One is due when the process has
 * grown by a step since the last, or when its room has changed by much.
 */
#include "postgres.h"

#include "access/parallel.h"

#include "account/publish.h"
#include "limit/limit.h"
#include "limit/queue.h"
#include "relief/bounds.h"
#include "relief/consumers.h"
#include "relief/review.h"

static struct
{
	int64 held;		/* by the process at the last review, in bytes */
	int64 room;		/* that it had then, with what it held */
	int64 promised; /* what it held then, plus aa_promise(); or 0 for none */
	bool was_within_share;
	bool was_below_half;
	bool follows_dips; /* so that "held" is the least since then */
	bool is_due;
	bool is_reviewing;
	bool has_held_back; /* any consumer of this statement */
} state;

static void
publish_promise(void)
{
	aa_slot_publish_promised(Max(state.promised - aa_account.held, 0));
}

/* Has it grown by a step, or given back a good part of its share? */
static inline bool
has_size_changed(const AaRoom *room, int64 growth)
{
	if (growth >= 0)
		return growth > AA_TRIFLE && growth > aa_review_step(room);
	return -growth > AA_TRIFLE &&
		   -growth >
			   (room->held - growth + Max(room->spare, 0)) / AA_RESERVE_DIVISOR;
}

/* Does another rule apply than at the last review, or has the room doubled? */
static inline bool
has_room_changed(const AaRoom *room)
{
	if (room->held <= AA_SMALL_STATEMENT)
		return false;
	if ((state.was_below_half && room->half <= 0) ||
		(state.was_within_share && !aa_is_within_share(room, 0)))
		return true;
	return state.has_held_back && room->held + room->free > 2 * state.room;
}

/* Call this after aa_bounds_follow(). */
pg_attribute_hot void
aa_review_follow_growth(void)
{
	const AaRoom *room = &aa_bounds.room;
	int64 growth = aa_account.held - state.held;

	if (unlikely(state.promised > 0))
		publish_promise();
	if (room->alone == AA_UNLIMITED || state.is_reviewing)
		return;

	/* What has been freed may come back as memory that cannot spill. */
	if (growth < -AA_SMALL_STATEMENT)
		aa_queue_lower_spillable(room->held);

	/* Ask again each time, since the server can drop an interrupt. */
	if (has_size_changed(room, growth) || has_room_changed(room))
	{
		state.is_due = true;
		aa_interrupt_self();
	}
	if (unlikely(state.follows_dips))
		state.held = Min(state.held, aa_account.held);
}

/* Returns whether something that cannot spill is likely to grow. */
static bool
survey_running_plans(void)
{
	AaPlanSurvey survey = {.found = aa_note_consumer,
						   .is_short = aa_bounds.room.half <= 0};
	int count = 0;

	for (AaHookFrame *frame = aa_innermost_frame; frame != NULL;
		 frame = frame->outer)
	{
		if (frame->query == NULL || frame->users_hash_mem == 0)
			continue;
		survey.users_hash_mem = frame->users_hash_mem;
		survey.is_leaders_plan = frame->divides_room;
		survey.has_workers = frame->has_workers;
		aa_survey_plan(frame->query->planstate, &survey);

		/* A function that runs a query may well be collecting its rows. */
		survey.gathers |= ++count > 1 || frame->query->dest->mydest == DestSPI;
	}

	/* A shared table has a part for each planned worker, launched or not. */
	if (!IsParallelWorker())
		pg_atomic_write_u32(&aa_slots.mine->participants,
							survey.shared_tables > 0 ? survey.participants :
													   survey.launched);
	aa_bounds_raise_needs(&survey.needs);
	return survey.gathers;
}

static void
share_out(const AaRoom *room, bool gathers)
{
	if (pg_atomic_read_u32(&aa_slots.mine->participants) > 1)
	{
		AaRoom undivided = aa_bounds_undivided_room();

		aa_share_out_in_leader(room, &undivided, gathers, aa_consumers.all,
							   aa_consumers.count);
	}
	else
		aa_share_out(room, gathers, aa_consumers.all, aa_consumers.count);
}

/*
 * An allowance that cannot rise again is lowered only when the consumer could
 * pass it before the next review.  So a shortage that is over by then leaves no
 * trace.  Below half of the room, the next review comes at that half.
 */
static bool
is_held_back_now(const AaConsumer *consumer, const AaRoom *room)
{
	int64 reach = consumer->used + consumer->array;

	if (consumer->most > 0)
		return consumer->allowance < consumer->most;
	if (room->half <= 0)
		reach += consumer->array + 2 * aa_review_step(room);
	return consumer->phase == AA_CONSUMER_WRITES_RUNS ||
		   (consumer->phase != AA_CONSUMER_FINISHED &&
			consumer->allowance < reach);
}

static void
confine(const AaConsumer *consumer, const AaRoom *room)
{
	bool is_held_back = is_held_back_now(consumer, room);

	if (consumer->most > 0 || consumer->allowance < aa_users_work_mem())
		state.has_held_back |= is_held_back;
	if (is_held_back || consumer->needs_reviews ||
		(consumer->most > 0 && state.has_held_back))
		consumer->confine(consumer);
}

/*
 * Tells the limits what needs no turn, and what is about to be given back.  A
 * table in shared memory keeps its segments when it spills, so it needs a turn.
 */
static void
note_spillable(void)
{
	int64 spillable = 0;
	int64 over_allowance = 0;
	bool some_grow = false;

	for (int i = 0; i < aa_consumers.count; i++)
	{
		const AaConsumer *consumer = &aa_consumers.all[i];

		if (consumer->gathers)
			continue;
		spillable += consumer->used;
		if (consumer->phase == AA_CONSUMER_FINISHED)
			continue;
		some_grow = true;
		if (consumer->used > consumer->allowance && !consumer->rereads_setting)
			over_allowance += consumer->used;
	}
	aa_usage_note_about_to_spill(over_allowance > aa_account_own_growth() / 2);
	aa_queue_note_spillable(spillable, some_grow);
}

/* Does not throw. */
void
aa_review(void)
{
	int64 next = 0;
	AaRoom room;
	bool gathers;
	bool refills = false;

	state.is_reviewing = true;
	aa_list_sorts_and_stores();
	gathers = survey_running_plans();
	aa_compact_after_stores();
	aa_limit_sync();

	room = aa_bounds.room;
	share_out(&room, gathers);
	state.follows_dips = false;
	for (int i = 0; i < aa_consumers.count; i++)
	{
		const AaConsumer *consumer = &aa_consumers.all[i];

		if (consumer->confine != NULL &&
			(!consumer->is_shared || aa_shared_tables_give_way(&room)))
			confine(consumer, &room);
		if ((consumer->object == NULL || consumer->rereads_setting) &&
			consumer->phase != AA_CONSUMER_FINISHED)
			next = Max(next, Max(consumer->allowance, 1));
		state.follows_dips |= consumer->needs_reviews;
		refills |= consumer->refill > 0;
	}
	for (AaHookFrame *frame = aa_innermost_frame; frame != NULL;
		 frame = frame->outer)
		frame->next_allowance = frame->query != NULL ? next : 0;
	aa_bounds_update();
	state.promised = aa_promise(aa_consumers.all, aa_consumers.count);
	if (state.promised > 0 || refills)
		state.promised += aa_account.held;
	publish_promise();
	note_spillable();
	state.held = aa_account.held;
	state.was_below_half = room.half > 0;
	state.was_within_share = aa_is_within_share(&room, 0);
	state.room = Max(room.held + room.free, AA_SMALL_STATEMENT);
	state.is_reviewing = state.is_due = false;
}

/* A statement that is asked to end first looks for something to spill. */
void
aa_review_if_due(void)
{
	bool is_asked_to_end = aa_read(&aa_slots.leader->end_request) != 0;

	if ((state.is_due || is_asked_to_end) &&
		aa_bounds.room.alone != AA_UNLIMITED)
		aa_review();
	state.is_due = false;
}

/* Growth since the last review may need no turn.  Returns whether it looked. */
bool
aa_review_if_changed(void)
{
	if (aa_account.held == state.held || aa_bounds.room.alone == AA_UNLIMITED)
		return false;
	aa_review();
	return true;
}

/* Makes one due at the next interrupt. */
void
aa_review_soon(void)
{
	state.is_due = true;
}

/* Has a review given a consumer less than the user's settings would? */
bool
aa_review_has_held_back(void)
{
	return state.has_held_back;
}

/* Growth is not forgotten, as a cursor can grow through many statements. */
pg_attribute_hot void
aa_review_forget_statement(void)
{
	if (unlikely(state.promised > 0))
	{
		state.promised = 0;
		publish_promise();
	}
	state.held = Min(state.held, aa_account.held);
	state.is_due = state.follows_dips = state.has_held_back = false;
}
