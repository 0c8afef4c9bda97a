/*
 * holders.h
 *	  Finds and describes the processes that hold the most under a shared limit.
 */
#ifndef AA_HOLDERS_H
#define AA_HOLDERS_H

#include "account/slots.h"

#define AA_NHOLDERS 3

/* A process, with the growth of its parallel workers.  Sizes are in bytes. */
typedef struct AaHolder
{
	int pid;
	Oid role;
	Oid database;
	int group;
	AaPriority priority;
	bool is_idle;
	int64 bytes;
	int64 outside; /* the part that is in no context */
	char kind[NAMEDATALEN];
	char library[NAMEDATALEN]; /* see aa_copy_library_name() */
} AaHolder;

typedef struct AaHolders
{
	int count;
	AaHolder largest[AA_NHOLDERS];
	int rest; /* the number of other processes */
	int64 rest_bytes;

	/* These divide up what all processes hold, whether listed above or not. */
	int64 own;			  /* by this session */
	int64 running;		  /* by the statements of other clients */
	int64 running_higher; /* by those of them with a higher priority */
	int64 lasting;		  /* the rest */
} AaHolders;

extern void aa_holders_note_user(Oid user);
extern void aa_find_holders(int group, AaHolders *holders);

/* These allocate their results in the current context. */
extern char *aa_describe_holders(const AaHolders *holders);
extern char *aa_describe_holders_for_log(const AaHolders *holders);
extern char *aa_list_holders_for_log(const AaHolders *holders);

extern void aa_copy_library_name(AaSlot *slot, int64 outside,
								 char name[NAMEDATALEN]);

#endif /* AA_HOLDERS_H */
