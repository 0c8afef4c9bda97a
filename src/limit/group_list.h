/*
 * group_list.h
 *	  Reads the value of aset_alt.group_limits.
 */
#ifndef AA_GROUP_LIST_H
#define AA_GROUP_LIST_H

#include "account/groups.h"

/* A limit is 0, which turns it off, or at least this. */
#define AA_LEAST_LIMIT_KB 1024

typedef struct AaListMistake
{
	int position;		 /* in characters, from 1 */
	const char *problem; /* a whole sentence */
} AaListMistake;

extern const char *aa_check_group_name(const char *name);
extern bool aa_parse_group_list(const char *text, AaGroupList *list,
								AaListMistake *mistake);

#endif /* AA_GROUP_LIST_H */
