/*
 * shared.h
 *	  Each process's counts in shared memory, and the cluster's totals.
 *
 * There are no locks.  A slot's fields are written by its owner alone, except
 * where noted, and read by anyone, one field at a time.
 */
#ifndef AA_SHARED_H
#define AA_SHARED_H

#include "port/atomics.h"

#include "mcxt_shim.h"

typedef enum AaBell
{
	AA_BELL_QUIET,
	AA_BELL_RUNG,
	AA_BELL_ANSWERING
} AaBell;

/* Sizes are in bytes. */
typedef struct AaSlot
{
	pg_atomic_uint32 pid;		/* 0 while the slot is vacant */
	pg_atomic_uint32 refusable; /* is this a client backend? */
	pg_atomic_uint32 bell;		/* an AaBell; written by ringers too */
	pg_atomic_uint64 held;
	pg_atomic_uint64 peak;
	pg_atomic_uint64 pooled;
	pg_atomic_uint64 growth;		  /* of the statement, in this process */
	pg_atomic_uint64 statement_limit; /* in force; parallel workers obey it */
	pg_atomic_uint64 evicted_at;	  /* size at which another process chose
									   * this statement to end, or 0 */

	/* Parallel workers write to these in their leader's slot. */
	pg_atomic_uint64 worker_growth;
	pg_atomic_uint64 group_peak; /* of held + worker_growth */
	pg_atomic_uint64 refusals;
} AaSlot;

/* Our slot, which is private memory if we have none in shared memory. */
extern AA_HIDDEN AaSlot *aa_my_slot;

/* The slot of the process that runs our statement: ours, or our leader's. */
extern AA_HIDDEN AaSlot *aa_statement_slot;

/* Have we found our slots, or learnt that we will have none? */
extern AA_HIDDEN bool aa_shared_is_settled_in;

static inline int64
aa_read(pg_atomic_uint64 *counter)
{
	return (int64) pg_atomic_read_u64(counter);
}

extern void aa_shared_init(void);
extern Size aa_shared_size(void);
extern void aa_shared_attach(void);
extern bool aa_shared_settle_in(void);

extern void aa_shared_publish(int64 held, int64 growth, int64 peak);
extern void aa_shared_publish_pooled(int64 pooled);
extern int64 aa_shared_rest_of_group(void);
extern int64 aa_shared_take_group_peak(void);

extern int aa_shared_slot_count(void);
extern AaSlot *aa_shared_slot(int number);
extern AaSlot *aa_shared_find_slot(int pid);
extern int64 aa_shared_statement_bytes(AaSlot *slot);
extern int64 aa_shared_cluster_held(void);
extern int64 aa_shared_cluster_pooled(void);
extern void aa_shared_ring(AaSlot *slot, bool insist);

#endif /* AA_SHARED_H */
