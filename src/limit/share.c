/*
 * share.c
 *	  Who gets how much of cluster_limit: the caches, and the statements.
 *
 * Like decide.c, this reads nothing but its arguments and changes nothing, and
 * test/decision/cases.c has examples.  relief/shed.c acts on the surplus,
 * queue.c on the turns, and relief/spill.c on the allowances.
 */
#include "postgres.h"

#include "limit/share.h"

/* ---------- Caches ---------- */

/*
 * Shedding begins at the first fraction of backend_limit or the second of
 * cluster_limit, where it takes longer.  It goes well below both, so that it is
 * not needed again at once.
 */
#define BACKEND_SHEDS_ABOVE 0.875
#define CLUSTER_SHEDS_ABOVE 0.7
#define SHED_TO 0.6

/* Returns how much should be shed, or 0. */
pg_attribute_hot int64
aa_surplus(AaLimit which, int64 limit, int64 held)
{
	double above =
		which == AA_LIMIT_CLUSTER ? CLUSTER_SHEDS_ABOVE : BACKEND_SHEDS_ABOVE;

	return (double) held > above * (double) limit ?
			   held - (int64) (SHED_TO * (double) limit) :
			   0;
}

/*
 * A process cannot empty another's pool when memory gets short, so all pools
 * together keep at most this fraction of cluster_limit without being counted,
 * and no more than is left under it.
 */
#define POOLS_DIVISOR 16

pg_attribute_hot int64
aa_pool_share(int64 cluster_limit, int64 held, int64 others_pools)
{
	int64 all = Min(cluster_limit / POOLS_DIVISOR, cluster_limit - held);

	return Max(all - others_pools, 0);
}

/* ---------- Between statements ---------- */

/*
 * No one knows how much a statement will need.  If all grew until the memory
 * ran out, none could finish.  So the largest goes first and may take all there
 * is, while those that follow share a part of what statements have.  That part
 * shrinks from the first fraction to the second as the largest grows.
 */
#define FOLLOWERS_MOST 0.35
#define FOLLOWERS_LEAST 0.25

/*
 * Waiters alone can use that up, and leave only one statement running.  So when
 * statements have lately been modest, the oldest follower may go on to this.
 */
#define FOLLOWERS_WITH_OLDEST 0.5

/*
 * A small statement never waits.  All clients' small statements together get
 * the first fraction of the limit, and one gets at most the second.
 */
#define ALL_SMALL_DIVISOR 16
#define ONE_SMALL_DIVISOR 32
#define ALWAYS_SMALL (512 * AA_KB)

/*
 * A session's first look at pg_stat_activity takes more than that, and must get
 * through when the server is in trouble.  So until a statement runs a costly
 * plan, it is small up to this size.
 */
#define SMALL_IF_CHEAP (2 * AA_MB)

/* The first in line waits too, this close to the limit, for paused others. */
#define NEARLY_FULL 0.95
#define WORTH_WAITING_DIVISOR 8

bool
aa_needs_ticket(const AaUsage *usage, int64 request)
{
	return usage->spills && usage->process == AA_PROCESS_LIMITED &&
		   usage->limit[AA_LIMIT_CLUSTER] != AA_UNLIMITED &&
		   usage->held[AA_LIMIT_STATEMENT] + request >
			   (usage->is_costly ? ALWAYS_SMALL : SMALL_IF_CHEAP);
}

/* If not, there is no need to look at the queue. */
bool
aa_cluster_is_busy(const AaUsage *usage, int64 request)
{
	return (double) (usage->held[AA_LIMIT_CLUSTER] + request) >
		   FOLLOWERS_LEAST * (double) usage->limit[AA_LIMIT_CLUSTER];
}

/* Returns the size up to which a statement is small. */
int64
aa_small_statement(const AaQueue *queue)
{
	int64 each = queue->limit / ALL_SMALL_DIVISOR / Max(queue->clients, 1);

	return Max(Min(each, queue->limit / ONE_SMALL_DIVISOR), ALWAYS_SMALL);
}

/* Is this statement one that competes with ours for more memory? */
static bool
is_in_line(const AaPlace *place, int64 small)
{
	return place->state == AA_PLACE_WAITING ||
		   (place->state == AA_PLACE_GROWING && place->bytes > small);
}

