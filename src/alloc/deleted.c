/*
 * deleted.c
 *	  Survives the use of a context that has been deleted.
 *
 * The server keeps most deleted contexts in a cache, where they still work.  So
 * an extension that allocates in one, typically by switching back to it, never
 * notices its bug on a stock server.  We must not adopt such a context: the
 * server would later hand it out as a new one, with our state in its struct.
 *
 * Every deleted context therefore points to the methods here, until the server
 * creates it anew and overwrites that pointer.  They allocate as the server
 * does, and count nothing.  If the server reuses a context that has chunks in
 * it, the context is not empty, so it is only counted and not adopted.
 */
#include "postgres.h"

#include "access/xact.h"

#include "alloc/deleted.h"
#include "alloc/problem.h"
#include "alloc/table.h"
#include "server/unwinder.h"

MemoryContextMethods aa_deleted_methods[AA_NTYPES];

/*
 * Warns of an allocation in a deleted context.  One such bug makes many
 * allocations, so only the first in each statement is reported.
 */
static pg_noinline void
report_allocation(MemoryContext context)
{
	static TimestampTz reported_in = -1;
	char function[AA_FUNCTION_NAME_SIZE];
	char text[AA_PROBLEM_SIZE];

	if (reported_in == GetCurrentStatementStartTimestamp())
		return;
	reported_in = GetCurrentStatementStartTimestamp();
	aa_name_function(aa_find_caller(), function);
	snprintf(text, sizeof(text),
			 "allocation by %s after the context was deleted%s", function,
			 context == CurrentMemoryContext ? ", and left as the current one" :
											   "");
	aa_warn_of_problem(context->name, text, NULL);
}

static inline void *
deleted_alloc(MemoryContext context, Size size, int flags)
{
	if (aa_allocator == AA_KIND_GUARD)
		report_allocation(context);
	return aa_call_alloc(&aa_stock_methods[aa_shim_type(context)], context,
						 size, flags);
}

/*
 * Only PostgreSQL 15 finds this method through a chunk's context.  A chunk with
 * our header is from before the deletion, so it is free already, and the
 * server's code must not see it.
 */
static inline void
deleted_free(void *pointer)
{
	if (!aa_shim_is_our_chunk(pointer))
		aa_call_free(
			&aa_stock_methods[aa_shim_type(GetMemoryChunkContext(pointer))],
			pointer);
}

AA_ALLOC_METHOD(deleted_alloc);
AA_FREE_METHOD(deleted_free);

/*
 * Call this after aa_shim_probe(), and before the server's tables are written.
 */
void
aa_deleted_init(void)
{
	for (AaType type = 0; type < AA_NTYPES; type++)
	{
		aa_deleted_methods[type] = aa_stock_methods[type];
		aa_deleted_methods[type].alloc = deleted_alloc_method;
		aa_deleted_methods[type].free_p = deleted_free_method;
	}
}
