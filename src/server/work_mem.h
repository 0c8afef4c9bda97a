/*
 * work_mem.h
 *	  Lowers work_mem and its kin for the server, unseen by the user.
 *
 * Nothing here allocates or throws, except aa_work_mem_prove().
 */
#ifndef AA_WORK_MEM_H
#define AA_WORK_MEM_H

#include "mcxt_shim.h"

/* The least work_mem that every version accepts, in kB. */
#define AA_LEAST_WORK_MEM 64

/*
 * The server's defaults for a sort or store, and for a hash table.  What stock
 * finishes within half of a limit at these settings must finish under that
 * limit too, so several rules give a consumer at least as much.
 */
#define AA_DEFAULT_WORK_MEM (4 * AA_MB)
#define AA_DEFAULT_HASH_MEM (2 * AA_DEFAULT_WORK_MEM)

/* The most that the server is to see of each setting, in bytes. */
typedef struct AaMemoryBounds
{
	int64 work;		   /* work_mem: sorts, tuple stores and bitmaps */
	int64 hash;		   /* work_mem times hash_mem_multiplier */
	int64 maintenance; /* maintenance_work_mem */
	int64 background;  /* autovacuum_work_mem and logical_decoding_work_mem */
} AaMemoryBounds;

static inline AaMemoryBounds
aa_same_bounds(int64 bytes)
{
	return (AaMemoryBounds){bytes, bytes, bytes, bytes};
}

extern const char *aa_work_mem_prove(void);
extern void aa_work_mem_init(void);
extern void aa_work_mem_bound(const AaMemoryBounds *bounds);

/* What the user's settings allow, in bytes. */
extern int64 aa_users_work_mem(void);
extern int64 aa_users_hash_mem(void);
extern int64 aa_users_maintenance_work_mem(void);

#endif /* AA_WORK_MEM_H */
