/*
 * tables.h
 *	  Our methods tables, and how a context comes to use one.
 *
 * A context's methods pointer tells its state:
 *
 *	the server's table	not seen yet, so not counted
 *	a pending table		counted by a census, but not yet used
 *	a counted table		run by the server's code, with its blocks counted
 *	any other of ours	adopted: it is an AaSet
 */
#ifndef AA_TABLES_H
#define AA_TABLES_H

#include "allocator/set.h"
#include "ledger/ledger.h"

typedef enum AaTableId
{
	AA_TABLE_ALT,
	AA_TABLE_CLASSIC,
	AA_TABLE_GUARD,
	AA_TABLE_GENERATION,
	AA_TABLE_BUMP,
	AA_TABLE_COUNTED, /* one for each AaType */
	AA_TABLE_PENDING = AA_TABLE_COUNTED + AA_NTYPES,

	/* Copies of one of the above, with an entry that tells us of an event. */
	AA_TABLE_MESSAGE = AA_TABLE_PENDING + AA_NTYPES,
	AA_TABLE_TOP,
	AA_NTABLES
} AaTableId;

typedef struct AaTable
{
	MemoryContextMethods methods; /* what contexts point to */
	MemoryContextMethods untapped;
	AaTableId base; /* its own ID, or that of the table that it copies */
} AaTable;

extern AA_HIDDEN AaTable aa_tables[AA_NTABLES];

/* NULL if the context is not counted. */
static inline AaTable *
aa_table_of(MemoryContext context)
{
	uintptr_t offset = (uintptr_t) context->methods - (uintptr_t) aa_tables;

	return offset < sizeof(aa_tables) ?
			   (AaTable *) ((char *) aa_tables + offset) :
			   NULL;
}

/* NULL if the context is not adopted. */
static inline AaSet *
aa_set_of(MemoryContext context)
{
	AaTable *table = aa_table_of(context);

	return table != NULL && table->base < AA_TABLE_COUNTED ? (AaSet *) context :
															 NULL;
}

/* The entries that each kind of table has of its own. */
extern AA_HIDDEN const MemoryContextMethods aa_alt_methods;
extern AA_HIDDEN const MemoryContextMethods aa_classic_methods;
extern AA_HIDDEN const MemoryContextMethods aa_guard_methods;
extern AA_HIDDEN const MemoryContextMethods aa_generation_methods;
extern AA_HIDDEN const MemoryContextMethods aa_bump_methods;
extern AA_HIDDEN const MemoryContextMethods aa_counted_methods;
extern AA_HIDDEN const MemoryContextMethods aa_pending_methods;
extern AA_HIDDEN const MemoryContextMethods aa_unseen_methods;

/* How the layers above hear of events.  Any may be NULL. */
typedef struct AaListeners
{
	/* The backend has finished a message from its client. */
	void (*between_messages)(void);
	/* It is logging its contexts, at a check for interrupts. */
	void (*log_request)(void);
	void (*first_use)(MemoryContext context);
} AaListeners;

extern AA_HIDDEN AaListeners aa_listeners;

/* Entries to use in place of the usual ones; NULL entries stay as they are. */
typedef struct AaTaps
{
	MemoryContextMethods adopted;
	MemoryContextMethods counted;
} AaTaps;

/* tables.c */
extern AA_HIDDEN const char *aa_inactive_reason; /* NULL once installed */
extern void aa_tables_install(void);
extern const char *aa_tables_tap(const AaTaps *taps);
extern void aa_tables_watch_messages(void);

/* adopt.c */
#define AA_NKINDS (AA_KIND_GUARD + 1)

extern AA_HIDDEN int aa_allocator; /* the setting, an AaKind */
extern void aa_start_using(MemoryContext context, AaKind kind);
extern void aa_restart_using(MemoryContext context, AaKind kind);
extern void aa_set_delete(MemoryContext context);
extern const char *aa_context_kind(MemoryContext context);
extern const char *aa_kind_name(AaKind kind);
extern AA_EXPORT MemoryContext aa_create_context(AaKind kind,
												 MemoryContext parent,
												 const char *name,
												 Size min_size, Size init_block,
												 Size max_block);

/* counted.c */
extern void aa_counted_free(void *pointer);
extern void *aa_counted_realloc(void *pointer, Size size, int flags);

/* Stop counting a context in stock form, and let the server delete it. */
static inline void
aa_delete_stock(MemoryContext context, AaType type)
{
	context->methods = aa_server_table[type];
	aa_ledger_credit((int64) context->mem_allocated);
	aa_stock_methods[type].delete_context(context);
}

/* Put a set that holds nothing back into stock form. */
static inline void
aa_hand_back(MemoryContext context, AaType type)
{
	AaSet *set = (AaSet *) context;

	AA_MARK_UNDEFINED((char *) set + set->keeper_start,
					  set->keeper_end - set->keeper_start);
	(void) set;
	aa_shim_return_scratch(context, type);
}

static inline void
aa_delete_rewound(MemoryContext context, AaType type)
{
	aa_hand_back(context, type);
	context->isReset = true;
	aa_delete_stock(context, type);
}

#endif /* AA_TABLES_H */
