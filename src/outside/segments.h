/*
 * segments.h
 *	  The shared memory that this process has made.  Sizes are in bytes.
 *
 * Any thread may call these functions.  They neither allocate nor throw.
 */
#ifndef AA_SEGMENTS_H
#define AA_SEGMENTS_H

#include "account/slots.h"

typedef enum AaSegmentKind
{
	AA_NO_SEGMENT,
	AA_WHOLE_SEGMENT,  /* counts with its size */
	AA_TOUCHED_SEGMENT /* counts with the pages that have been touched */
} AaSegmentKind;

extern void aa_segment_remember(void *address, Size size, AaSegmentKind kind);
extern AaSegmentKind aa_segment_forget(const void *address);
extern void aa_segment_note_memfd(int file);
extern int64 aa_library_shmem(AaSlot *slot, int pid);

#endif /* AA_SEGMENTS_H */
