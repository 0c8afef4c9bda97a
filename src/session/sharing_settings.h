/*
 * sharing_settings.h
 *	  The settings for groups, priorities and the dry run.
 */
#ifndef AA_SHARING_SETTINGS_H
#define AA_SHARING_SETTINGS_H

#define AA_GROUP_NAME_SETTING "aset_alt.group_name"
#define AA_PRIORITY_SETTING "aset_alt.priority"
#define AA_ENFORCE_SETTING "aset_alt.enforce"

extern void aa_sharing_settings_init(void);

#endif /* AA_SHARING_SETTINGS_H */
