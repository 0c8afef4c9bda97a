/*
 * contexts.h
 *	  Walks the server's context tree, and tells what its contexts are for.
 *
 * Nothing here allocates or throws, except aa_contexts_prove().
 */
#ifndef AA_CONTEXTS_H
#define AA_CONTEXTS_H

#include "utils/hsearch.h"

#include "mcxt_shim.h"

/* The latest event that is sure to destroy what is in a context. */
typedef enum AaLifetime
{
	AA_LIFETIME_WORK, /* the end of the statement or cursor that it serves */
	AA_LIFETIME_TRANSACTION,
	AA_LIFETIME_SESSION
} AaLifetime;

/* The next context of root's subtree that is not below this one. */
static inline MemoryContext
aa_context_after(MemoryContext context, MemoryContext root)
{
	while (context != root && context->nextchild == NULL)
		context = context->parent;
	return context == root ? NULL : context->nextchild;
}

/* The next context of root's subtree, parents before their children. */
static inline MemoryContext
aa_next_context(MemoryContext context, MemoryContext root)
{
	return context->firstchild != NULL ? context->firstchild :
										 aa_context_after(context, root);
}

#define aa_foreach_context(context, root)                                      \
	for (MemoryContext context = (root); context != NULL;                      \
		 context = aa_next_context(context, root))

static inline bool
aa_is_hash_table(MemoryContext context)
{
	return context->name[0] == 'd' && strcmp(context->name, "dynahash") == 0;
}

/* As in the server's own views, a hash table goes by the table's name. */
static inline bool
aa_is_named_by_ident(MemoryContext context)
{
	return context->ident != NULL && aa_is_hash_table(context);
}

static inline const char *
aa_context_name(MemoryContext context)
{
	return aa_is_named_by_ident(context) ? context->ident : context->name;
}

/* For qsort() and its kin, on structs whose first member is an address. */
static inline int
aa_compare_addresses(const void *a, const void *b)
{
	uintptr_t left = (uintptr_t) * (void *const *) a;
	uintptr_t right = (uintptr_t) * (void *const *) b;

	return left < right ? -1 : left > right;
}

extern void aa_copy_name(char *buffer, Size buffer_size, const char *name);
extern int aa_subtree_height(MemoryContext root);
extern int64 aa_subtree_bytes(MemoryContext root);
extern struct PortalData *aa_ready_portal_of(MemoryContext context);
extern int64 aa_temp_buffer_bytes(void);
extern int64 aa_cache_bytes(void);
extern void aa_visit_working_contexts(void (*visit)(MemoryContext context));
extern AaLifetime aa_context_lifetime(MemoryContext context);
extern bool aa_context_must_not_fail(MemoryContext context);
extern MemoryContext aa_first_portal_context(void);
extern bool aa_transaction_has_executor(void);
extern bool aa_server_lists_contexts_in(MemoryContext context);
extern HTAB *aa_find_hash_table(const char *name);
extern void aa_unregister_reset_callback(MemoryContext context,
										 MemoryContextCallback *callback);
extern void aa_drop_foreign_callbacks(void);
extern const char *aa_contexts_prove(void);

#endif /* AA_CONTEXTS_H */
