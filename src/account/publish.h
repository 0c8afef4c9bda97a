/*
 * publish.h
 *	  Keeps a process's slot, and its part of the totals, up to date.
 */
#ifndef AA_PUBLISH_H
#define AA_PUBLISH_H

#include "account/slots.h"

extern bool aa_slots_claim(void);
extern void aa_slot_publish(int64 held, int64 growth, int64 peak);
extern bool aa_slot_publish_alone(int64 held, int64 pooled, int64 peak,
								  int64 slack);
extern void aa_slot_publish_pooled(int64 pooled, int64 kept);
extern void aa_slot_publish_unseen(AaSlot *slot, int64 bytes);
extern void aa_slot_note_inherited(int64 held, int64 pooled);
extern void aa_slot_publish_promised(int64 bytes);
extern void aa_slot_publish_client(bool is_client);
extern void aa_slot_publish_waiting(AaWait wait);
extern void aa_slot_publish_standing(const char *name, AaPriority priority);
extern void aa_slot_note_dry(bool is_dry);
extern void aa_slot_publish_vacuum_bytes(int64 bytes);

#endif /* AA_PUBLISH_H */
