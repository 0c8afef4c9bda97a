/*
 * reset.h
 *	  Empties a set, and hands it back to the server.
 */
#ifndef AA_RESET_H
#define AA_RESET_H

#include "alloc/block.h"
#include "alloc/deleted.h"
#include "alloc/table.h"
#include "limit/limit.h"

extern void aa_set_reset(MemoryContext context);
extern void aa_set_delete(MemoryContext context);
extern void aa_set_hand_back(AaSet *set);

/*
 * Forgets the free lists of a set that is being reset.  This is not for
 * classic, whose list heads lie outside its blocks.
 */
static inline void
aa_set_drop_lists(AaSet *set)
{
	set->lists = aa_classes.no_lists;
	set->loose = NULL;
	set->frees_quickly = false;
}

static inline void
aa_wipe_keeper(AaSet *set)
{
	char *start = (char *) set + set->keeper_start;

	aa_wipe(start, aa_active_block(set) != NULL ?
					   set->keeper_used - set->keeper_start :
					   (Size) (set->unused - start));
}

/* Releases every block but the keeper, and makes that empty and active. */
static inline void
aa_set_rewind(AaSet *set)
{
	aa_wipe_keeper(set);
	set->unused = (char *) set + set->keeper_start;
	if (likely(set->blocks == NULL))
		return;
	set->end = (char *) set + set->keeper_end;
	aa_set_choose_paths(set, false);
	aa_blocks_release(set);
}

/* Puts a set that holds nothing back into stock form. */
static inline void
aa_restore_stock_form(AaSet *set, AaType type)
{
	Assert(set->blocks == NULL);
	aa_last_odd_chunk = NULL;
	AA_MARK_UNDEFINED((char *) set + set->keeper_start,
					  set->keeper_end - set->keeper_start);
	aa_shim_return_scratch(&set->header, type);
	aa_shim_mark_reset(&set->header);
}

/* Stops counting a context in stock form, and lets the server delete it. */
static inline void
aa_delete_stock(MemoryContext context, AaType type)
{
	aa_uncount(context->mem_allocated);
	aa_let_server_delete(context, type);
}

#endif /* AA_RESET_H */
