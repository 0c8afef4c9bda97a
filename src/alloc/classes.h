/*
 * classes.h
 *	  The size classes of small chunks.
 */
#ifndef AA_CLASSES_H
#define AA_CLASSES_H

#include "port/pg_bitutils.h"

#include "mcxt_shim.h"

/* Classes step by 8 bytes to 128, by 16 to 256, then four to a doubling. */
#define AA_NCLASSES 44
#define AA_MAX_SMALL 8192

/* Constant after aa_classes_init(). */
typedef struct AaClasses
{
	/*
	 * The free lists of a set that has none yet.  They are all empty, so that
	 * allocation need not treat such a set differently.
	 */
	AaChunk *no_lists[AA_NCLASSES];

	/* Bytes that a chunk of each class spans, its header included. */
	uint32 span[AA_NCLASSES];

	/* What aa_chunk_stamp_with() takes for a chunk of each class. */
	uint64 stamp[AA_NCLASSES];

	/* The class for each size in bytes, under alt's policy. */
	uint8 for_size[AA_MAX_SMALL + 1];
} AaClasses;

extern AA_HIDDEN AaClasses aa_classes;

extern void aa_classes_init(void);

static inline Size
aa_class_size(unsigned cls)
{
	Assert(cls < AA_NCLASSES);
	return aa_classes.span[cls] - sizeof(AaChunk);
}

/* classic uses only those of alt's classes that are powers of two. */
static inline unsigned
aa_classic_class(Size size)
{
	Assert(size <= AA_MAX_SMALL);
	return aa_classes.for_size[pg_nextpower2_32(Max(size, 8))];
}

#endif /* AA_CLASSES_H */
