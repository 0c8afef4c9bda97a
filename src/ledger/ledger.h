/*
 * ledger.h
 *	  Counts the bytes that this process's contexts hold.
 *
 * Bytes are charged when a context gets a block, never per chunk.  Between
 * the floor and the ceiling a charge or credit is a few private stores.
 * Crossing either settles: publishes the count and works both out anew.
 */
#ifndef AA_LEDGER_H
#define AA_LEDGER_H

#include "mcxt_shim.h"

#define AA_KB INT64CONST(1024)
#define AA_MB (1024 * AA_KB)

/* More than any process can hold, yet safe to add to. */
#define AA_UNLIMITED (INT64CONST(1) << 56)

/* All sizes are in bytes. */
typedef struct AaLedger
{
	int64 held;
	int64 peak;	   /* of held, since it was last folded in */
	int64 ceiling; /* settle before going above */
	int64 floor;   /* settle after going below */
	bool wary;	   /* even an allocation within a block should ask */
	int64 pooled;  /* free memory in the pool, which maintains this */
	int64 spare;   /* most that the limits leave for the pool */
} AaLedger;

extern AA_HIDDEN AaLedger aa_ledger;

/* The state of one aa_ledger_measure_begin(). */
typedef struct AaMeasure
{
	int64 start;
	int64 outer_peak;
} AaMeasure;

extern void aa_ledger_settle(void);

extern void aa_ledger_mark(void);
extern int64 aa_ledger_restart_at_mark(void);
extern void aa_ledger_add_old(int64 bytes);
extern void aa_ledger_resume(int64 bytes);
extern int64 aa_ledger_statement_base(void);
extern int64 aa_ledger_statement_bytes(void);
extern int64 aa_ledger_statement_peak(void);
extern int64 aa_ledger_process_peak(void);

extern void aa_ledger_measure_begin(AaMeasure *measure);
extern int64 aa_ledger_measure_end(const AaMeasure *measure);

/* Count bytes that are already allocated.  The caller settles if need be. */
static inline void
aa_ledger_add(int64 bytes)
{
	aa_ledger.held += bytes;
	if (aa_ledger.held > aa_ledger.peak)
		aa_ledger.peak = aa_ledger.held;
}

/* Can this much be added without consulting the limits? */
static inline bool
aa_ledger_has_room(int64 bytes)
{
	return aa_ledger.held + bytes <= aa_ledger.ceiling;
}

static inline void
aa_ledger_credit(int64 bytes)
{
	aa_ledger.held -= bytes;
	if (unlikely(aa_ledger.held < aa_ledger.floor))
		aa_ledger_settle();
}

#endif /* AA_LEDGER_H */
