/*
 * reset_all.h
 *	  Resets a session's group and priority at RESET ALL, if the user may.
 */
#ifndef AA_RESET_ALL_H
#define AA_RESET_ALL_H

#include "nodes/nodes.h"

#include "mcxt_shim.h"

/* Has this session ever set its group or its priority by a command? */
extern AA_HIDDEN bool aa_standing_was_set;

extern bool aa_resets_all_settings(const Node *statement);
extern void aa_reset_standing_if_allowed(void);

#endif /* AA_RESET_ALL_H */
