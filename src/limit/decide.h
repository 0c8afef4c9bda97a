/*
 * decide.h
 *	  The facts and the verdict of aa_decide().  All sizes are in bytes.
 */
#ifndef AA_DECIDE_H
#define AA_DECIDE_H

#include "account/account.h"
#include "account/groups.h"
#include "limit/policy.h"
#include "server/contexts.h"
#include "server/state.h"

typedef enum AaLimit
{
	AA_LIMIT_STATEMENT,
	AA_LIMIT_BACKEND,

	/* These two are the shared limits.  The same rules hold for both. */
	AA_LIMIT_CLUSTER,
	AA_LIMIT_GROUP
} AaLimit;

#define AA_NLIMITS 4
#define AA_NSHARED 2
#define AA_NO_LIMITS                                                           \
	{                                                                          \
		AA_UNLIMITED, AA_UNLIMITED, AA_UNLIMITED, AA_UNLIMITED                 \
	}

static inline bool
aa_is_shared(AaLimit limit)
{
	return limit >= AA_LIMIT_CLUSTER;
}

/* The place of a shared limit in an array of AA_NSHARED. */
#define AA_SHARED(which) ((which) -AA_LIMIT_CLUSTER)

/*
 * Loops over the shared limits that are on, the cluster's first.  Unrolled, it
 * costs a short statement no more than a test of each.
 */
/* clang-format off */
#define aa_foreach_shared(which, limits) \
	_Pragma("GCC unroll 2") \
	for (AaLimit which = AA_LIMIT_CLUSTER; (which) < AA_NLIMITS; (which)++) \
		if ((limits)[which] != AA_UNLIMITED)
/* clang-format on */

static inline bool
aa_has_shared_limit(const int64 limit[AA_NLIMITS])
{
	return limit[AA_LIMIT_CLUSTER] != AA_UNLIMITED ||
		   limit[AA_LIMIT_GROUP] != AA_UNLIMITED;
}

static inline int64
aa_tightest(const int64 limit[AA_NLIMITS])
{
	return Min(Min(limit[AA_LIMIT_STATEMENT], limit[AA_LIMIT_BACKEND]),
			   Min(limit[AA_LIMIT_CLUSTER], limit[AA_LIMIT_GROUP]));
}

/* What passing a limit means for this process, at this moment. */
typedef enum AaProcessClass
{
	/* A client backend after its login, or one of its parallel workers. */
	AA_PROCESS_LIMITED,

	/*
	 * A walsender, an autovacuum worker or a background worker.  An error can
	 * stall its work for good, so a limit that it passes is only logged.  It is
	 * refused when the container or machine is about to be full.
	 */
	AA_PROCESS_SERVICE,

	/*
	 * Any other process, and a client's lazy VACUUM while it is not evaluating
	 * index expressions.  No limit applies to it.
	 */
	AA_PROCESS_EXEMPT
} AaProcessClass;

/* How far a statement may go past backend_limit; see session/classify.c. */
typedef enum AaStatementClass
{
	AA_STATEMENT_ORDINARY,
	AA_STATEMENT_QUERY,			   /* gives back most of what it takes */
	AA_STATEMENT_CLEANUP,		   /* is needed to get back under the limit */
	AA_STATEMENT_PREPARED_CLEANUP, /* clean-up that is prepared by name */
	AA_STATEMENT_UNPARSED,		   /* may yet turn out to be any of these */
	AA_STATEMENT_UNPARSED_AFTER_FAILURE
} AaStatementClass;

/* The other processes under one shared limit. */
typedef struct AaCrowd
{
	int64 small;	   /* see aa_small_statement() */
	int64 others_kept; /* their pools' counted part; see aa_counted_pool() */
	int64 excused;	   /* left out of the total; see aa_excused() */

	/*
	 * These are filled in only if AaUsage.spills is set.  priority.c fills in
	 * lower_growth, higher_growth and claimed.
	 */
	int64 others_growth; /* of all other statements together */
	int64 others_wanted; /* by their waiting requests, or promised to them */
	int64 lower_growth;	 /* the part of others_growth of lower priorities */
	int64 higher_growth; /* the part of others_growth of higher priorities */
	int64 claimed;		 /* the part of others_wanted for higher ones */
} AaCrowd;

