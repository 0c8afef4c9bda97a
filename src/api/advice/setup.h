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

	/* The sizes above are in bytes, and these are 0 or 1. */
	AA_SET_SPILL,
	AA_SET_COUNT_ALL,
	AA_SET_ENFORCE,
	AA_NSETTINGS
} AaSetting;

/* The server, a role, a database, a role in a database, or this session. */
typedef struct AaScope
{
	bool is_session;
	Oid role;	  /* InvalidOid for all */
	Oid database; /* the same */

	const char *command;	   /* what comes before "name = value" */
	bool is_set[AA_NSETTINGS]; /* here, and not inherited */
	int64 value[AA_NSETTINGS]; /* else that of a wider scope */
} AaScope;

typedef struct AaSetup
{
	List *scopes;
	AaScope *server;  /* also the first of them */
	List *groups;	  /* the names that any scope has as its group_name */
	int64 temp_bytes; /* written in all databases */
} AaSetup;

extern const char *aa_setting_name(AaSetting setting);
extern AaSetup aa_read_setup(void);
extern AaScope aa_role_scope(Oid role);
extern const AaScope *aa_deciding_scope(const AaSetup *setup, Oid role,
										Oid database, AaSetting setting);

#endif /* AA_SETUP_H */
