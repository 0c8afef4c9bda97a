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
	/* It grows, and keeps what it has whatever its allowance. */
	AA_CONSUMER_GROWS,

	/* It grows, but shrinks to a lower allowance. */
	AA_CONSUMER_SPILLS,

	/* It is a sort that does not fit in memory, and shrinks too. */
	AA_CONSUMER_WRITES_RUNS,

	/* It neither grows nor shrinks. */
	AA_CONSUMER_FINISHED
} AaConsumerPhase;

typedef struct AaConsumer
{
	AaConsumerPhase phase;
	int64 used;
	int64 expected; /* its final size by the planner, or 0 if unknown */
	int64 planned;	/* the size of a hash join's planned batch, or 0 */
	int64 refill;	/* what it holds again in each batch or run; or 0 */
	int64 array;	/* the part of a sort or store that doubles, if allowed */
	int64 jump;		/* what it may take at once to double its buckets */
	int64 groups;	/* how many a hash aggregate has in memory */
	bool is_sort;
	bool is_hash;		  /* hash_mem_multiplier applies to it */
	bool is_rescanned;	  /* it is read many times, so spilling costs more */
	bool is_serial;		  /* only the leader of a parallel query has one */
	bool is_shared;		  /* all processes of a query fill this table */
	bool gathers;		  /* its groups collect rows, which cannot spill */
	bool rereads_setting; /* it reads work_mem again for each batch */

	/* A context in which it has freed many tuples, or NULL. */
	MemoryContext to_compact;

	/*
	 * The allowance that the user's settings would give it.  This is 0 if that
	 * is not known, and then its allowance can only fall.
	 */
	int64 most;

	/*
	 * confine() keeps the object within its allowance, as far as that lets it
	 * make progress.  Call it only in a review.  Both fields are NULL for an
	 * object that is yet to be made, or cannot be changed.
	 */
	void (*confine)(const struct AaConsumer *consumer);
	void *object;

	/*
	 * book() tells the object what it holds, if it may fail to count that
	 * itself.  Call it in every review.  It is NULL for all other objects.
	 */
	void (*book)(const struct AaConsumer *consumer);

	/* limit/share.c sets these. */
	int64 allowance;
	int64 ceiling;	 /* what it could safely hold if no one else ran */
	int64 undivided; /* its allowance if the leader had all the room */
} AaConsumer;

/*
 * Is there room for a jump on top of the consumer's allowance?  limit/share.c
 * sets an allowance above the size of the jump only if there is.
 */
static inline bool
aa_jump_fits(const AaConsumer *consumer)
{
	return consumer->allowance > consumer->jump;
}

/* What plans need of the settings, for consumers that they are yet to make. */
typedef struct AaPlanNeeds
{
	int64 hash_join_bytes;	/* estimate for the largest hash join */
	int64 hash_agg_floor;	/* the least that gives a batch several groups */
	bool rescans_hash_join; /* a hash join is run many times */
} AaPlanNeeds;

#endif /* AA_CONSUMER_H */