/* The facts that tell whether a request fits.  They are cheap to gather. */
typedef struct AaUsage
{
	AaProcessClass process;
	AaStatementClass statement;
	bool has_query_text;
	bool spills; /* aset_alt.spill is on, and applies to this process */

	int64 limit[AA_NLIMITS]; /* AA_UNLIMITED if off */
	int64 held[AA_NLIMITS];	 /* by the statement, the backend, and so on */
	int64 backend_at_start;	 /* of the statement */

	/* These are known only under a shared limit. */
	int group;
	AaPriority priority;
	int64 gathered;	  /* see aa_slot_gathered() */
	bool is_squeezed; /* more would be excused, if the container had room */

	/* What the container has free; AA_UNLIMITED in a vacuum's own work. */
	int64 until_full;

	/*
	 * These are for a service.  least_culprit also applies to a writer of files
	 * on tmpfs.
	 */
	bool was_logged;
	int64 least_culprit; /* least size to refuse in a full container */

	/* These are filled in only with aset_alt.spill on. */
	int64 promised;			/* to this process; see aa_promise() */
	bool is_about_to_spill; /* see aa_usage_note_about_to_spill() */
	int participants;		/* processes that run this statement */

	/* The backend's growth since a statement first left it over its limit. */
	int64 added_while_over;

	/*
	 * The statement that another process last asked to end, and its size then.
	 * That is this statement only if the numbers are equal.
	 */
	uint32 statement_number;
	uint32 chosen_number;
	int64 chosen_size; /* 0 if none was ever chosen */
	AaLimit chosen_at;
	bool is_chosen_for_higher; /* did a higher priority ask? */

	/* Each of these is filled in only while its limit is on. */
	AaCrowd crowd[AA_NSHARED];
} AaUsage;

static inline const AaCrowd *
aa_crowd(const AaUsage *usage, AaLimit which)
{
	Assert(aa_is_shared(which) && usage->limit[which] != AA_UNLIMITED);
	return &usage->crowd[AA_SHARED(which)];
}

static inline bool
aa_is_asked_to_end(const AaUsage *usage)
{
	return usage->chosen_size > 0 &&
		   usage->chosen_number == usage->statement_number;
}

/*
 * Does a request to end still apply to a statement that now has "size" bytes?
 * It lapses once the statement has given back over half of chosen_size.
 */
static inline bool
aa_is_still_as_chosen(int64 size, int64 chosen_size)
{
	return size >= chosen_size / 2;
}

/* The group whose processes share that limit; AA_NO_GROUP stands for all. */
static inline int
aa_group_under(const AaUsage *usage, AaLimit which)
{
	return which == AA_LIMIT_GROUP ? usage->group : AA_NO_GROUP;
}

/* Returns what is free under a shared limit; it is negative past the limit. */
static inline int64
aa_shared_room(const AaUsage *usage, AaLimit which)
{
	return usage->limit[which] - usage->held[which];
}

typedef enum AaOccasion
{
	AA_ON_ALLOCATION,
	AA_ON_CHECK, /* for interrupts, or when a statement has been parsed */
	AA_ON_STATEMENT_END
} AaOccasion;

/* Tells on whose behalf memory is requested. */
typedef enum AaRequester
{
	AA_FOR_CONTEXT,
	AA_FOR_SERVER,	/* the server's own call of malloc() */
	AA_FOR_LIBRARY, /* a library, which may never come to a check */
	AA_FOR_SEGMENT, /* a segment of dynamic shared memory */
	AA_FOR_FILE /* a temporary file on tmpfs; only the container bounds it */
} AaRequester;

/* Might the process have caches to give up? */
typedef enum AaShedding
{
	AA_SHED_NOTHING,
	AA_SHED_LATER, /* yes, but that is not safe here */
	AA_SHED_NOW
} AaShedding;

/*
 * What other processes can be made to give back under one shared limit.  A
 * rival is another statement under that limit.
 */
