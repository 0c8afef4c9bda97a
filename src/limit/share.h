/*
 * share.h
 *	  Who gets how much.  All sizes are in bytes.
 */
#ifndef AA_SHARE_H
#define AA_SHARE_H

#include "limit/decide.h"
#include "server/consumer.h"

/* Caches */

extern int64 aa_surplus(AaLimit which, int64 limit, int64 held);
extern int64 aa_pool_share(int64 cluster_limit, int64 held, int64 others_pools);

/* Within a statement */

/* What one process knows of its part of the statement. */
typedef struct AaBudget
{
	int64 held;			 /* its growth so far */
	int64 room;			 /* from aa_spill_room() */
	int64 room_if_alone; /* from aa_room_if_alone() */
	bool gathers;		 /* something that cannot spill is likely to grow */
	const AaConsumer *consumers;
	int nconsumers;
} AaBudget;

typedef struct AaShares
{
	int64 grow_to;	 /* for any consumer, running or yet to start */
	int64 shrink_to; /* for one that already has more; never less than that */
} AaShares;

extern int64 aa_spill_room(const AaUsage *usage);
extern int64 aa_room_if_alone(const AaUsage *usage);
extern int64 aa_most_kept(const AaUsage *usage);
extern int64 aa_planner_allowance(const int64 limit[AA_NLIMITS]);
extern bool aa_jit_fits(const int64 limit[AA_NLIMITS], int processes);
extern int64 aa_first_allowance(int64 held, int64 room, bool is_watched);
extern AaShares aa_share_out(const AaBudget *budget);
extern int64 aa_allowance_of(const AaConsumer *consumer, AaShares shares);

/* Between statements */

typedef enum AaPlaceState
{
	AA_PLACE_GROWING,
	AA_PLACE_WAITING,
	AA_PLACE_PAUSED, /* has stopped growing for now, but should finish */
	AA_PLACE_STUCK	 /* has long been blocked on a lock or on its client */
} AaPlaceState;

/* A statement's place in the queue. */
typedef struct AaPlace
{
	uint64 ticket; /* lower is older */
	AaPlaceState state;
	int64 bytes;
} AaPlace;

typedef struct AaQueue
{
	int64 limit;
	int64 total;	  /* held by the cluster */
	int clients;	  /* connected, whether busy or not */
	int64 usual_peak; /* of the statements that have left the queue lately */

	AaPlace mine;
	int64 request;
	const AaPlace *others;
	int nothers;
} AaQueue;

extern bool aa_needs_ticket(const AaUsage *usage, int64 request);
extern bool aa_cluster_is_busy(const AaUsage *usage, int64 request);
extern int64 aa_small_statement(const AaQueue *queue);
extern bool aa_has_turn(const AaQueue *queue);

#endif /* AA_SHARE_H */
