/*
 * shed.h
 *	  Gives up caches and plans that can be rebuilt.
 */
#ifndef AA_SHED_H
#define AA_SHED_H

#include "mcxt_shim.h"

extern void aa_shed_init(void);
extern void aa_shed_plans(void);
extern void aa_shed_note_missing_frames(void);
extern void aa_shed_begin_statement(void);
extern void aa_shed_between_statements(void);
extern void aa_shed_if_asked(void);

#endif /* AA_SHED_H */
