/*
 * census.h
 *	  Walks the whole context tree without allocating.
 */
#ifndef AA_CENSUS_H
#define AA_CENSUS_H

#include "mcxt_shim.h"

#define AA_NLARGEST 3

/* The names whose contexts together hold the most, largest first. */
typedef struct AaLargest
{
	int count;
	struct
	{
		char name[NAMEDATALEN];
		int64 contexts;
		int64 bytes;
	} entries[AA_NLARGEST];
} AaLargest;

/* Parents come before their children. */
static inline MemoryContext
aa_next_context(MemoryContext context, MemoryContext root)
{
	if (context->firstchild != NULL)
		return context->firstchild;
	while (context != root && context->nextchild == NULL)
		context = context->parent;
	return context == root ? NULL : context->nextchild;
}

#define aa_foreach_context(context, root)                                      \
	for (MemoryContext context = (root); context != NULL;                      \
		 context = aa_next_context(context, root))

/* As in the server's own views, a hash table goes by the table's name. */
static inline bool
aa_is_named_by_ident(MemoryContext context)
{
	return context->ident != NULL && context->name[0] == 'd' &&
		   strcmp(context->name, "dynahash") == 0;
}

static inline const char *
aa_context_name(MemoryContext context)
{
	return aa_is_named_by_ident(context) ? context->ident : context->name;
}

extern void aa_copy_name(char *buffer, Size buffer_size, const char *name);

extern void aa_census(AaLargest *largest);
extern void aa_census_if_due(void);
extern void aa_census_begin_statement(AaLargest *near_peak);

#endif /* AA_CENSUS_H */
