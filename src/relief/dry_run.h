/*
 * dry_run.h
 *	  Finds the statements that would be refused if the limits were enforced.
 *
 * Nothing here allocates in a context or throws.
 */
#ifndef AA_DRY_RUN_H
#define AA_DRY_RUN_H

#include "limit/decide.h"

typedef struct AaPassedLimit
{
	AaLimit limit;
	int64 value; /* in bytes */
} AaPassedLimit;

extern void aa_dry_run_follow_growth(void);
extern void aa_dry_run_at_check(void);
extern void aa_dry_run_before_end(void);
extern bool aa_dry_run_end_statement(AaPassedLimit *passed);

#endif /* AA_DRY_RUN_H */
