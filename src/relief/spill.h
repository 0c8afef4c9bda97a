/*
 * spill.h
 *	  Makes the server use the disk before a limit is reached.
 */
#ifndef AA_SPILL_H
#define AA_SPILL_H

#include "relief/frames.h"

/* Only aa_spill_switch_to() changes it. */
extern AA_HIDDEN AaWorkMemUse aa_work_mem_use;

extern void aa_spill_init(void);
extern void aa_spill_switch_to(AaWorkMemUse use);
extern void aa_spill_if_due(void);
extern void aa_spill_ask_for_review(void);
extern void aa_spill_pretend_budget(int64 bytes);

/* Call these inside the frame, and only with aset_alt.spill on. */
extern void aa_spill_begin_start(QueryDesc *query);
extern bool aa_spill_begin_run(AaHookFrame *frame);
extern void aa_spill_drop_jit_if_tight(PlannedStmt *plan);

extern void aa_spill_restore(const AaHookFrame *frame);

extern int64 aa_spilled_bytes(void);
extern int64 aa_spill_end_statement(void);

#endif /* AA_SPILL_H */
