/*
 * cluster.h
 *	  Asks others for their pools and caches, or the largest statement to end.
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
} AaOtherStatement;

extern void aa_nudge_init(void (*handler)(int));
extern bool aa_nudge(AaSlot *slot);
extern int64 aa_sheddable(int number);
extern int64 aa_ask_to_shed(int64 limit, int64 total, bool resend);
extern int64 aa_ask_to_give_way(const AaUsage *usage, int64 request,
								bool resend);
extern AaOtherStatement aa_find_largest_statement(bool with_services);
extern void aa_ask_to_end(const AaOtherStatement *statement, bool resend);
extern void aa_read_end_request(uint32 *number, int64 *bytes);
extern void aa_forget_end_request(void);
extern void aa_count_new_statement(void);

#endif /* AA_CLUSTER_H */
