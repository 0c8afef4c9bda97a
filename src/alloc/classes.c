/*
 * classes.c
 *	  Works out the size classes.
 */
#include "postgres.h"

#include "alloc/classes.h"

AaClasses aa_classes;

void
aa_classes_init(void)
{
	uint32 size = 0;
	uint32 request = 0;

	for (unsigned cls = 0; cls < AA_NCLASSES; cls++)
	{
		size += size < 128 ? 8 : size < 256 ? 16 : pg_prevpower2_32(size) / 4;
		aa_classes.span[cls] = size + sizeof(AaChunk);
		aa_classes.stamp[cls] = aa_stamp_for_tag(cls);
		while (request <= size)
			aa_classes.for_size[request++] = cls;
	}
	Assert(size == AA_MAX_SMALL);
}
