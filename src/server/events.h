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
	 * context nor throw.  first_use is called at a context's first allocation.
	 * allocation is called before every allocation while
	 * aa_table_watch_allocations() is on.
	 */
	void (*first_use)(MemoryContext context);
	void (*allocation)(void);

	/*
	 * The account has been published.  This can run inside the allocator, so
	 * the listener must neither allocate in a context nor throw.
	 */
	void (*room)(const struct AaUsage *usage);

	/*
	 * A process in a dry run has grown by a step.  This too can run inside the
	 * allocator, and must neither allocate in a context nor throw.
	 */
	void (*dry_growth)(void);

	/*
	 * The groups of a running hash aggregate are now expected to collect so
	 * many bytes.
	 */
	void (*larger_estimate)(int64 bytes);

	/* A surveyed plan is about to make a bitmap, or has made it. */
	void (*bitmap)(bool is_beginning);

	/*
	 * These are the steps that come before a refusal; see AA_RELEASE and
	 * AA_SHED.  They run at a check, or inside an allocation that has changed
	 * nothing yet.  release gives all free pages back.  shed tries to free
	 * "wanted" bytes of caches, of which "needed" avert the refusal.
	 * can_shed_here tells whether that is safe now.
	 */
	void (*release)(void);
	void (*shed)(int64 wanted, int64 needed);	/* see relief/shed.c */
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