/* The larger goes first.  Among small ones the older does. */
static bool
goes_before(const AaPlace *a, const AaPlace *b, int64 small)
{
	int64 difference = Max(a->bytes, small) - Max(b->bytes, small);

	return difference > 0 || (difference == 0 && a->ticket < b->ticket);
}

/* Such a request had better be refused at once than hold up those behind it. */
static bool
can_never_fit(const AaQueue *queue)
{
	int64 lasting = queue->total;

	for (int i = 0; i < queue->nothers; i++)
		lasting -= queue->others[i].bytes;
	return lasting + queue->request > queue->limit;
}

/* Would the first in line do better to wait for paused statements to finish? */
static bool
is_worth_waiting(const AaQueue *queue)
{
	int64 excess = queue->total + queue->request -
				   (int64) (NEARLY_FULL * (double) queue->limit);
	int64 paused = 0;

	for (int i = 0; i < queue->nothers; i++)
	{
		if (queue->others[i].state == AA_PLACE_PAUSED)
			paused += queue->others[i].bytes;
	}
	return excess > 0 && excess < paused &&
		   paused >= queue->limit / WORTH_WAITING_DIVISOR;
}

/* What all followers together may hold above the size of a small statement. */
static int64
followers_share(const AaQueue *queue, int64 available, int64 largest,
				bool is_oldest)
{
	double all = (double) available;
	double share = all - 3.0 * (double) largest;

	share = Max(Min(share, FOLLOWERS_MOST * all), FOLLOWERS_LEAST * all);
	if (is_oldest && queue->usual_peak > 0)
		share = Max(share, Min(all - 2.0 * (double) largest,
							   FOLLOWERS_WITH_OLDEST * all));
	share = Min(share, all - 1.25 * (double) largest);
	return (int64) (share -
					Min((double) (queue->clients * aa_small_statement(queue)),
						share / 2));
}

/*
 * May the statement grow by its request now?
 *
 * One statement in line always may, unless it waits for a paused one, and it
 * gives up on one that stays blocked.  A statement that is blocked is not in
 * line at all: its memory is just not available.  So if it wants a lock that a
 * waiter holds, the waiter moves up, and no cycle lasts.
 */
bool
aa_has_turn(const AaQueue *queue)
{
	const AaPlace *mine = &queue->mine;
	const AaPlace *first = mine;
	int64 small = aa_small_statement(queue);
	int64 size = mine->bytes + queue->request;
	int64 available = queue->limit - queue->total + mine->bytes;
	bool is_crowded = mine->state == AA_PLACE_WAITING;
	bool is_oldest = true;
	int64 largest;
	int64 followers;

	if (size <= small || can_never_fit(queue))
		return true;

	for (const AaPlace *other = queue->others;
		 other < queue->others + queue->nothers; other++)
	{
		if (!is_in_line(other, small))
			continue;
		available += other->bytes;
		is_crowded |= other->state == AA_PLACE_WAITING;
		if (goes_before(other, first, small))
			first = other;
	}
	if (first == mine)
		return !is_worth_waiting(queue);

	/* Whichever of the two is smaller after the request will be a follower. */
	largest = Max(first->bytes, size);
	followers = Max(Min(first->bytes, size) - small, 0);
	for (const AaPlace *other = queue->others;
		 other < queue->others + queue->nothers; other++)
	{
		bool is_older = other->ticket < mine->ticket;
		int64 bytes = other->bytes;

		if (other == first || !is_in_line(other, small))
			continue;
		if (is_older && other->state == AA_PLACE_WAITING)
			return false;
		is_oldest &= !is_older;

		/* In a crowd, a few should get all that they need, not all a little. */
		if (is_older && is_crowded)
			bytes = Max(bytes, Min(4 * bytes, queue->usual_peak));
		followers += Max(bytes - small, 0);
	}
	if (is_crowded)
		largest = Max(largest, queue->usual_peak);
	return followers <=
		   followers_share(queue, available, largest, is_oldest && is_crowded);
}

/* ---------- Within a statement ---------- */

/* This fraction of a budget is kept for the small change of running a plan. */
#define RESERVE_DIVISOR 8

