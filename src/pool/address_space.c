/*
 * address_space.c
 *	  Tells whether mapped memory is scarce even when it is not in use.
 */
#include "postgres.h"

#include <sys/resource.h>

#include "account/machine.h"
#include "pool/address_space.h"

static bool
is_finite(int resource)
{
	struct rlimit limit;

	return getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
}

/*
 * Under strict overcommit, what one process has mapped is lacking in all the
 * others.  Takes five system calls.  Does not allocate or throw.
 */
bool
aa_address_space_is_capped(void)
{
	int saved_errno = errno;
	bool capped = is_finite(RLIMIT_AS) || is_finite(RLIMIT_DATA) ||
				  aa_overcommit_is_strict();

	errno = saved_errno;
	return capped;
}
