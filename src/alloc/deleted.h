/*
 * deleted.h
 *	  Lets the server delete a context, and survives a use of it afterwards.
 */
#ifndef AA_DELETED_H
#define AA_DELETED_H

#include "mcxt_shim.h"

/* For each type, the methods of a context that has been deleted. */
extern AA_HIDDEN MemoryContextMethods aa_deleted_methods[AA_NTYPES];

extern void aa_deleted_init(void);

/*
 * Has the server delete a context, which must be in stock form and no longer be
 * in the account.
 */
static inline void
aa_let_server_delete(MemoryContext context, AaType type)
{
	context->methods = &aa_deleted_methods[type];
	aa_stock_methods[type].delete_context(context);
}

#endif /* AA_DELETED_H */
