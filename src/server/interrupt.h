/*
 * interrupt.h
 *	  Makes a process call aa_events.interrupt at its next check for interrupts.
 */
#ifndef AA_INTERRUPT_H
#define AA_INTERRUPT_H

#include "port/atomics.h"

#include "mcxt_shim.h"

/*
 * A process's state as a target, in shared memory.  It is private to
 * interrupt.c.
 */
typedef struct AaInterruptTarget
{
	pg_atomic_uint32 state;
} AaInterruptTarget;

extern const char *aa_interrupt_prove(void);
extern void aa_interrupt_hide_listings(void);
extern void aa_interrupt_attach(AaInterruptTarget *target);

extern void aa_interrupt(AaInterruptTarget *target, pid_t pid, bool resend);
extern void aa_interrupt_self(void);
extern void aa_serve_other_interrupts(void);
extern bool aa_interrupt_is_nested(void);
extern void aa_interrupt_forget_listings(void);

/* Why the server is asking TopMemoryContext for its statistics. */
typedef enum AaStatsReason
{
	AA_STATS_FOR_TOTALS,
	AA_STATS_FOR_OUT_OF_MEMORY, /* it is about to raise that error */
	AA_STATS_FOR_INTERRUPT		/* call aa_interrupt_handle() */
} AaStatsReason;

extern AaStatsReason aa_stats_reason(MemoryStatsPrintFunc print,
									 bool to_stderr);
extern bool aa_interrupt_handle(void);
extern void aa_protect_listing(void);

#endif /* AA_INTERRUPT_H */
