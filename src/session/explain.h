/*
 * explain.h
 *	  Adds our figures to the output of EXPLAIN ANALYZE.
 */
#ifndef AA_EXPLAIN_H
#define AA_EXPLAIN_H

#include "tcop/dest.h"

#include "mcxt_shim.h"

/* The setting aset_alt.explain. */
extern AA_HIDDEN bool aa_explain;

extern DestReceiver *aa_explain_begin(Node *statement, DestReceiver *dest);
extern void aa_explain_end(DestReceiver *dest);

#endif /* AA_EXPLAIN_H */
