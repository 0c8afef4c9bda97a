/*
 * review.c
 *	  Takes stock of a statement's consumers, and sets their allowances.
 *
 * Each consumer starts with most of the room, so twelve sorts may all plan on
 * the same bytes.  A review shares the room out among them, by the rules in
 * limit/share.c.  It walks the context tree and the running plans, so it
 * happens at a check for interrupts or in a hook, and never inside an
 * allocation.
 *
 * Reviews follow growth, never rows or calls.  One is due when the process has
 * grown by aa_review_step() since the last, when it has given much back, or
 * when its room has changed by much.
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
	int64 room;		/* its room at that review */
	int64 promised; /* "held" plus aa_promise(), or 0 for no promise */
	bool was_within_share;
	bool was_below_half;
	bool follows_dips; /* keep "held" at the least since the review? */
	bool is_due;
	bool is_reviewing;
	bool has_held_back; /* see aa_review_has_held_back() */
} state;

/* Publishes the part of the promise that the process has not taken yet. */
static void
publish_promise(void)
{
	aa_slot_publish_promised(Max(state.promised - aa_account.held, 0));
}

/*
 * Has the process grown by a step since the last review, or given back more
 * than an eighth of what it held and could still have taken?  A change within
 * AA_TRIFLE never counts.
 */
static inline bool
has_size_changed(const AaRoom *room, int64 growth)
{
	if (growth >= 0)
		return growth > AA_TRIFLE && growth > aa_review_step(room);
	return -growth > AA_TRIFLE &&
		   -growth >
			   (room->held - growth + Max(room->spare, 0)) / AA_RESERVE_DIVISOR;
}

/*
 * Has the room changed enough for a review?  It has if the statement has passed
 * half of its room, or the share that other statements leave it, since lower
 * allowances apply from there.  It also has if the room has doubled while a
 * consumer is held back.  A statement within AA_SMALL_STATEMENT is not worth a
 * review.
 */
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

/*
 * Asks for an interrupt if a review is due.  Call this after
 * aa_bounds_follow().
 */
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

/*
 * Adds the consumers of the running plans to the list.  Returns whether
 * something that cannot spill is likely to grow, in which case aa_share_out()
 * keeps half of the room for it.  That is so if a plan has a node that collects
 * rows, and inside a function.
 */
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
 * Is the consumer to be held to its allowance at this review?
 *
 * One whose "most" is known can be raised again later, so it is held whenever
 * its allowance is below that.  The allowance of a sort or store cannot rise
 * again, so it is lowered only when the consumer could pass it before the next
 * review.  A shortage that is over by then leaves no trace.
 *
 * Such a consumer can double its array at any tuple.  Above half of the room it
 * is taken to be able to do so twice, and to grow by two steps besides.  Below
 * half no such margin is needed, since the next review comes at that half.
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
	if (consumer->book != NULL)
		consumer->book(consumer);
	if (is_held_back || (consumer->most > 0 && state.has_held_back))
		consumer->confine(consumer);
}

/*
 * Tells the limits how much of the statement's memory can spill, and so needs
 * no turn, and whether most of its growth is about to be given back.  Groups
 * that collect rows cannot spill.  A table in shared memory keeps its segments
 * when it spills, so it reports no size here and needs a turn too.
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

/*
 * Lists the consumers, shares the room out among them, and holds each to its
 * allowance.  The server's own code spills later.  Does not throw.
 */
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
	aa_compact_consumers();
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
		state.follows_dips |= consumer->book != NULL;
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

/*
 * Reviews if that is due.  A statement that has been asked to end is reviewed
 * too, since spilling may save it.
 */
void
aa_review_if_due(void)
{
	bool is_asked_to_end = aa_read(&aa_slots.leader->end_request) != 0;

	if ((state.is_due || is_asked_to_end) &&
		aa_bounds.room.alone != AA_UNLIMITED)
		aa_review();
	state.is_due = false;
}

/*
 * Reviews if the process's size has changed since the last review, and returns
 * whether it has.  Call this before waiting for a turn: the growth may prove to
 * be memory that can spill, which needs none.
 */
bool
aa_review_if_changed(void)
{
	if (aa_account.held == state.held || aa_bounds.room.alone == AA_UNLIMITED)
		return false;
	aa_review();
	return true;
}

/* Makes a review due at the next interrupt. Does not ask for the interrupt. */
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

/*
 * Call this when a statement ends.  The growth since the last review is not
 * forgotten, because a cursor can grow through many statements.
 */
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
