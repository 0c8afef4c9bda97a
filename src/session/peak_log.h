/*
 * peak_log.h
 *	  Logs the statements whose peak is above log_min_peak, and those that a
 *	  dry run has found.
 */
#ifndef AA_PEAK_LOG_H
#define AA_PEAK_LOG_H

#include "account/largest.h"
#include "relief/dry_run.h"

/* The setting aset_alt.log_min_peak; -1 is off. */
extern AA_HIDDEN int aa_log_min_peak_kb;

extern AaLargest *aa_peak_log_begin_statement(void);
extern void aa_peak_log_note_text(void);
extern void aa_peak_log_note_contexts(void);
extern void aa_peak_log_would_refuse(int64 peak, const AaPassedLimit *passed);
extern void aa_peak_log_end_statement(int64 peak);

#endif /* AA_PEAK_LOG_H */
