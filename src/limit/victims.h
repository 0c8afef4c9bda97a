/*
 * victims.h
 *	  Chooses statements to end at a shared limit, and asks them to.
 */
#ifndef AA_VICTIMS_H
#define AA_VICTIMS_H

#include "datatype/timestamp.h"

#include "account/slots.h"
#include "limit/decide.h"

/* A statement that wants others' memory at a shared limit. */
typedef struct AaAsker
{
	const AaUsage *usage;
	AaLimit which;
	TimestampTz since; /* when its wait began; 0 if it does not wait */
	bool has_waited;   /* for long enough to doubt those that it has asked */
} AaAsker;

typedef struct AaOtherStatement
{
	AaSlot *slot; /* NULL if there is none */
	uint32 number;
	int64 bytes;
	AaPriority priority;

	/* Only if its priority is below the asker's. */
	int64 yield;	 /* the part of "bytes" that an error would free */
	bool is_stalled; /* it is blocked on its client, and may never end */
	bool is_coming;	 /* it has been asked, or is ending already */
} AaOtherStatement;

/* The statements that could be ended for one at a shared limit. */
typedef struct AaVictims
{
	AaOtherStatement largest; /* of those with its priority */
	AaOtherStatement lowest;  /* the largest of the lowest priority below it */

	/* The yield of all below it that are not small, and two parts of that. */
	int64 lower_bytes;
	int64 coming_bytes;
	int64 stalled_bytes;
} AaVictims;

extern int64 aa_endable_bytes(AaSlot *slot);
extern AaOtherStatement aa_find_largest_statement(void);
extern AaVictims aa_find_victims(const AaAsker *asker);
extern void aa_ask_to_end(const AaOtherStatement *statement, AaLimit which,
						  bool resend);
extern void aa_ask_lower_to_end(const AaAsker *asker, const AaVictims *victims,
								int64 needed);

/* For the statement that is asked. */
extern void aa_read_end_request(AaUsage *usage);
extern void aa_note_ending(void);
extern bool aa_is_ending(void);
extern void aa_note_survival(int64 at_stake);
extern void aa_count_new_statement(void);

#endif /* AA_VICTIMS_H */
