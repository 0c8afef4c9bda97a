/*
 * cluster.h
 *	  Asks other sessions to shed their caches, or the largest statement to end.
 */
#ifndef AA_CLUSTER_H
#define AA_CLUSTER_H

#include "account/slots.h"

typedef struct AaOtherStatement
{
	AaSlot *slot; /* NULL if there is none */
	uint32 number;
	int64 bytes;
} AaOtherStatement;

/* Makes a process that waits for its client empty its pool; may be 0. */
extern AA_HIDDEN int aa_pool_signal;

extern int64 aa_ask_to_shed(int64 limit, int64 total, bool resend);
extern void aa_ask_for_pools(bool is_at_limit, bool resend);
extern AaOtherStatement aa_find_largest_statement(bool with_services);
extern void aa_ask_to_end(const AaOtherStatement *statement, bool resend);
extern void aa_read_end_request(uint32 *number, int64 *bytes);
extern void aa_forget_end_request(void);
extern void aa_count_new_statement(void);

#endif /* AA_CLUSTER_H */
