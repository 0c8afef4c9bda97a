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
	bool has_waited;   /* for AA_RESEND_AFTER_MS or more? */
} AaAsker;

/* Another process's statement, as read from its slot. */
typedef struct AaOtherStatement
{
	AaSlot *slot; /* NULL if there is none */
	uint32 number;
	int64 bytes;
	AaPriority priority;

	/* These are filled in only if its priority is below the asker's. */
	int64 yield;	 /* the part of "bytes" that an error would free */
	bool is_stalled; /* it is blocked on its client, and may never end */
	bool is_coming;	 /* it has been asked, or is ending already */
} AaOtherStatement;

/* The statements that could be ended for one at a shared limit. */
typedef struct AaVictims
{
	AaOtherStatement largest; /* of those with the asker's priority */
	AaOtherStatement lowest;  /* the first to end of those with a lower one */

	/*
	 * lower_bytes is the yield of all statements of a lower priority that are
	 * not small.  The other two are the parts of it with is_coming and
	 * is_stalled set.
	 */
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

/* These are called by the statement that is asked to end. */
extern void aa_read_end_request(AaUsage *usage);
extern void aa_note_ending(void);
extern bool aa_is_ending(void);
extern void aa_note_survival(int64 at_stake);
extern void aa_count_new_statement(void);

#endif /* AA_VICTIMS_H */
