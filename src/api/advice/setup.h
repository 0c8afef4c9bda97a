/*
 * setup.h
 *	  The settings that advise() judges, wherever they have been set.
 */
#ifndef AA_SETUP_H
#define AA_SETUP_H

#include "nodes/pg_list.h"

typedef enum AaSetting
{
	AA_SET_STATEMENT_LIMIT,
	AA_SET_BACKEND_LIMIT,
	AA_SET_TRIM_ABOVE,
	AA_SET_WORK_MEM,

	/* The settings above are sizes in bytes, and those below are 0 or 1. */
	AA_SET_SPILL,
	AA_SET_COUNT_ALL,
	AA_SET_ENFORCE,
	AA_NSETTINGS
} AaSetting;

/* The server, a role, a database, a role in a database, or this session. */
typedef struct AaScope
{
	bool is_session;
	Oid role;	  /* InvalidOid for all roles */
	Oid database; /* InvalidOid for all databases */

	const char *command;	   /* the SQL before "name = value" */
	bool is_set[AA_NSETTINGS]; /* set in this very scope */
	int64 value[AA_NSETTINGS]; /* its own, or else the inherited one */
} AaScope;

typedef struct AaSetup
{
	List *scopes;		   /* of AaScope */
	AaScope *server;	   /* also the first in that list */
	List *groups;		   /* the names that any scope has as its group_name */
	int64 temp_bytes;	   /* temporary files written in all databases */
	bool can_alter_system; /* ALTER SYSTEM has not been disabled */
} AaSetup;

extern const char *aa_setting_name(AaSetting setting);
extern AaSetup aa_read_setup(void);
extern AaScope aa_role_scope(Oid role);
extern const AaScope *aa_deciding_scope(const AaSetup *setup, Oid role,
										Oid database, AaSetting setting);

#endif /* AA_SETUP_H */
