/*
 * cluster.h
 *	  Asks others for their pools and caches, or for a statement to end.
 */
#ifndef AA_CLUSTER_H
#define AA_CLUSTER_H

#include "account/slots.h"
#include "limit/decide.h"

typedef struct AaOtherStatement
{
	AaSlot *slot; /* NULL if there is none */
	uint32 number;
	int64 bytes;
	AaPriority priority;
} AaOtherStatement;

/* The statements that could be ended for one at a shared limit. */
typedef struct AaVictims
{
	AaOtherStatement largest; /* of those with its priority */
	AaOtherStatement lowest;  /* the largest of the lowest priority below it */
	int64 lower_bytes;		  /* of all below it that are not small */
} AaVictims;

extern void aa_nudge_init(void (*handler)(int));
extern bool aa_nudge(AaSlot *slot);
extern int64 aa_sheddable(int number);
extern int64 aa_ask_to_shed(int group, int64 limit, int64 total, bool resend);
extern int64 aa_ask_to_give_way(const AaUsage *usage, AaLimit which,
								int64 request, bool resend);
extern int64 aa_endable_bytes(AaSlot *slot);
extern AaOtherStatement aa_find_largest_statement(void);
extern AaVictims aa_find_victims(const AaUsage *usage, AaLimit which,
								 bool has_waited);
extern void aa_ask_to_end(const AaOtherStatement *statement, AaLimit which,
						  bool resend);
extern void aa_ask_lower_to_end(const AaUsage *usage, AaLimit which,
								int64 needed, bool has_waited);
extern void aa_read_end_request(AaUsage *usage);
extern void aa_forget_end_request(void);
extern void aa_count_new_statement(void);

#endif /* AA_CLUSTER_H */
