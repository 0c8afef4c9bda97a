/*
 * askers.c
 *	  Finds out which library the memory outside contexts is for.
 *
 * Chunks are not followed one by one.  But a request comes to the limits
 * whenever a budget has been used up, and its library is then taken to have
 * caused the growth since the last time.
 *
 * Only the library that leads is remembered, by a majority vote.  Its own
 * growth adds to its lead, and that of others comes off.  The lead is thus
 * never more than its true part, and the slot tells both the name and the lead.
 */
#include "postgres.h"

#include "outside/askers.h"
#include "outside/count.h"
#include "server/callers.h"

/*
 * The caller's library has grown by this much, or has reserved it.  If threads
 * lose an update, the lead is only less exact.
 */
void
aa_askers_note_growth(int64 bytes)
{
	AaSlot *mine = aa_slots.mine;
	int64 lead = aa_read(&mine->library_bytes);
	char name[NAMEDATALEN] = "";

	if (bytes <= 0)
		return;

	/* It cannot have more than is left.  A reservation is yet to be filled. */
	if (!aa_outside_has_reserved())
		lead = Min(lead, aa_account.outside + aa_read(&mine->unseen));

	aa_name_calling_library(name);
	lead += strcmp(name, mine->library) == 0 ? bytes : -bytes;
	if (lead < 0)
		memcpy(mine->library, name, NAMEDATALEN - 1);
	pg_atomic_write_u64(&mine->library_bytes, Min(llabs(lead), AA_UNLIMITED));
}
