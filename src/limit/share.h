/*
 * share.h
 *	  How much each sort, hash table and tuple store may hold.
 *
 * All sizes are in bytes.
 */
#ifndef AA_SHARE_H
#define AA_SHARE_H

#include "limit/decide.h"
#include "server/consumer.h"
#include "server/work_mem.h"

/*
 * The room of one process of a statement.  "alone", "free", "spare", "half" and
 * "assured" each say how much more the process could take, by different
 * measures.  They are negative if it has too much, and AA_UNLIMITED if no limit
 * applies.
 */
typedef struct AaRoom
{
	int64 held;	   /* its growth so far */
	int64 alone;   /* if all other statements had ended */
	int64 free;	   /* beside the other statements; at most "alone" */
	int64 spare;   /* like "free", less the reserves of shared limits */
	int64 half;	   /* before the whole statement has half of its room */
	int64 assured; /* the half of shared limits that turn.c keeps for it */
	int64 lower;   /* what statements of a lower priority hold of "alone" */
} AaRoom;

#define AA_ALL_ROOM(held)                                                      \
	{                                                                          \
		(held), AA_UNLIMITED, AA_UNLIMITED, AA_UNLIMITED, AA_UNLIMITED,        \
			AA_UNLIMITED, 0                                                    \
	}

/* The facts on which the allowances of new consumers depend. */
typedef struct AaNeeds
{
	AaPlanNeeds plans;
	bool is_followed; /* will a review find each sort and store? */
	bool is_starting; /* is the executor being started? */
	bool is_for_bitmap;
	bool can_wait; /* can it wait for its turn?  A vacuum cannot */
	bool builds_with_workers;

	/*
	 * This is from AaPlanSurvey while a plan with shared tables is running, and
	 * otherwise 0.  shm_allowance, least_shared and segment_bytes matter only
	 * if it is not 0.
	 */
	int shared_at_once;

	int64 shm_allowance;  /* from aa_dev_shm_claim() */
	int64 least_shared;	  /* the least allowance of a shared table */
	int64 segment_bytes;  /* this process's part of the query's segments */
	int64 next_allowance; /* see AaHookFrame */
	int64 held_at_start;  /* growth when the executor's start began */
	int64 held_by_caller; /* growth before the innermost utility statement */
} AaNeeds;

extern AaRoom aa_find_room(const AaUsage *usage, int64 held);
extern AaRoom aa_find_undivided_room(const AaUsage *usage, int64 held);
extern bool aa_is_within_share(const AaRoom *room, int64 request);
extern AaMemoryBounds aa_first_allowances(const AaRoom *room,
										  const AaNeeds *needs);
extern int64 aa_estimate_bound(const AaRoom *room);
extern bool aa_is_crowded(const AaRoom *room);
extern bool aa_shared_tables_give_way(const AaRoom *room);
extern int64 aa_planner_allowance(const int64 limit[AA_NLIMITS]);
extern bool aa_jit_fits(const AaRoom *room);
extern int64 aa_review_step(const AaRoom *room);
extern void aa_share_out(const AaRoom *room, bool gathers,
						 AaConsumer *consumers, int count);
extern void aa_share_out_in_leader(const AaRoom *room, const AaRoom *undivided,
								   bool gathers, AaConsumer *consumers,
								   int count);
extern int64 aa_promise(const AaConsumer *consumers, int count);

#endif /* AA_SHARE_H */
