/*
 * usage.h
 *	  What counts against the limits.
 *
 * Nothing here allocates or throws.
 */
#ifndef AA_USAGE_H
#define AA_USAGE_H

#include "datatype/timestamp.h"

#include "limit/in_force.h"

extern void aa_usage_log_in(void);
extern void aa_usage_begin_statement(AaStatementClass unparsed);
extern void aa_usage_classify(AaStatementClass statement);
extern void aa_usage_end_transaction(bool is_abort);
extern void aa_usage_note_about_to_spill(bool is_about_to);
extern void aa_usage_note_logged(int64 held);

extern bool aa_usage_is_near_backend_limit(void);
extern bool aa_usage_is_over_backend_limit(void);
extern AaProcessClass aa_slot_class(AaSlot *slot);
extern bool aa_is_long_ago(TimestampTz time);
extern void aa_usage_of_slot(AaSlot *slot, AaUsage *usage);
extern void aa_usage(AaUsage *usage);
extern void aa_usage_if_enforced(AaUsage *usage);

#endif /* AA_USAGE_H */
