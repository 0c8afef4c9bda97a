/*
 * groups.h
 *	  The groups that sessions are in, and the list of their limits.
 */
#ifndef AA_GROUPS_H
#define AA_GROUPS_H

#include "account/totals.h"

/* The list is kept in fixed shared memory, so its length needs a bound. */
#define AA_MOST_LISTED_GROUPS 1000

/* Groups are numbered from 1. */
#define AA_NO_GROUP 0

typedef struct AaGroupLimit
{
	char name[NAMEDATALEN];
	int kb; /* 0 for no limit */
} AaGroupLimit;

/* The value of aset_alt.group_limits. */
typedef struct AaGroupList
{
	int count;
	AaGroupLimit entries[FLEXIBLE_ARRAY_MEMBER];
} AaGroupList;

static inline Size
aa_group_list_size(int count)
{
	return offsetof(AaGroupList, entries) + count * sizeof(AaGroupLimit);
}

static inline bool
aa_group_is_listed(const AaGroupList *list, const char *name)
{
	for (int i = 0; i < list->count; i++)
	{
		if (strcmp(list->entries[i].name, name) == 0)
			return true;
	}
	return false;
}

extern void aa_groups_request(int processes);
extern void aa_groups_attach(int processes);
extern void aa_groups_publish_list(const AaGroupList *list);
extern AaGroupList *aa_groups_copy_list(void);

extern int aa_group_join(const char *name);
extern void aa_group_join_beside(int group);
extern void aa_group_leave(int group);

extern int aa_group_count(void);
extern int aa_find_group(const char *name);
extern const char *aa_group_name(int group);
extern bool aa_group_has_members(int group);
extern AaTotals *aa_group_totals(int group);
extern int64 aa_group_limit(int group);

#endif /* AA_GROUPS_H */
