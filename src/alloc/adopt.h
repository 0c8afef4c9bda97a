/*
 * adopt.h
 *	  Takes a context over at its first allocation.
 */
#ifndef AA_ADOPT_H
#define AA_ADOPT_H

#include "alloc/table.h"

#define AA_NKINDS (AA_KIND_GUARD + 1)

extern AA_HIDDEN const MemoryContextMethods aa_pending_methods;
extern AA_HIDDEN const MemoryContextMethods aa_unseen_methods;

extern void aa_start_using(MemoryContext context, AaKind kind);
extern void aa_restart_using(MemoryContext context, AaKind kind);
extern const char *aa_context_kind(MemoryContext context);
extern const char *aa_kind_name(AaKind kind);
extern AA_EXPORT MemoryContext aa_create_context(AaKind kind,
												 MemoryContext parent,
												 const char *name,
												 Size min_size, Size init_block,
												 Size max_block);

#endif /* AA_ADOPT_H */
