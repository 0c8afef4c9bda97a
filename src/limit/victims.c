/*
 * victims.c
 *	  Chooses statements to end at a shared limit, and asks them to.
 *
 * At a group's limit only that group's statements are chosen.  One in a dry run
 * never is.  Nothing here allocates or throws.
 *
 * No lock keeps a statement from ending by itself before the request arrives.
 * So a request names the statement by its number, and the owner ignores one for
 * any other.  The owner publishes a new statement's size before its number, and
 * the sender reads them in the opposite order.  A request can then pair an old
 * number with a new size, which is ignored, but never a new number with an old
 * size.
 *
 * A request is one 64-bit word: the statement's number in the upper half, and
 * flags and its size in kB in the lower.  The slot's "refused" is the owner's
 * answer, in the same form.  Its flag IS_ENDING tells that the statement is
 * giving its memory back, so that no other is ended meanwhile.  A statement can
 * also survive, by catching the error or because the request did not apply to
 * it.  The size in "refused" is what it then kept that another request would
 * not free.
 */
#include "postgres.h"

#include "server/compat.h"

#include "utils/timestamp.h"

#include "limit/victims.h"

/* The flags of a request. */
#define AT_GROUP_LIMIT (UINT64CONST(1) << 31)
#define FOR_HIGHER (UINT64CONST(1) << 30)

/* The flag of "refused". */
#define IS_ENDING (UINT64CONST(1) << 31)

#define MOST_KB ((UINT64CONST(1) << 30) - 1)

static uint64
make_word(uint32 number, uint64 flags, int64 bytes)
{
	return (uint64) number << 32 | flags | Min((uint64) bytes / AA_KB, MOST_KB);
}

/* Returns 0 unless the word is about the statement with that number. */
static uint64
read_word(pg_atomic_uint64 *field, uint32 number)
{
	uint64 word = pg_atomic_read_u64(field);

	return word >> 32 == number ? word : 0;
}

static int64
size_in(uint64 word)
{
	return (int64) (word & MOST_KB) * AA_KB;
}

/* ---------- Choosing ---------- */

/*
 * Returns the size by which that process is chosen to end.  A session that is
 * between statements cannot be refused, whatever it has gathered.
 */
int64
aa_endable_bytes(AaSlot *slot)
{
	if (pg_atomic_read_u32(&slot->is_exempt) != 0)
		return 0;
	return pg_atomic_read_u32(&slot->is_client) != 0 &&
				   pg_atomic_read_u32(&slot->is_idle) != 0 ?
			   aa_slot_statement_bytes(slot) :
			   aa_slot_gathered(slot);
}

/*
 * Reads the statement in a slot.  Its size is given as 0 if it is our own or
 * cannot be ended.  A service can be ended only if with_services is set and it
 * has at least least_culprit bytes.
 */
static AaOtherStatement
read_statement(AaSlot *slot, bool with_services)
{
	AaOtherStatement statement = {
		.slot = slot, .number = pg_atomic_read_u32(&slot->statement_number)};

	pg_read_barrier();
	statement.priority = aa_slot_priority(slot);
	if (slot == aa_slots.leader || aa_slot_is_dry(slot))
		return statement;
	statement.bytes = aa_endable_bytes(slot);
	if (pg_atomic_read_u32(&slot->is_client) == 0 &&
		(!with_services || pg_atomic_read_u32(&slot->is_service) == 0 ||
		 aa_slot_leader(slot) != slot ||
		 statement.bytes < aa_read(&aa_cluster()->least_culprit)))
		statement.bytes = 0;
	return statement;
}

/*
 * Returns the largest statement or service other than ours, whatever its group
 * and priority.  This is for a full container, where only the size counts.
 */
AaOtherStatement
aa_find_largest_statement(void)
{
	AaOtherStatement largest = {0};

	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaOtherStatement each = read_statement(aa_slot(i), true);

		if (each.bytes > largest.bytes && aa_slot_is_in(each.slot, AA_NO_GROUP))
			largest = each;
	}
	return largest;
}

