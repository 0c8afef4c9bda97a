/*
 * reset.c
 *	  Empties a set, and hands it back to the server.
 *
 * A context is always deleted by the server's own code in the end, so that the
 * server's cache of empty contexts keeps working.
 */
#include "postgres.h"

#include "alloc/reset.h"
#include "alloc/verify.h"

/* The "reset" method of alt and Bump sets, and a part of Generation's. */
pg_attribute_hot void
aa_set_reset(MemoryContext context)
{
	AaSet *set = (AaSet *) context;

	aa_check_if_checking(context);
	aa_set_drop_lists(set);
	aa_set_rewind(set);
}

/* Puts a set of any kind, which has just been reset, back into stock form. */
void
aa_set_hand_back(AaSet *set)
{
	if (set->table == AA_TABLE_CLASSIC)
		free(set->lists);
	aa_restore_stock_form(set, aa_shim_type(&set->header));
}

/* The "delete" method of every kind but alt, which has a shorter way. */
void
aa_set_delete(MemoryContext context)
{
	AaSet *set = (AaSet *) context;

	aa_tables.all[set->table].unwrapped.reset(context);
	aa_set_hand_back(set);
	aa_delete_stock(context, aa_shim_type(context));
}
