/*
 * limits.h
 *	  Decides whether this process may grow.
 */
#ifndef AA_LIMITS_H
#define AA_LIMITS_H

#include "mcxt_shim.h"

typedef enum AaLimit
{
	AA_LIMIT_STATEMENT,
	AA_LIMIT_BACKEND,
	AA_LIMIT_CLUSTER
} AaLimit;

#define AA_NLIMITS 3

/* How far past backend_limit a statement may go, so that none is locked out. */
typedef enum AaLeeway
{
	AA_LEEWAY_NONE,
	AA_LEEWAY_QUERY, /* a little: queries give back most of what they take */
	AA_LEEWAY_RESCUE /* enough to run, however much the backend holds */
} AaLeeway;

/* Sizes are in bytes. */
typedef struct AaRefusal
{
	AaLimit limit;
	int64 value;
	int64 held; /* by the statement, the backend or the cluster */
	int64 request;
} AaRefusal;

extern AA_HIDDEN const char *const aa_limit_names[AA_NLIMITS];

/* The settings, in kB; 0 is off. */
extern AA_HIDDEN int aa_limit_kb[AA_NLIMITS];

extern void aa_limits_assign(AaLimit limit, int kb);
extern void aa_limits_begin_statement(bool last_one_failed);
extern void aa_limits_classify(AaLeeway leeway);
extern bool aa_limits_near_backend_limit(void);

extern int64 aa_limits_headroom(void);
extern bool aa_limits_cluster_is_short(void);
extern int64 aa_limits_pool_share(void);
extern bool aa_limits_permit(MemoryContext context, int64 bytes,
							 AaRefusal *refusal);
extern bool aa_limits_must_end(AaRefusal *refusal);

extern bool aa_must_not_fail(MemoryContext context);
extern bool aa_is_delicate(MemoryContext context);
extern bool aa_error_is_safe(void);
extern bool aa_error_in_flight(void);

#endif /* AA_LIMITS_H */
