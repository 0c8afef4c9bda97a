/*
 * contexts.c
 *	  What the server's contexts are for, as far as their names tell.
 *
 * aa_contexts_prove() checks two of the names at load.  The contexts behind the
 * others exist only in a backend, so test/t/assumptions.pl and dry_run.pl check
 * those.
 */
#include "postgres.h"

#include "server/compat.h"

#include "mb/pg_wchar.h"
#include "storage/bufmgr.h"
#include "utils/hsearch.h"
#include "utils/portal.h"

#include "server/contexts.h"
#include "server/unwinder.h"

#define EXECUTOR_STATE "ExecutorState"
#define ALL_PORTALS "TopPortalContext"
#define TEMP_BUFFER_TABLE "Local Buffer Lookup Table"
#define SAVEPOINT_LEVEL "CurTransactionContext"
#define PLAN_SOURCE "CachedPlanSource"
#define COMPILED_FUNCTION "PL/pgSQL function"
#define TEMP_BUFFERS "LocalBufferContext"

/*
 * aa_visit_working_contexts() looks into so many of the innermost savepoints.
 * That is more than the exception blocks that a trigger is likely to be nested
 * in.
 */
#define WORKING_SAVEPOINTS 64

/* A hash table's name is stored this far behind the table's own address. */
static ptrdiff_t table_name_offset;

/*
 * Returns the first child of TopPortalContext, or NULL.  The contexts of all
 * portals are among it and its siblings.
 */
MemoryContext
aa_first_portal_context(void)
{
	MemoryContext all = TopMemoryContext->firstchild;

	while (all != NULL && strcmp(all->name, ALL_PORTALS) != 0)
		all = all->nextchild;
	return all != NULL ? all->firstchild : NULL;
}

/*
 * Returns the portal that owns this context, if it is open and not running; or
 * else NULL.
 */
Portal
aa_ready_portal_of(MemoryContext context)
{
	Portal portal =
		context->ident != NULL ? GetPortalByName(context->ident) : NULL;

	return portal != NULL && portal->portalContext == context &&
				   portal->status == PORTAL_READY ?
			   portal :
			   NULL;
}

/* Like strlcpy(), but never cuts a multibyte character in two. */
void
aa_copy_name(char *buffer, Size buffer_size, const char *name)
{
	int length = (int) strnlen(name, buffer_size);

	if (length == (int) buffer_size)
		length = pg_mbcliplen(name, length, length - 1);
	memcpy(buffer, name, length);
	buffer[length] = '\0';
}

/* Returns the number of levels in a subtree, its root included. */
int
aa_subtree_height(MemoryContext root)
{
	MemoryContext previous = root->parent;
	int level = 0;
	int height = 0;

	aa_foreach_context(context, root)
	{
		for (; previous != context->parent; previous = previous->parent)
			level--;
		previous = context;
		level++;
		height = Max(height, level);
	}
	return height;
}

/*
 * Returns the bytes that a subtree holds, or 0 for NULL.  The server's function
 * for that is recursive before 17.
 */
int64
aa_subtree_bytes(MemoryContext root)
{
	int64 bytes = 0;

	aa_foreach_context(context, root)
		bytes += (int64) context->mem_allocated;
	return bytes;
}

static int64
top_level_bytes(const char *name)
{
	int64 bytes = 0;

	for (MemoryContext child = TopMemoryContext->firstchild; child != NULL;
		 child = child->nextchild)
	{
		if (strcmp(child->name, name) == 0)
			bytes += aa_subtree_bytes(child);
	}
	return bytes;
}

int64
aa_temp_buffer_bytes(void)
{
	return top_level_bytes(TEMP_BUFFERS);
}

/*
 * Returns about how much of this process's memory only saves it work: catalog
 * entries, plans and compiled functions.  A saved statement's own context is
 * left out, since its text and raw parse tree cannot be made again.
 */
int64
aa_cache_bytes(void)
{
	int64 bytes = top_level_bytes(COMPILED_FUNCTION);

	aa_foreach_context(context, CacheMemoryContext)
	{
		if (strcmp(context->name, PLAN_SOURCE) != 0)
			bytes += (int64) context->mem_allocated;
	}
	return bytes;
}

/*
 * Tells how long a context's contents last, by its present place in the tree.
 * The server builds a cached plan or a relation's rules below a short-lived
 * parent, and moves them when they are complete, so until then they count as
 * AA_LIFETIME_WORK.
 */
AaLifetime
aa_context_lifetime(MemoryContext context)
{
	MemoryContext root = context;

	if (context == TopTransactionContext || context == CurTransactionContext)
		return AA_LIFETIME_TRANSACTION;

	/* Above CurTransactionContext there is a level for each open savepoint. */
	while (root != CurTransactionContext && root->parent != NULL &&
		   root->parent != TopMemoryContext)
		root = root->parent;
	if (root == MessageContext || root == TopTransactionContext ||
		root == CurTransactionContext ||
		(root != context && strcmp(root->name, ALL_PORTALS) == 0))
		return AA_LIFETIME_WORK;
	return AA_LIFETIME_SESSION;
}

static bool
is_savepoint_level(MemoryContext context)
{
	return strcmp(context->name, SAVEPOINT_LEVEL) == 0;
}

