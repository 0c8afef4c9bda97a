/*
 * consumer.h
 *	  Describes one of the server's objects that can use the disk.
 *
 * Each such object has an allowance, which it took from work_mem when it was
 * made, and compares with its size whenever it gets a tuple.  So lowering the
 * allowance makes the server's own code spill, at a moment of its own choice.
 *
 * All sizes are in bytes.
 */
#ifndef AA_CONSUMER_H
#define AA_CONSUMER_H

#include "mcxt_shim.h"

typedef enum AaConsumerPhase
{
	AA_CONSUMER_GROWS,		 /* and keeps what it has, whatever its allowance */
	AA_CONSUMER_SPILLS,		 /* grows, but shrinks to a lower allowance */
	AA_CONSUMER_WRITES_RUNS, /* a sort that does not fit; it shrinks too */
	AA_CONSUMER_FINISHED	 /* neither grows nor shrinks */
} AaConsumerPhase;

typedef struct AaConsumer
{
	AaConsumerPhase phase;
	int64 used;
	int64 expected; /* in the end, by the planner; 0 if unknown */
	int64 planned;	/* what a hash join has chosen its batches for; or 0 */
	int64 refill;	/* what it holds again in each batch or run; or 0 */
	int64 array;	/* the part of a sort or store that doubles, if allowed */
	int64 jump;		/* what it may take at once, whatever its allowance */
	int64 groups;	/* that a hash aggregate has in memory */
	bool is_sort;
	bool is_hash;		  /* so that hash_mem_multiplier applies to it */
	bool is_rescanned;	  /* so that spilling would be paid for many times */
	bool is_serial;		  /* only the leader of a parallel query has one */
	bool is_shared;		  /* a hash table that all processes of a query fill */
	bool gathers;		  /* what it holds goes on growing, and cannot spill */
	bool rereads_setting; /* for a new allowance, at each batch */
	bool needs_reviews;	  /* it heeds its allowance only just after confine() */

	/*
	 * The allowance that the user's settings would give it.  This is 0 if that
	 * is not known, and then its allowance can only fall.
	 */
	int64 most;

	/*
	 * Keeps the object within its allowance, as far as that lets it make
	 * progress.  Call it only at a check for interrupts.  Both are NULL for an
	 * object that is yet to be made, or cannot be changed.
	 */
	void (*confine)(const struct AaConsumer *consumer);
	void *object;

	/* These are set by share.c. */
	int64 allowance;
	int64 undivided; /* its allowance if the leader had all the room */
} AaConsumer;

/* What plans need of the settings, for consumers that they are yet to make. */
typedef struct AaPlanNeeds
{
	int64 hash_join_bytes;	/* the estimate for the largest hash join */
	int64 hash_agg_floor;	/* with less, a batch would have a single group */
	bool rescans_hash_join; /* which is built again each time if in batches */
} AaPlanNeeds;

#endif /* AA_CONSUMER_H */
