/*
 * queue.h
 *	  The statements that take turns to grow near a shared limit.
 *
 * Only aa_queue_serve_interrupts() can throw.
 */
#ifndef AA_QUEUE_H
#define AA_QUEUE_H

#include "account/slots.h"
#include "limit/decide.h"

/*
 * The setting aset_alt.max_wait.  Once a statement has waited this long in all,
 * it goes on out of turn, and may be refused.
 */
extern AA_HIDDEN int aa_max_wait_ms;

extern void aa_queue_answer_nudge(void);
extern bool aa_queue_query_needs_check(void);
extern bool aa_queue_is_out_of_turn(const AaUsage *usage, int64 request,
									AaLimit *held_at);
extern void aa_queue_note_spillable(int64 bytes, bool may_grow);
extern void aa_queue_lower_spillable(int64 bytes);
extern int64 aa_queue_sleep(AaLimit which);
extern void aa_queue_serve_interrupts(AaLimit which);
extern bool aa_queue_has_grown_lately(AaSlot *slot);
extern bool aa_queue_is_serving_interrupts(void);
extern void aa_queue_stop_waiting(void);
extern void aa_queue_forget_request(void);
extern void aa_queue_leave(void);

#endif /* AA_QUEUE_H */