/*
 * However full the cluster is, a statement may plan on the first fraction of
 * it.  With so little a sort writes its rows several times, so while few are
 * spilling they may share half of the limit, each up to the second fraction.
 * With more than that they write less, but are no faster.
 */
#define LEAST_BUDGET_DIVISOR 96
#define SPILLER_BUDGET_DIVISOR 32

/*
 * A statement that has spilled holds little, but would take more.  Without a
 * weight for each, a newcomer would start large and soon have to shrink.
 */
#define SPILLER_WEIGHT 5

/* A parallel worker may start late, and needs about this for its caches. */
#define WORKER_START AA_MB

static inline int64
least_budget(int64 limit, int other_spillers)
{
	if (other_spillers <= 0)
		return limit / LEAST_BUDGET_DIVISOR;
	return limit / Min(Max(2 * other_spillers, SPILLER_BUDGET_DIVISOR),
					   LEAST_BUDGET_DIVISOR);
}

/*
 * Returns how much more this process should take before it spills, or
 * AA_UNLIMITED.
 *
 * Under cluster_limit, a statement that is alone has all that is free.  What
 * others hold counts about three times, so that statements which can spill stay
 * within the followers' share, and need not wait.
 */
pg_attribute_hot int64
aa_spill_room(const AaUsage *usage)
{
	int64 limit = usage->limit[AA_LIMIT_CLUSTER];
	int64 room =
		usage->limit[AA_LIMIT_STATEMENT] - usage->held[AA_LIMIT_STATEMENT];

	if (!usage->spills || aa_tightest(usage->limit) == AA_UNLIMITED)
		return AA_UNLIMITED;
	if (limit != AA_UNLIMITED)
	{
		int64 fair =
			limit - usage->held[AA_LIMIT_CLUSTER] - 2 * usage->others_growth;

		if (usage->other_spillers > 0)
			fair =
				Min(fair, limit / (1 + SPILLER_WEIGHT * usage->other_spillers) -
							  usage->held[AA_LIMIT_STATEMENT]);

		room = Min(room, Max(fair, least_budget(limit, usage->other_spillers) -
									   usage->held[AA_LIMIT_STATEMENT]));
	}
	if (usage->participants > 1)
		room = (room - (usage->participants - 1) * WORKER_START) /
			   usage->participants;
	return Min(room,
			   usage->limit[AA_LIMIT_BACKEND] - usage->held[AA_LIMIT_BACKEND]);
}

/* The same, once all other statements have finished. */
int64
aa_room_if_alone(const AaUsage *usage)
{
	AaUsage alone = *usage;

	alone.held[AA_LIMIT_CLUSTER] -= usage->others_growth;
	alone.others_growth = alone.other_spillers = 0;
	return aa_spill_room(&alone);
}

/*
 * A statement that spills frees its memory after each run or batch, and takes
 * it again.  Returns how much of that may go on counting against cluster_limit,
 * and so stay in its pool, rather than be cleared by the kernel each time.
 */
int64
aa_most_kept(const AaUsage *usage)
{
	int64 limit = usage->limit[AA_LIMIT_CLUSTER];
	int64 room =
		Min(aa_spill_room(usage), limit - usage->held[AA_LIMIT_CLUSTER]);

	if (!usage->spills || limit == AA_UNLIMITED)
		return 0;
	return Min(Max(room, 0), limit / POOLS_DIVISOR);
}

/*
 * The planner must know when a hash table that cannot spill would not fit.  It
 * goes by the limits alone, so that plans do not change with the load.
 */
int64
aa_planner_allowance(const int64 limit[AA_NLIMITS])
{
	return aa_tightest(limit) / 2;
}

/*
 * LLVM takes about this much in each process, and cannot spill.  A plan runs
 * without it too, so it must fit in what the planner may count on.
 */
#define JIT_BYTES (32 * AA_MB)

bool
aa_jit_fits(const int64 limit[AA_NLIMITS], int processes)
{
	return processes * JIT_BYTES <= aa_planner_allowance(limit);
}

/* With less, a consumer would be slow and leave hardly more to the others. */
static inline int64
least_allowance(int64 held, int64 room)
{
	return Max(room / 8, (held + Max(room, 0)) / 64);
}

