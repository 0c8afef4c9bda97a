/*
 * cluster.h
 *	  Asks others for their pools and caches.
 */
#ifndef AA_CLUSTER_H
#define AA_CLUSTER_H

#include "account/slots.h"
#include "limit/decide.h"

/*
 * A waiter repeats its requests after this long, in case one was lost.  From
 * then on it also stops counting on lower statements that cannot give their
 * memory back; see read_rival() in victims.c.
 */
#define AA_RESEND_AFTER_MS 500

extern void aa_nudge_init(void (*handler)(int));
extern bool aa_nudge(AaSlot *slot);
extern bool aa_may_skip_slots(const AaUsage *usage, AaLimit which,
							  int64 request, int64 growth);
extern int64 aa_sheddable(int number);
extern int64 aa_ask_to_shed(int group, int64 limit, int64 total, bool resend);
extern int64 aa_ask_for_all_pools(bool resend);
extern int64 aa_ask_to_give_way(const AaUsage *usage, AaLimit which,
								int64 request, bool resend);

#endif /* AA_CLUSTER_H */
