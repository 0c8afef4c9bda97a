/*
 * registry.h
 *	  The session's built contexts by name, and their chunks by handle.
 */
#ifndef AA_REGISTRY_H
#define AA_REGISTRY_H

#include "lib/ilist.h"

#include "aset_alt.h"

typedef struct AaBuilt
{
	MemoryContext context;
	dlist_head chunks;
	char name[FLEXIBLE_ARRAY_MEMBER]; /* context->name points here */
} AaBuilt;

typedef struct AaHandle
{
	int64 number;
	AaBuilt *built;
	dlist_node node;
	char *data; /* NULL only while it is being made */
	Size size;	/* bytes asked for */
} AaHandle;

/*
 * Returns the entry of a context, which must be a built one.  All descendants
 * of a built context are built ones too.
 */
static inline AaBuilt *
aa_built_of(MemoryContext context)
{
	return (AaBuilt *) (context->name - offsetof(AaBuilt, name));
}

extern MemoryContext aa_built_root(void);
extern int64 aa_built_count(void);
extern AaBuilt *aa_built_find(const char *name);
extern AaBuilt *aa_built_get(const char *name);
extern void aa_built_create(const char *name, MemoryContext parent, AaKind kind,
							Size min_size, Size init_block, Size max_block);
extern void aa_built_reset_only(AaBuilt *built);
extern void aa_built_delete(AaBuilt *built);

extern AaHandle *aa_handle_create(AaBuilt *built, Size size);
extern AaHandle *aa_handle_get(int64 number);
extern void aa_handle_forget(AaHandle *handle);

#endif /* AA_REGISTRY_H */
