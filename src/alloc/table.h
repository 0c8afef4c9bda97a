/*
 * table.h
 *	  Our methods tables.
 *
 * A context's methods pointer tells its state:
 *
 *	the server's table	unseen: not counted yet
 *	a pending table		counted, but not used yet, so it can still be adopted
 *	a counted table		run by the server's code, with its blocks counted
 *	any other of ours	adopted: it is an AaSet
 *
 * A deleted context has none of these; see deleted.c.
 */
#ifndef AA_TABLE_H
#define AA_TABLE_H

#include "alloc/set.h"

typedef enum AaTableId
{
	AA_TABLE_ALT,
	AA_TABLE_CLASSIC,
	AA_TABLE_GUARD,
	AA_TABLE_GENERATION,
	AA_TABLE_BUMP,
	AA_TABLE_COUNTED, /* one for each AaType */
	AA_TABLE_PENDING = AA_TABLE_COUNTED + AA_NTYPES,

	/*
	 * MessageContext and TopMemoryContext each have a copy of one of the above,
	 * with one entry replaced; see session/install.c.
	 */
	AA_TABLE_MESSAGE = AA_TABLE_PENDING + AA_NTYPES,
	AA_TABLE_TOP,
	AA_NTABLES
} AaTableId;

typedef struct AaTable
{
	MemoryContextMethods methods;	/* what contexts point to */
	MemoryContextMethods unwrapped; /* the same without any AaWrappers */
	AaAllocMethod unwatched_alloc;	/* see aa_table_watch_allocations() */
	AaTableId base; /* its own ID, or that of the table that it copies */
} AaTable;

/* What alt's chunk methods call when they are given a guard chunk. */
typedef struct AaChunkMethods
{
	void (*free)(void *pointer);
	void *(*realloc)(void *pointer, Size size, int flags);
	MemoryContext (*owner)(void *pointer);
	Size (*size)(void *pointer);
} AaChunkMethods;

/*
 * The entries that each table has of its own.  An adopted table takes the rest
 * from alt's, and any other from the server's.
 */
typedef struct AaTableParts
{
	const MemoryContextMethods *adopted[AA_TABLE_COUNTED];
	const MemoryContextMethods *counted;
	const MemoryContextMethods *pending;
	const MemoryContextMethods *unseen; /* go into the server's own tables */
	const MemoryContextMethods *message;
	const MemoryContextMethods *top;
	const AaChunkMethods *guard_chunks;
} AaTableParts;

/* Entries to use in place of the usual ones; NULL entries stay as they are. */
typedef struct AaWrappers
{
	MemoryContextMethods adopted;
	MemoryContextMethods counted;
} AaWrappers;

typedef struct AaTables
{
	AaTable all[AA_NTABLES];
	const char *inactive_reason; /* NULL once the tables are installed */
	const AaTableParts *parts;
	AaWrappers wrappers;
	bool watching;
} AaTables;

extern AA_HIDDEN AaTables aa_tables;

/* The setting aset_alt.allocator: the AaKind of contexts not yet used. */
extern AA_HIDDEN int aa_allocator;

extern const char *aa_tables_install(const AaTableParts *parts);
extern const char *aa_tables_wrap(const AaWrappers *wrappers);
extern void aa_table_assign_own(MemoryContext context, AaTableId id);
extern void aa_table_watch_allocations(bool on);
extern void aa_require_active(void);

/* Returns the context's table, or NULL if it is unseen or deleted. */
static inline AaTable *
aa_table_of(MemoryContext context)
{
	uintptr_t offset = (uintptr_t) context->methods - (uintptr_t) aa_tables.all;

	return offset < sizeof(aa_tables.all) ?
			   (AaTable *) ((char *) aa_tables.all + offset) :
			   NULL;
}

/* Returns NULL if the context is not adopted. */
static inline AaSet *
aa_set_of(MemoryContext context)
{
	AaTable *table = aa_table_of(context);

	return table != NULL && table->base < AA_TABLE_COUNTED ? (AaSet *) context :
															 NULL;
}

/* The size class of a small request, under the policy of the set's kind. */
static inline unsigned
aa_class_for(const AaSet *set, Size size)
{
	return set->table == AA_TABLE_CLASSIC ? aa_classic_class(size) :
											aa_classes.for_size[size];
}

#endif /* AA_TABLE_H */
