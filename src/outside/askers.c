/*
 * askers.c
 *	  Finds out which library the memory outside contexts is for.
 *
 * An error at a limit names that library.  Chunks are not followed one by one.
 * But libc.c asks the limits whenever its budget of requested bytes is used up,
 * and the library that is calling at that moment is taken to have caused the
 * growth since the last time.
 *
 * Only one library is remembered, and it is chosen by a majority vote over
 * bytes.  Its own growth adds to its lead, and the growth of others is taken
 * off.  When the lead turns negative, the library that is growing takes its
 * place.  The process's slot holds the name and the lead.
 */
#include "postgres.h"

#include "outside/askers.h"
#include "outside/count.h"
#include "server/callers.h"

/*
 * Records that the library which is calling has grown by so many bytes, or has
 * reserved them.  If threads lose an update, the lead is only less exact.
 */
void
aa_askers_note_growth(int64 bytes)
{
	AaSlot *mine = aa_slots.mine;
	int64 lead = aa_read(&mine->library_bytes);
	char name[NAMEDATALEN] = "";

	if (bytes <= 0)
		return;

	/*
	 * Memory may have been freed since, so the lead is capped at what the
	 * process now has outside contexts.  That cap is wrong for a process that
	 * has reserved memory and is yet to fill it.
	 */
	if (!aa_outside_has_reserved())
		lead = Min(lead, aa_account.outside + aa_read(&mine->unseen));

	aa_name_calling_library(name);
	lead += strcmp(name, mine->library) == 0 ? bytes : -bytes;
	if (lead < 0)
		memcpy(mine->library, name, NAMEDATALEN - 1);
	pg_atomic_write_u64(&mine->library_bytes, Min(llabs(lead), AA_UNLIMITED));
}
