/*
 * turn.h
 *	  Who may grow with memory that cannot spill.  All sizes are in bytes.
 */
#ifndef AA_TURN_H
#define AA_TURN_H

#include "mcxt_shim.h"

typedef enum AaPlaceState
{
	AA_PLACE_GROWING, /* it is in line */
	AA_PLACE_WAITING, /* it is in line, and asleep */
	AA_PLACE_AT_WORK, /* it has grown lately, but is not in this line */
	AA_PLACE_PAUSED,  /* it has stopped growing, and should finish */
	AA_PLACE_STUCK	  /* no one can count on its memory coming back */
} AaPlaceState;

/* The place of one statement in the queue.  Small statements have none. */
typedef struct AaPlace
{
	uint64 ticket; /* lower is older; 0 if it needs no turn */
	AaPlaceState state;
	int64 bytes;
	int64 request; /* what it is waiting for, in addition to "bytes" */
} AaPlace;

static inline bool
aa_is_in_line(const AaPlace *place)
{
	return place->state == AA_PLACE_GROWING || place->state == AA_PLACE_WAITING;
}

/*
 * The queue under one shared limit, as our statement sees it.  Statements of a
 * lower priority are left out of it, also out of "total".
 */
typedef struct AaQueue
{
	int64 limit;
	int64 total;	 /* held under the limit, without the pools */
	int64 sheddable; /* the part of it that idle sessions could give back */
	int64 shedding;	 /* the part that they are giving back just now */
	int64 claimed;	 /* for higher priorities; see priority.c */
	int64 small;	 /* from aa_small_statement() */
	bool yields; /* is a higher priority at work that began before our wait? */

	/* Has our request failed to fit for longer than AA_PAUSED_AFTER_MS? */
	bool has_long_been_full;

	AaPlace mine;
	const AaPlace *others;
	int nothers;
} AaQueue;

extern bool aa_may_lack_turn(int64 limit, int64 total);
extern bool aa_groups_stand_aside(const AaQueue *queue, int64 limits,
								  int64 unused);
extern bool aa_has_turn(const AaQueue *queue);

#endif /* AA_TURN_H */
