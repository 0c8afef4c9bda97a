/*
 * usage.h
 *	  The limits in force, and what counts against them.
 *
 * Nothing here allocates or throws.
 */
#ifndef AA_USAGE_H
#define AA_USAGE_H

#include "account/slots.h"
#include "datatype/timestamp.h"

#include "limit/decide.h"

/* The settings, in kB; 0 is off, and cluster_limit may be AA_AUTOMATIC. */
extern AA_HIDDEN int aa_limit_kb[AA_NLIMITS];

/* The setting aset_alt.spill. */
extern AA_HIDDEN bool aa_spill;

extern void aa_usage_set_limit(AaLimit limit, int kb);
extern void aa_usage_set_spill(bool on);
extern void aa_usage_log_in(void);
extern void aa_usage_begin_statement(AaStatementClass unparsed);
extern void aa_usage_classify(AaStatementClass statement);
extern void aa_usage_end_transaction(bool is_abort);
extern void aa_usage_note_about_to_spill(bool is_about_to);
extern void aa_usage_note_logged(int64 held);

extern bool aa_usage_is_near_backend_limit(void);
extern bool aa_usage_is_over_backend_limit(void);
extern AaProcessClass aa_slot_class(AaSlot *slot);
extern const int64 *aa_limits_in_force(void);
extern int64 aa_most_sample_bytes(void);
extern bool aa_is_long_ago(TimestampTz time);
extern void aa_usage_of_slot(AaSlot *slot, AaUsage *usage);
extern void aa_usage(AaUsage *usage);

#endif /* AA_USAGE_H */
