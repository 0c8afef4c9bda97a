/*
 * peaks.h
 *	  The shared table of peak memory by user, database and query ID.
 */
#ifndef AA_PEAKS_H
#define AA_PEAKS_H

#include "storage/spin.h"

#include "mcxt_shim.h"

/* What is known of a statement that has ended. */
typedef struct AaStatementResult
{
	bool valid; /* false before the session's first */
	bool failed;
	bool would_refuse; /* in a dry run */
	int64 peak;		   /* bytes of growth */
	int64 retained; /* bytes still held at its end; negative if it freed some */
	int64 refusals;
	int64 spilled; /* bytes; see aa_spilled_bytes() */
	int64 wait_us;
	uint64 query_id;
	Oid user_id;
} AaStatementResult;

typedef struct AaPeakKey
{
	Oid user_id;
	Oid database_id;
	uint64 query_id; /* 0 for the statements that have none */
} AaPeakKey;

typedef struct AaPeakCounters
{
	int64 calls;
	int64 refusals;
	int64 would_refuse; /* calls */
	int64 early_spills; /* calls */
	int64 spilled;		/* bytes */
	int64 wait_us;
	int64 max_peak;	   /* bytes */
	double total_peak; /* bytes */
} AaPeakCounters;

typedef struct AaPeakEntry
{
	AaPeakKey key;
	slock_t mutex;
	AaPeakCounters counters;
} AaPeakEntry;

extern void aa_peaks_request(void);
extern void aa_peaks_attach(void);
extern void aa_peaks_record(const AaStatementResult *statement);
extern AaPeakEntry *aa_peaks_copy(int *count);
extern void aa_peaks_reset(void);

#endif /* AA_PEAKS_H */
