/*
 * trim.h
 *	  Gives back all that a backend can rebuild or does not use.
 */
#ifndef AA_TRIM_H
#define AA_TRIM_H

#include "nodes/parsenodes.h"

#include "mcxt_shim.h"

/* The setting aset_alt.trim_above. */
extern AA_HIDDEN int aa_trim_above_kb;

extern int64 aa_trim(void);
extern void aa_trim_after_discard(const DiscardStmt *statement);
extern void aa_trim_if_due(void);

#endif /* AA_TRIM_H */
