/*
 * turn.c
 *	  Who may grow with memory that cannot spill.
 *
 * No one knows how much such a statement will need.  If all grew until the
 * memory ran out, none could finish.  So they stand in line, the largest first.
 * The first may take all that is free.  The others are its followers, and wait
 * when together they hold three eighths of the limit, or when they would touch
 * the reserve.  That leaves half for the first and an eighth for small
 * statements.  So a statement that needs half of the limit can finish, once
 * those that are not in line have ended.  One that needs more may be refused in
 * a crowd, although it would finish alone.  A follower that outgrows the first
 * takes its place.
 *
 * Each priority has a line of its own.  A statement takes no notice of lower
 * ones, because they are ended if it needs their memory.  Higher ones are not
 * in its line, but count as AA_PLACE_AT_WORK.  Followers leave free the room
 * that priority.c claims for higher priorities.  The first does so only until
 * the higher statements that were running when it began to wait have ended, or
 * else a steady stream of them would starve it.
 *
 * Each group has a line too, which a statement passes before the cluster's.  A
 * statement that waits there is not in the cluster's line, so the two lines
 * cannot wait for each other.
 *
 * Waiting cannot cause a deadlock.  The first in line waits only for memory
 * that a running statement can give back, or else for a bounded time.  A
 * statement that is blocked loses its place.  So if it wants a lock that a
 * waiter holds, the waiter moves up and goes on.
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
 * May the first in line go on?  It waits if its request does not fit now, but
 * will fit when others have given back what they can.  If they cannot give back
 * enough, it goes on and is refused, and its memory goes to the next in line.
 *
 * It also waits before it touches the reserve, as long as the end of statements
 * that are still growing would keep it out of there.  The reserve is for small
 * statements, which never wait.
 *
 * Statements that wait give nothing back.  But the first may need less than
 * half of the limit and still not fit, because sessions and small statements
 * have grown since the followers got their share.  Those come and go, so in
 * that case the first waits for up to AA_PAUSED_AFTER_MS.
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
 * Returns what the followers may hold together, if "available" bytes are there
 * for the whole line.  They leave the first its half of the limit, and leave
 * the reserve, so they get at most three eighths.  Where sessions and other
 * statements hold too much for that, they still get an eighth of what is
 * available, so that one slow statement does not stop all others.
 */
static int64
followers_share(int64 limit, int64 available)
{
	return Max(aa_less_reserve(available) - limit / 2,
			   available / AA_RESERVE_DIVISOR);
}

/*
 * May our statement go on, although another is first in line?
 *
 * It is better that a few followers get all that they need than that all get a
 * little.  So the followers that are ahead of us count at twice their size.
 * The whole line must also stay out of the reserve, which the first may need to
 * grow into.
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

/*
 * Would our request fail to fit even if all other statements ended?  Such a
 * request had better be refused at once than hold up those behind it.
 */
static bool
can_never_fit(const AaQueue *queue)
{
	int64 lasting = queue->total - queue->shedding;

	for (int i = 0; i < queue->nothers; i++)
		lasting -= queue->others[i].bytes;
	return lasting + queue->mine.request > queue->limit;
}

/*
 * Might any statement have to wait at this total?  Up to three sixteenths of
 * the limit, all followers could double and stay within their share, so the
 * caller need not read the queue.
 */
bool
aa_may_lack_turn(int64 limit, int64 total)
{
	return 2 * total > followers_share(limit, limit);
}

/*
 * May the statements of groups with a limit stay out of the cluster's line?
 * "limits" is the sum of the limits of the groups that are running large
 * statements, and "unused" the part of that sum which they do not hold.
 *
 * The groups' own lines are enough if those limits leave half of the cluster's
 * to others, or if the cluster has room for all that the groups may still take.
 * No one outside a group then waits behind its statements.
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
