/*
 * events.h
 *	  The one table of callbacks through which a layer tells those above it.
 */
#ifndef AA_EVENTS_H
#define AA_EVENTS_H

#include "mcxt_shim.h"

struct AaExcess;
struct AaUsage;

/* An entry is NULL while no one listens. */
typedef struct AaEvents
{
	/*
	 * The backend has dealt with a message from its client, and is about to
	 * read the next.  The listener must not raise an ERROR.
	 */
	void (*between_messages)(void);

	/*
	 * The process has reached a check for interrupts after aa_interrupt() or
	 * aa_interrupt_self().  The listener may raise an ERROR.
	 */
	void (*interrupt)(void);

	/*
	 * These two run inside the allocator, so they must neither allocate in a
	 * context nor throw.  The first tells of a context's first allocation.  The
	 * second precedes every allocation while aa_table_watch_allocations() is
	 * on.
	 */
	void (*first_use)(MemoryContext context);
	void (*allocation)(void);

	/* So does this one, which tells that the account has been published. */
	void (*room)(const struct AaUsage *usage);

	/* So does this one, when a process in a dry run has grown by a step. */
	void (*dry_growth)(void);

	/* A running hash aggregate is now expected to gather so many bytes. */
	void (*larger_estimate)(int64 bytes);

	/* A surveyed plan is about to make a bitmap, or has made it. */
	void (*bitmap)(bool is_beginning);

	/*
	 * The first steps against a shortage; see AA_RELEASE and AA_SHED.  They run
	 * at a check, or inside an allocation that has changed nothing yet.
	 */
	void (*release)(void);
	void (*shed)(int64 wanted, int64 needed);	/* bytes; see relief/shed.c */
	bool (*can_shed_here)(MemoryContext asker); /* NULL if no context asks */

	/* The limits are about to judge a library's request.  It must not throw. */
	void (*library_request)(int64 bytes);

	/*
	 * A context's request was refused with a NULL, and the code that got it is
	 * making a report of its own.  That may be less than an ERROR.
	 */
	void (*null_was_reported)(const struct AaExcess *excess);
} AaEvents;

extern AA_HIDDEN AaEvents aa_events;

#endif /* AA_EVENTS_H */