typedef struct AaRivals
{
	int64 will_shed; /* pools and caches that others were asked for */

	/*
	 * These are sizes of statements that could be ended for ours.  One of a
	 * higher priority never can be.
	 */
	int64 lower;   /* sum of those of lower priority that are not small */
	int64 largest; /* the largest of our priority; 0 if there is none */
	bool victim_takes_turns; /* see aa_queue_has_grown_lately() */
} AaRivals;

typedef struct AaFacts
{
	AaOccasion occasion;
	AaUsage usage;
	AaServerState server;

	/* These describe the allocation.  On other occasions they are all zero. */
	int64 request;
	AaRequester requester;
	AaLifetime lifetime; /* of the context that asks */
	bool in_message_context;
	bool must_not_fail;	  /* the server would not survive a failure */
	bool would_lose_data; /* if it failed; see aa_caller_may_discard_texts() */
	bool is_for_parallel_query; /* see aa_caller_is_parallel_query() */

	/* These count from when the statement was last within all limits. */
	int64 overdrawn;
	int waited_ms;

	/* These tell which steps have not been tried yet for this decision. */
	bool can_release;
	AaShedding shedding;

	AaRivals rivals[AA_NSHARED];

	/*
	 * Has aa_has_turn() said that the statement must wait?  The caller asks it
	 * only if aa_may_wait_for_turn() is true.
	 */
	bool is_out_of_turn;
	AaLimit held_at; /* the limit whose line holds it back */

	/* An error was raised for an allocation, and its context is still there. */
	bool has_suspect_context;

	/*
	 * malloc() or its kin has been made to fail, and no error has come of it.
	 */
	bool library_was_refused;
} AaFacts;

/*
 * The actions are in order of harshness, and are compared by their values.
 * Those up to AA_DEFER let the request have its memory.
 */
typedef enum AaAction
{
	AA_GRANT,
	AA_LOG,		/* grant, and log that the limit was passed */
	AA_DEFER,	/* grant, and decide again at the next check */
	AA_WAIT,	/* for others to give memory back, and decide again */
	AA_RELEASE, /* return free memory to the system, and decide again */
	AA_SHED,	/* give up caches, and decide again */
	AA_REFUSE,	/* raise an ERROR, or return NULL to a library */
	AA_REPEAT,	/* raise the ERROR for the last refusal */
	AA_END_SESSION
} AaAction;

typedef struct AaVerdict
{
	AaAction action;
	AaLimit limit; /* the one that is passed, unless AA_GRANT */

	/*
	 * For each shared limit, should other statements under it be asked to end
	 * before the action is taken?  aa_lower_must_end() says which ones.
	 */
	bool ends_rival[AA_NSHARED];
} AaVerdict;

/* What the cluster or a group holds, as one process sees it. */
typedef struct AaHoldings
{
	int64 limit;
	int64 full_at;
	int64 total;

	/* Parts of the total. */
	int64 statements; /* growth of the statements that can be refused */
	int64 spared;	  /* the growth that no limit refuses */
	int64 own;		  /* what the process held before its statement */
} AaHoldings;

extern int64 aa_excused(const AaHoldings *holdings, bool *is_squeezed);
extern AaVerdict aa_decide(const AaFacts *facts);

/* Parts of the decision, for callers that want to avoid asking for it. */
extern int64 aa_room(const AaUsage *usage);
extern bool aa_shared_limit_is_short(const AaUsage *usage, AaLimit which);
extern bool aa_is_far_over(const AaUsage *usage, AaLimit which, int64 request);
extern int64 aa_size_at_stake(const AaUsage *usage);
extern bool aa_is_chosen_to_end(const AaUsage *usage);
extern int64 aa_shortfall(const AaFacts *facts, AaLimit which);
extern bool aa_lower_must_end(const AaFacts *facts, AaLimit which);
extern bool aa_waits_in_allocation(int64 request);
extern bool aa_may_wait_for_turn(const AaFacts *facts);
extern bool aa_others_should_give_way(const AaFacts *facts);
extern bool aa_may_shed(const AaFacts *facts);
extern bool aa_fits(const AaUsage *usage, int64 request);

extern AaVerdict aa_decide_for_thread(const AaUsage *usage, int64 request);

#endif /* AA_DECIDE_H */
