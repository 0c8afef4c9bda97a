/*
 * change.h
 *	  Tells how a setting can be changed on this server.
 */
#ifndef AA_CHANGE_H
#define AA_CHANGE_H

#include "api/advice/setup.h"

/* Exactly one of "sql" and "instead" is NULL. */
typedef struct AaChange
{
	const char *sql;
	const char *instead; /* a whole sentence */
	const char *takes_effect;
} AaChange;

extern AaChange aa_plan_change(const AaSetup *setup, const AaScope *scope,
							   const char *setting, const char *value,
							   const char *literals);

#endif /* AA_CHANGE_H */
