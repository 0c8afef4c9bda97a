/*
 * in_force.h
 *	  Which limits, group and priority hold for the present statement.
 *
 * Nothing here allocates or throws.
 */
#ifndef AA_IN_FORCE_H
#define AA_IN_FORCE_H

#include "account/slots.h"
#include "limit/decide.h"

/* The settings, in kB; 0 is off, and cluster_limit may be AA_AUTOMATIC. */
extern AA_HIDDEN int aa_limit_kb[AA_LIMIT_CLUSTER + 1];

/* The setting aset_alt.spill. */
extern AA_HIDDEN bool aa_spill;

/* These change the terms in force, so call aa_limit_sync() after each. */
extern void aa_set_limit(AaLimit limit, int kb);
extern void aa_set_spill(bool on);
extern void aa_set_group(const char *name);
extern void aa_set_priority(AaPriority priority);
extern void aa_set_enforcing(AaEnforcing enforcing);
extern void aa_in_force_log_in(void);
extern void aa_in_force_begin_statement(void);

extern void aa_in_force_note_parsed(void);
extern void aa_follow_shared_limits(void);
extern const int64 *aa_limits_in_force(void);
extern const int64 *aa_limits_if_enforced(void);
extern int64 aa_most_sample_bytes(void);

#endif /* AA_IN_FORCE_H */
