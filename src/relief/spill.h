/*
 * spill.h
 *	  Makes the server use the disk before a limit is reached.
 */
#ifndef AA_SPILL_H
#define AA_SPILL_H

#include "relief/bounds.h"

extern void aa_spill_init(void);

/* Call these inside the frame, and only with aset_alt.spill on. */
extern void aa_spill_begin_start(AaHookFrame *frame, QueryDesc *query);
extern void aa_spill_end_start(AaHookFrame *frame, QueryDesc *query);
extern bool aa_spill_begin_run(AaHookFrame *frame, bool runs_to_end);
extern void aa_spill_begin_command(AaHookFrame *frame);

/* Call these when the frame's call has ended, whatever the settings. */
extern bool aa_spill_has_lowered_maintenance(const AaHookFrame *frame);
extern void aa_spill_reword_caught_error(void);
extern void aa_spill_restore(const AaHookFrame *frame);

extern int64 aa_spilled_bytes(void);
extern int64 aa_spill_end_statement(void);

#endif /* AA_SPILL_H */