/*
 * Calls the function for each context, but leaves out two parts that can
 * have any number of contexts, and in which no sort or tuple store is at work:
 * the caches, and the levels of all but the innermost savepoints.  A transition
 * table lives in the level of its statement, above those of its triggers.
 */
void
aa_visit_working_contexts(void (*visit)(MemoryContext context))
{
	MemoryContext level = CurTransactionContext;
	MemoryContext context = TopMemoryContext;

	while (context != NULL)
	{
		if (context == CacheMemoryContext || is_savepoint_level(context))
			context = aa_context_after(context, TopMemoryContext);
		else
		{
			visit(context);
			context = aa_next_context(context, TopMemoryContext);
		}
	}

	if (level == NULL || !is_savepoint_level(level))
		return;
	for (int i = 1; i < WORKING_SAVEPOINTS && is_savepoint_level(level->parent);
		 i++)
		level = level->parent;
	aa_foreach_context(below, level)
		visit(below);
}

/* Would a failed allocation here do harm, wherever the server is? */
bool
aa_context_must_not_fail(MemoryContext context)
{
	if (context == ErrorContext)
		return true;
	if (!aa_is_hash_table(context))
		return false;

	/*
	 * A hash table gets its identifier after its first allocation.  For that
	 * one some minor releases ask for NULL on failure, and then use the NULL.
	 */
	if (context->ident == NULL)
		return true;

	/*
	 * This table is the last step in setting up temporary buffers.  If it
	 * fails, the arrays made before it are lost, and made again at the next
	 * attempt.  temp_buffers.c bounds its size.
	 */
	return NLocBuffer == 0 && strcmp(context->ident, TEMP_BUFFER_TABLE) == 0;
}

/*
 * Is there an executor state in the transaction's own memory?  Every evaluation
 * of an expression needs one, and lazy VACUUM makes one for nothing else.
 */
bool
aa_transaction_has_executor(void)
{
	aa_foreach_context(context, TopTransactionContext)
	{
		if (strcmp(context->name, EXECUTOR_STATE) == 0)
			return true;
	}
	return false;
}

/*
 * Is pg_backend_memory_contexts at work in this context?  From 18 on it keeps a
 * list of contexts while it allocates, so none of them may be deleted then.  It
 * is recognized by the hash table that it makes first.
 */
bool
aa_server_lists_contexts_in(MemoryContext context)
{
	MemoryContext newest = context->firstchild;

	return newest != NULL && aa_is_named_by_ident(newest) &&
		   strcmp(newest->ident, "pg_get_backend_memory_contexts") == 0;
}

/*
 * Finds a hash table that its owner keeps private, by its name, or returns
 * NULL.  Its context must be a child of TopMemoryContext.
 */
HTAB *
aa_find_hash_table(const char *name)
{
	for (MemoryContext context = TopMemoryContext->firstchild; context != NULL;
		 context = context->nextchild)
	{
		if (aa_is_named_by_ident(context) && strcmp(context->ident, name) == 0)
			return (HTAB *) (context->ident - table_name_offset);
	}
	return NULL;
}

/*
 * Removes a reset callback, which must be registered with this context.  The
 * server has such a function only from 19 on.
 */
void
aa_unregister_reset_callback(MemoryContext context,
							 MemoryContextCallback *callback)
{
	MemoryContextCallback **link = &context->reset_cbs;

	while (*link != callback)
		link = &(*link)->next;
	*link = callback->next;
}

/*
 * Checks the names of the executor's and hash tables' contexts, and learns
 * where a hash table keeps its name.  Returns NULL, or which assumption does
 * not hold.
 */
const char *
aa_contexts_prove(void)
{
	MemoryContext parent = AllocSetContextCreate(CurrentMemoryContext, "probe",
												 ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(parent);
	const char *problem = NULL;
	HTAB *table;

	(void) CreateExecutorState();
	if (parent->firstchild == NULL ||
		strcmp(parent->firstchild->name, EXECUTOR_STATE) != 0)
		problem = "the executor's context is not named as expected";
	MemoryContextDeleteChildren(parent);

	table =
		hash_create("probe table", 1,
					&(HASHCTL){.keysize = 4, .entrysize = 4, .hcxt = parent},
					HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	if (parent->firstchild == NULL || !aa_is_named_by_ident(parent->firstchild))
		problem = "a hash table's context is not named as expected";
	else
	{
		table_name_offset = parent->firstchild->ident - (char *) table;
		if (table_name_offset <= 0 ||
			(Size) table_name_offset >= GetMemoryChunkSpace(table))
			problem = "a hash table's name is not stored with the table";
	}

	MemoryContextSwitchTo(caller);
	MemoryContextDelete(parent);
	return problem;
}

/*
 * Takes away every callback for a context's reset that is neither the server's
 * nor ours.  Call this only in a process that is about to exit.
 */
void
aa_drop_foreign_callbacks(void)
{
	aa_foreach_context(context, TopMemoryContext)
	{
		MemoryContextCallback **link = &context->reset_cbs;

		while (*link != NULL)
		{
			void *function = (void *) (*link)->func;

			if (aa_is_server_code(function) || aa_is_allocator_code(function))
				link = &(*link)->next;
			else
				*link = (*link)->next;
		}
	}
}