/*
 * Returns the allowance for a consumer that starts now.  One that is watched
 * can be given most of the room, since that can be taken back.
 */
pg_attribute_hot int64
aa_first_allowance(int64 held, int64 room, bool is_watched)
{
	int64 bytes =
		is_watched ? room - (held + room) / RESERVE_DIVISOR : room / 3;

	return Max(bytes, least_allowance(held, room));
}

/* The size that a consumer would reach if nothing held it back, at a guess. */
static int64
demand_of(const AaConsumer *consumer)
{
	return consumer->phase == AA_CONSUMER_FINISHED ?
			   0 :
			   Max(2 * consumer->used, consumer->expected);
}

/* By how much the consumers would grow.  The hungriest is never satisfied. */
static int64
growth_under(const AaBudget *budget, const AaConsumer *hungriest,
			 int64 allowance, bool some_shrink)
{
	int64 total = 0;

	for (int i = 0; i < budget->nconsumers; i++)
	{
		const AaConsumer *consumer = &budget->consumers[i];
		int64 size = consumer == hungriest ?
						 allowance :
						 Min(demand_of(consumer), allowance);

		if (consumer->phase != AA_CONSUMER_FINISHED &&
			(size > consumer->used ||
			 (some_shrink && consumer->phase == AA_CONSUMER_SPILLS)))
			total = Min(total + size - consumer->used, AA_UNLIMITED);
	}
	return total;
}

/* The largest allowance under which they grow by at most "usable". */
static int64
largest_allowance(const AaBudget *budget, int64 usable, bool some_shrink)
{
	const AaConsumer *hungriest = NULL;
	int64 too_much = budget->held + Max(budget->room, 0);

	/* Each of a plan's hundred partitions may keep what it was allowed. */
	int64 fits = Min(least_allowance(budget->held, budget->room),
					 too_much / Max(4 * budget->nconsumers, 1));

	for (int i = 0; i < budget->nconsumers; i++)
	{
		if (demand_of(&budget->consumers[i]) >
			(hungriest != NULL ? demand_of(hungriest) : 0))
			hungriest = &budget->consumers[i];
	}
	if (hungriest == NULL)
		return Max(usable, fits);

	while (too_much - fits > AA_KB)
	{
		int64 middle = fits + (too_much - fits) / 2;

		if (growth_under(budget, hungriest, middle, some_shrink) <= usable)
			fits = middle;
		else
			too_much = middle;
	}
	return fits;
}

/*
 * Returns the part of the room that is for consumers.  The rest is set aside
 * for what cannot spill.  That may double at a stroke, and a consumer that has
 * finished in memory can give nothing back.
 */
static int64
usable_room(const AaBudget *budget, int64 room, bool gathers)
{
	int64 all = budget->held + room;
	int64 unspillable = budget->held;

	for (int i = 0; i < budget->nconsumers; i++)
		unspillable -= budget->consumers[i].used;
	unspillable = Max(unspillable, 0);

	if (gathers)
		return room - Max(all / RESERVE_DIVISOR + unspillable,
						  all * 5 / 8 - unspillable);
	return room - (all / RESERVE_DIVISOR + unspillable / 4);
}

/*
 * All consumers get the same allowance, the largest under which they are
 * expected to fit.  So small ones get what they need, and large ones equal
 * parts of the rest.  One that has to shrink does so only at its next tuple,
 * which may be long in coming, so the others may not count on that.
 *
 * A statement that gathers can wait for the memory of other statements, so it
 * needs no more in reserve than it would if it were alone.
 */
AaShares
aa_share_out(const AaBudget *budget)
{
	int64 usable = usable_room(budget, budget->room, false);

	if (budget->gathers)
		usable = Min(usable, usable_room(budget, budget->room_if_alone, true));
	return (AaShares){.grow_to = largest_allowance(budget, usable, false),
					  .shrink_to = largest_allowance(budget, usable, true)};
}

int64
aa_allowance_of(const AaConsumer *consumer, AaShares shares)
{
	Assert(shares.grow_to <= shares.shrink_to);
	if (consumer->phase != AA_CONSUMER_SPILLS)
		return shares.grow_to;
	return Max(shares.grow_to, Min(consumer->used, shares.shrink_to));
}
