/*
 * address_space.h
 *	  What the pool may keep where mapped memory is scarce even when unused.
 *
 * All sizes are in bytes.  Nothing here allocates or throws, or changes errno.
 */
#ifndef AA_ADDRESS_SPACE_H
#define AA_ADDRESS_SPACE_H

#include "mcxt_shim.h"

extern bool aa_address_space_is_capped(void);
extern void aa_address_space_note_wrappers(void);
extern void aa_address_space_note_thread(void);

extern int64 aa_address_space_for_pool(int64 request);
extern int64 aa_address_space_ask_for_pools(int64 request, bool resend);
extern void aa_address_space_await_pools(int64 request);

#endif /* AA_ADDRESS_SPACE_H */
