/*
 * debug.h
 *	  Features that watch every context while they are on.
 */
#ifndef AA_DEBUG_H
#define AA_DEBUG_H

#include "datatype/timestamp.h"

#include "mcxt_shim.h"

/* taps.c */
extern void aa_taps_update(void);

/* trace.c */
#define AA_TRACE_EVENTS 4096
#define AA_TRACE_NAME_SIZE 128

typedef struct AaEvent
{
	int64 number; /* counted from 1 */
	TimestampTz time;
	const char *what;
	const char *kind;
	int64 bytes; /* held by the context before the event */
	char name[AA_TRACE_NAME_SIZE];
	char parent[AA_TRACE_NAME_SIZE]; /* empty if none */
} AaEvent;

extern AA_HIDDEN bool aa_tracing;
extern void aa_trace_switch(bool on);
extern void aa_trace_reset(MemoryContext context);
extern void aa_trace_delete(MemoryContext context);
extern void aa_trace_note_parent(MemoryContext context);
extern void aa_trace_note_parents(void);
extern AaEvent *aa_trace_copy(int *count);

/* profile.c */
#define AA_PROFILE_DEPTH 64

/* Estimates for one call stack and context name. */
typedef struct AaProfileEntry
{
	char context[NAMEDATALEN];
	int depth;
	void *addresses[AA_PROFILE_DEPTH]; /* innermost first */
	int64 samples;
	int64 live_bytes;
	int64 total_bytes;
} AaProfileEntry;

extern AA_HIDDEN bool aa_profiling;
extern AA_HIDDEN int64 aa_profile_countdown; /* bytes until the next sample */

/* Nonzero where a live sample may have a pointer, or context, of this hash. */
#define AA_PROFILE_BUCKETS 32768
extern AA_HIDDEN uint16 aa_profile_by_pointer[AA_PROFILE_BUCKETS];
extern AA_HIDDEN uint16 aa_profile_by_context[AA_PROFILE_BUCKETS];

static inline uint32
aa_profile_hash(const void *address)
{
	return ((uintptr_t) address >> 4) % AA_PROFILE_BUCKETS;
}

extern void aa_profile_switch(int interval);
extern void aa_profile_restart_countdown(void);
extern void aa_profile_sample(MemoryContext context, void *pointer, Size size);
extern void aa_profile_forget_chunk(void *pointer);
extern void aa_profile_forget_context(MemoryContext context);
extern void aa_profile_clear(void);
extern AaProfileEntry *aa_profile_copy(int *count);

/* fault.c */
typedef struct AaFaultOptions
{
	bool persistent;   /* go on failing after the first fault */
	bool server_state; /* fail the server's upkeep of its tables too */
} AaFaultOptions;

typedef struct AaFault
{
	int64 allocations; /* that could have been failed */
	bool fired;
	Size size; /* these describe the first one failed */
	char context[NAMEDATALEN];
	void *caller;
} AaFault;

extern AA_HIDDEN bool aa_faults_enabled;
extern void aa_faults_enable(const AaFaultOptions *how);
extern void aa_fault_arm(int64 point);
extern AaFault aa_fault_disarm(void);
extern bool aa_fault_fires(MemoryContext context, Size size);
extern void *aa_fault_fail(int flags);

#endif /* AA_DEBUG_H */
