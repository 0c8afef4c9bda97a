/*
 * compact.h
 *	  Releases those blocks of a context that hold only free chunks.
 */
#ifndef AA_COMPACT_H
#define AA_COMPACT_H

#include "mcxt_shim.h"

extern void aa_compact(MemoryContext context);

#endif /* AA_COMPACT_H */
