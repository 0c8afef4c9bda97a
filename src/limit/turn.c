/*
 * turn.c
 *	  Who may grow with memory that cannot spill.
 *
 * No one knows how much such a statement will need.  If all grew until the
 * memory ran out, none could finish.  So they stand in line, the largest first.
 * The first may take all that is free, and the others together keep clear of
 * half.  Thus the first can always have half, once the statements that are not
 * in line have finished.
 *
 * Each priority has a line of its own.  A statement takes no notice of lower
 * ones, because they are ended if it needs their memory.  Higher ones count as
 * at work.  Followers leave free what is claimed for them.  The first does so
 * only until those that it found at work have ended, or else a steady stream
 * of them would starve it.
 *
 * Each group has a line too, which comes first.  A statement that waits there
 * is not in the cluster's line, so the two lines cannot wait for each other.
 *
 * One statement in line can always go on before long, unless it waits for the
 * memory of one that is running.  A statement that is blocked is not in line.
 * So if it wants a lock that a waiter holds, the waiter moves up, and no cycle
 * lasts.
 */
#include "postgres.h"

#include "limit/policy.h"
#include "limit/turn.h"

/* The larger goes first.  Among those that are still small, the older does. */
static bool
goes_before(const AaPlace *a, const AaPlace *b, int64 small)
{
	int64 difference = Max(a->bytes, small) - Max(b->bytes, small);

	return difference > 0 || (difference == 0 && a->ticket < b->ticket);
}

/*
 * The first waits for a request that does not fit now, and will fit when others
 * have given back what they can.  While statements that are at work can still
 * make up for it, it also leaves the reserve to small ones, which never wait.
 *
 * Waiters give nothing back.  But if they hold part of the first's half, that
 * is because sessions and small statements have grown since, and those come and
 * go.  So the first waits a while then too.
 */
static bool
first_has_turn(const AaQueue *queue)
{
	int64 total = queue->total + queue->mine.request;
	int64 at_work = 0;
	int64 paused = queue->shedding;
	bool is_patient =
		!queue->has_long_been_full &&
		queue->mine.bytes + queue->mine.request <= queue->limit / 2;

	for (const AaPlace *other = queue->others;
		 other < queue->others + queue->nothers; other++)
	{
		if (other->state == AA_PLACE_GROWING ||
			other->state == AA_PLACE_AT_WORK)
			at_work += other->bytes;
		else if (other->state == AA_PLACE_PAUSED ||
				 (other->state == AA_PLACE_WAITING && is_patient))
			paused += other->bytes;
	}
	if (total > queue->limit)
		return total - at_work - paused > queue->limit;
	return total + (queue->yields ? queue->claimed : 0) <=
			   aa_less_reserve(queue->limit) ||
		   total - at_work > aa_less_reserve(queue->limit);
}

/*
 * Returns what the followers may hold together, if the line can have so much.
 * They leave the first its half of the limit, and the reserve for statements
 * that are yet to come.  Where sessions hold so much that there is no such
 * half, they still get a little, so that one slow statement does not stop all
 * others.
 */
static int64
followers_share(int64 limit, int64 available)
{
	return Max(aa_less_reserve(available) - limit / 2,
			   available / AA_RESERVE_DIVISOR);
}

/*
 * A few followers should get all that they need, and not all of them a little.
 * So those that are ahead of us are taken to double.  The reserve is left for
 * the first to grow into.
 */
static bool
follower_has_turn(const AaQueue *queue, const AaPlace *first)
{
	const AaPlace *mine = &queue->mine;
	int64 size = mine->bytes + mine->request;
	int64 available = queue->limit - queue->total + mine->bytes;

	/* Whichever of the two is smaller after the request will be a follower. */
	int64 followers = Min(size, first->bytes + first->request);

	for (const AaPlace *other = queue->others;
		 other < queue->others + queue->nothers; other++)
	{
		if (aa_is_in_line(other))
			available += other->bytes;
		if (!aa_is_in_line(other) || other == first)
			continue;
		followers += other->bytes;
		if (goes_before(other, mine, queue->small))
			followers += Max(other->bytes, other->request);
	}
	return followers <=
			   followers_share(queue->limit, available + queue->sheddable) &&
		   followers + Max(size, first->bytes + first->request) <=
			   aa_less_reserve(available) - queue->claimed;
}

/* Such a request had better be refused at once than hold up those behind it. */
static bool
can_never_fit(const AaQueue *queue)
{
	int64 lasting = queue->total - queue->shedding;

	for (int i = 0; i < queue->nothers; i++)
		lasting -= queue->others[i].bytes;
	return lasting + queue->mine.request > queue->limit;
}

/* If not, followers could double and still fit, so no one reads the queue. */
bool
aa_may_lack_turn(int64 limit, int64 total)
{
	return 2 * total > followers_share(limit, limit);
}

/*
 * Takes the sum of the limits of the groups that have large statements, and the
 * part of it that they do not hold.  While they leave others their half, or the
 * cluster has room for all that they may take, the groups' own lines are
 * enough.  Their statements then do not stand in the cluster's, and no one
 * waits behind them.
 */
bool
aa_groups_stand_aside(const AaQueue *queue, int64 limits, int64 unused)
{
	return limits <= queue->limit / 2 ||
		   queue->total + queue->mine.request + unused <=
			   aa_less_reserve(queue->limit);
}

/* May our statement grow by its request now? */
bool
aa_has_turn(const AaQueue *queue)
{
	const AaPlace *first = &queue->mine;

	Assert(aa_is_in_line(first) && first->request >= 0);
	for (const AaPlace *other = queue->others;
		 other < queue->others + queue->nothers; other++)
	{
		if (aa_is_in_line(other) && goes_before(other, first, queue->small))
			first = other;
	}
	if (first == &queue->mine)
		return first_has_turn(queue);
	return follower_has_turn(queue, first) || can_never_fit(queue);
}