/*
 * Reads that slot's statement, if it is under the asker's limit.  Its yield is
 * 0 unless it can be ended for the asker because of its lower priority.
 *
 * A statement that has caught its error during this wait may yet raise it
 * again, so at first it counts as ending.  After half a second
 * (AA_RESEND_AFTER_MS) the asker no longer counts on what such a statement has
 * kept, nor on one that has been asked and is still blocked on its client.
 * Otherwise it would wait for them in vain while others could be ended.
 */
static AaOtherStatement
read_rival(const AaAsker *asker, int number)
{
	const AaUsage *usage = asker->usage;
	AaSlot *slot = aa_slot(number);
	AaOtherStatement rival = {0};
	uint64 request;
	uint64 refused;
	bool has_survived;

	if (aa_slot_is_in(slot, aa_group_under(usage, asker->which)))
		rival = read_statement(slot, usage->is_squeezed);
	if (rival.bytes == 0 || rival.priority >= usage->priority)
		return rival;

	/* The owner writes these in the opposite order. */
	request = read_word(&slot->end_request, rival.number);
	pg_read_barrier();
	refused = read_word(&slot->refused, rival.number);
	pg_read_barrier();
	has_survived = refused != 0 && asker->since != 0 &&
				   aa_read(&slot->survived_at) >= asker->since;

	rival.is_stalled = aa_proc_waits_for_client(number);
	rival.is_coming =
		(refused & IS_ENDING) != 0 || has_survived ||
		(request != 0 && aa_is_still_as_chosen(rival.bytes, size_in(request)));
	rival.yield = rival.bytes;
	if (asker->has_waited && has_survived)
		rival.yield -= size_in(refused);
	if ((asker->has_waited && rival.is_stalled && rival.is_coming) ||
		rival.yield <= aa_crowd(usage, asker->which)->small)
		rival.yield = 0;
	return rival;
}

/* The lowest priority is ended first, and within it the largest statement. */
static bool
ends_before(const AaOtherStatement *a, const AaOtherStatement *b)
{
	return b->slot == NULL || a->priority < b->priority ||
		   (a->priority == b->priority && a->yield > b->yield);
}

/*
 * Reads all slots, and returns the statements that could be ended for the
 * asker.
 */
AaVictims
aa_find_victims(const AaAsker *asker)
{
	AaVictims victims = {0};

	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaOtherStatement each = read_rival(asker, i);

		if (each.priority == asker->usage->priority &&
			each.bytes > victims.largest.bytes)
			victims.largest = each;
		if (each.yield == 0)
			continue;
		victims.lower_bytes += each.yield;
		if (each.is_coming)
			victims.coming_bytes += each.yield;
		if (each.is_stalled)
			victims.stalled_bytes += each.yield;
		if (ends_before(&each, &victims.lowest))
			victims.lowest = each;
	}
	return victims;
}

/* ---------- Asking ---------- */

static void
send_request(const AaOtherStatement *statement, AaLimit which, uint64 flags,
			 bool resend)
{
	if (which == AA_LIMIT_GROUP)
		flags |= AT_GROUP_LIMIT;
	pg_atomic_write_u64(&statement->slot->end_request,
						make_word(statement->number, flags, statement->bytes));
	aa_slot_interrupt(statement->slot, resend);
}

/*
 * Asks a statement to end.  Repeat this until the memory comes back.
 * aa_interrupt() explains "resend".
 *
 * The statement may be the empty result of a search that found none.  A caller
 * can take that for the larger one, since its own size is read without a lock
 * and can be negative for a moment.
 */
void
aa_ask_to_end(const AaOtherStatement *statement, AaLimit which, bool resend)
{
	if (statement->slot != NULL)
		send_request(statement, which, 0, resend);
}

/*
 * Asks as many statements of lower priorities to end as yield the bytes that
 * are needed.  Those that have been asked or are ending already count first.
 * Repeat this until the memory comes back.  "needed" must not be from before
 * aa_find_victims(), or what they have freed in between would be asked for
 * again.
 *
 * They are asked all at once.  One by one, new statements of the lowest
 * priority could arrive as fast as they were ended, and the large one behind
 * them would never be reached.  But if statements that are blocked on their
 * clients are needed too, the others are spared until those have ended, since
 * they might never do so.
 */
