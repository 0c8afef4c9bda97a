/*
 * sharing_settings.h
 *	  The settings for groups, priorities and the dry run.
 */
#ifndef AA_SHARING_SETTINGS_H
#define AA_SHARING_SETTINGS_H

#include "mcxt_shim.h"

#define AA_GROUP_NAME_SETTING "aset_alt.group_name"
#define AA_ENFORCE_SETTING "aset_alt.enforce"

/* Has this session ever set its group or its priority by a command? */
extern AA_HIDDEN bool aa_standing_was_set;

extern void aa_sharing_settings_init(void);
extern void aa_reset_standing_if_allowed(void);

#endif /* AA_SHARING_SETTINGS_H */
