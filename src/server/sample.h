/*
 * sample.h
 *	  Bounds the sample that autovacuum's ANALYZE takes.
 */
#ifndef AA_SAMPLE_H
#define AA_SAMPLE_H

#include "mcxt_shim.h"

extern const char *aa_sample_init(int64 (*most_bytes)(void));

#endif /* AA_SAMPLE_H */