void
aa_ask_lower_to_end(const AaAsker *asker, const AaVictims *victims,
					int64 needed)
{
	bool only_stalled = needed > victims->lower_bytes - victims->stalled_bytes;

	for (int i = 0; victims->coming_bytes > 0 && i < aa_slot_count(); i++)
	{
		AaOtherStatement each = read_rival(asker, i);

		if (each.yield > 0 && each.is_coming)
			send_request(&each, asker->which, FOR_HIGHER, asker->has_waited);
	}
	for (needed -= victims->coming_bytes; needed > 0;)
	{
		AaOtherStatement next = {0};

		for (int i = 0; i < aa_slot_count(); i++)
		{
			AaOtherStatement each = read_rival(asker, i);

			if (each.yield > 0 && (each.is_stalled || !only_stalled) &&
				!each.is_coming && ends_before(&each, &next))
				next = each;
		}
		if (next.slot == NULL)
			return;
		send_request(&next, asker->which, FOR_HIGHER, asker->has_waited);
		needed -= next.yield;
	}
}

/* ---------- Being asked ---------- */

static uint32
own_number(void)
{
	return pg_atomic_read_u32(&aa_slots.leader->statement_number);
}

/*
 * Fills in what "usage" says of the last request to end that was sent to this
 * process, or in a parallel worker to its leader.
 */
void
aa_read_end_request(AaUsage *usage)
{
	uint64 request = pg_atomic_read_u64(&aa_slots.leader->end_request);

	usage->statement_number = own_number();
	usage->chosen_number = (uint32) (request >> 32);
	usage->chosen_size = size_in(request);
	usage->is_chosen_for_higher = (request & FOR_HIGHER) != 0;
	usage->chosen_at =
		(request & AT_GROUP_LIMIT) != 0 ? AA_LIMIT_GROUP : AA_LIMIT_CLUSTER;
}

/*
 * Notes that our statement has been refused, and is giving its memory back.
 * This clears the request to end, so a statement that catches its error is not
 * ended again for the same request.
 */
void
aa_note_ending(void)
{
	AaSlot *leader = aa_slots.leader;
	int64 kept = size_in(read_word(&leader->refused, own_number()));

	pg_atomic_write_u64(&leader->refused,
						make_word(own_number(), IS_ENDING, kept));
	pg_write_barrier();
	pg_atomic_write_u64(&leader->end_request, 0);
}

/* Has our statement been refused, and not yet been found to have survived? */
bool
aa_is_ending(void)
{
	return (read_word(&aa_slots.leader->refused, own_number()) & IS_ENDING) !=
		   0;
}

/*
 * Notes that our statement goes on after a refusal or a request to end, and
 * publishes how much it keeps that another request would not free.
 *
 * "at_stake" is the part of its memory to which another request would apply, as
 * when the statement has merely shrunk.  But that request would name all that
 * the process has gathered, and would lapse if at_stake were less than half of
 * that.  In that case all of the memory counts as kept.
 */
void
aa_note_survival(int64 at_stake)
{
	AaSlot *leader = aa_slots.leader;
	int64 kept = Max(aa_endable_bytes(leader), 0);

	if (aa_is_still_as_chosen(at_stake, kept))
		kept -= Min(at_stake, kept);
	pg_atomic_write_u64(&leader->survived_at, GetCurrentTimestamp());
	pg_write_barrier();
	pg_atomic_write_u64(&leader->refused, make_word(own_number(), 0, kept));
	pg_write_barrier();
	pg_atomic_write_u64(&leader->end_request, 0);
}

/*
 * Advances the slot's statement number, which voids requests for the previous
 * statement.  Call this after publishing the new statement's size.
 */
void
aa_count_new_statement(void)
{
	pg_atomic_uint32 *number = &aa_slots.mine->statement_number;

	pg_atomic_write_u64(&aa_slots.mine->last_fall, 0);
	pg_write_barrier();
	pg_atomic_write_u32(number, pg_atomic_read_u32(number) + 1);
}
