/*
 * trace.c
 *	  A ring of the latest context events.
 *
 * The server unlinks a context before its delete method runs, so each one's
 * parent is noted beforehand: at its events, and at the end of each statement
 * in case it has moved.  All of this runs inside allocator methods, so it
 * takes its memory from malloc() and does without when that fails.
 */
#include "postgres.h"

#include <search.h>

#include "utils/timestamp.h"

#include "alloc/adopt.h"
#include "alloc/walk.h"
#include "debug/trace.h"
#include "outside/count.h"
#include "server/contexts.h"
#include "server/events.h"

typedef struct Parentage
{
	MemoryContext context;
	char parent[AA_TRACE_NAME_SIZE];
} Parentage;

static struct
{
	bool on;
	AaEvent *ring;
	int64 recorded;	  /* events since it was switched on */
	void *parentages; /* a tree of tsearch() */
} trace;

bool
aa_trace_is_on(void)
{
	return trace.on;
}

static Parentage *
find_parentage(MemoryContext context)
{
	Parentage key;
	Parentage **found;

	key.context = context;
	found = tfind(&key, &trace.parentages, aa_compare_addresses);
	return found != NULL ? *found : NULL;
}

/*
 * Adds an entry to the tree of parentages, and returns whether that worked.
 * tsearch() calls malloc().  That must not be judged as a library's request, or
 * the session might shed inside it, which deletes contexts and so changes the
 * tree that tsearch() is working on.
 */
static bool
add_parentage(Parentage *parentage)
{
	bool was_admitted = aa_outside.is_admitted;
	void *node;

	aa_outside.is_admitted = true;
	node = tsearch(parentage, &trace.parentages, aa_compare_addresses);
	aa_outside.is_admitted = was_admitted;
	return node != NULL;
}

void
aa_trace_note_parent(MemoryContext context)
{
	Parentage *parentage;

	if (!trace.on)
		return;
	parentage = find_parentage(context);
	if (parentage == NULL)
	{
		if ((parentage = malloc(sizeof(Parentage))) == NULL)
			return;
		parentage->context = context;
		if (!add_parentage(parentage))
		{
			free(parentage);
			return;
		}
	}
	aa_copy_name(parentage->parent, sizeof(parentage->parent),
				 context->parent != NULL ? aa_context_name(context->parent) :
										   "");
}

void
aa_trace_note_parents(void)
{
	if (!trace.on)
		return;
	aa_foreach_context(context, TopMemoryContext)
	{
		AaTable *table = aa_table_of(context);

		/*
		 * Skip contexts that were never used.  Their deletion is not traced, so
		 * their entries would never be removed.
		 */
		if (table != NULL && table->base < AA_TABLE_PENDING)
			aa_trace_note_parent(context);
	}
}

static void
record(const char *what, MemoryContext context)
{
	Parentage *parentage = find_parentage(context);
	AaEvent *event = &trace.ring[trace.recorded++ % AA_TRACE_EVENTS];

	event->number = trace.recorded;
	event->time = GetCurrentTimestamp();
	event->what = what;
	event->kind = aa_context_kind(context);
	event->bytes = (int64) context->mem_allocated;
	aa_copy_name(event->name, sizeof(event->name), aa_context_name(context));
	strlcpy(event->parent, parentage != NULL ? parentage->parent : "",
			sizeof(event->parent));
}

static void
trace_first_use(MemoryContext context)
{
	aa_trace_note_parent(context);
	record("create", context);
}

void
aa_trace_reset(MemoryContext context)
{
	aa_trace_note_parent(context);
	record("reset", context);
}

void
aa_trace_delete(MemoryContext context)
{
	Parentage *parentage = find_parentage(context);

	record("delete", context);
	if (parentage != NULL)
	{
		(void) tdelete(parentage, &trace.parentages, aa_compare_addresses);
		free(parentage);
	}
}

/* Switching on starts a new trace; switching off keeps it for reading. */
void
aa_trace_switch(bool on)
{
	if (on && trace.ring == NULL)
		trace.ring = malloc(AA_TRACE_EVENTS * sizeof(AaEvent));
	on = on && trace.ring != NULL;
	if (on == trace.on)
		return;

	trace.on = on;
	if (on)
		trace.recorded = 0;
	tdestroy(trace.parentages, free);
	trace.parentages = NULL;
	aa_trace_note_parents();
	aa_events.first_use = on ? trace_first_use : NULL;
}

/*
 * Returns a copy of the events in the current context, oldest first, and their
 * number in *count.
 */
AaEvent *
aa_trace_copy(int *count)
{
	AaEvent *events = palloc(AA_TRACE_EVENTS * sizeof(AaEvent));

	*count = (int) Min(trace.recorded, AA_TRACE_EVENTS);
	for (int i = 0; i < *count; i++)
		events[i] = trace.ring[(trace.recorded - *count + i) % AA_TRACE_EVENTS];
	return events;
}
