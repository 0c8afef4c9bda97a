/*
 * clock.h
 *	  The monitor's clock, which no change of the date can move.
 */
#ifndef AA_CLOCK_H
#define AA_CLOCK_H

#include <time.h>

#include "mcxt_shim.h"

#define AA_NEVER PG_INT64_MAX

static inline int64
aa_read_clock_us(clockid_t clock)
{
	struct timespec now;

	(void) clock_gettime(clock, &now);
	return (int64) now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static inline int64
aa_now_ms(void)
{
	return aa_read_clock_us(CLOCK_MONOTONIC) / 1000;
}

#endif /* AA_CLOCK_H */
