/*
 * trees.c
 *	  SQL functions that build and change context trees.
 */
#include "postgres.h"

#include "api/args.h"

#include "api/built/registry.h"
#include "debug/trace.h"
#include "server/contexts.h"

#define MAX_DEPTH 1000
#define MAX_CONTEXTS 1000000

static AaBuilt *
context_arg(FunctionCallInfo fcinfo)
{
	return aa_built_get(aa_text_arg(fcinfo, 0, "context"));
}

/* Reads the argument "parent".  NULL stands for aa_built_root(). */
static AaBuilt *
parent_arg(FunctionCallInfo fcinfo)
{
	return PG_ARGISNULL(1) ? NULL :
							 aa_built_get(aa_text_arg(fcinfo, 1, "parent"));
}

/*
 * Raises an error if a subtree of this height would be too deep below parent.
 */
static void
check_depth(const AaBuilt *parent, int height)
{
	int depth = height;

	for (MemoryContext above = parent != NULL ? parent->context : NULL;
		 above != NULL && above != aa_built_root(); above = above->parent)
		depth++;
	if (depth > MAX_DEPTH)
		ereport(ERROR,
				(errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
				 errmsg("built contexts cannot be nested %d deep", depth),
				 errdetail("The limit is %d.", MAX_DEPTH)));
}

AA_FUNCTION(aa_sql_create_context)
{
	char *name = aa_text_arg(fcinfo, 0, "name");
	AaBuilt *parent = parent_arg(fcinfo);
	AaKind kind = aa_kind_arg(fcinfo, 2, NULL, 0);
	Size min_size = DatumGetInt64(aa_arg(fcinfo, 3, "min_size"));
	Size init_block = DatumGetInt64(aa_arg(fcinfo, 4, "init_block"));
	Size max_block = DatumGetInt64(aa_arg(fcinfo, 5, "max_block"));

	/*
	 * aa_create_context() checks the sizes.  A negative one has become a huge
	 * Size, and fails there.
	 */
	if (name[0] == '\0')
		ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE),
						errmsg("name must not be empty")));
	if (aa_built_find(name) != NULL)
		ereport(ERROR, (errcode(ERRCODE_DUPLICATE_OBJECT),
						errmsg("built context \"%s\" already exists", name)));
	if (aa_built_count() >= MAX_CONTEXTS)
		ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
						errmsg("a session cannot build more than %d contexts",
							   MAX_CONTEXTS)));
	check_depth(parent, 1);

	aa_built_create(name, parent != NULL ? parent->context : aa_built_root(),
					kind, min_size, init_block, max_block);
	PG_RETURN_DATUM(PG_GETARG_DATUM(0));
}

AA_FUNCTION(aa_sql_set_parent)
{
	AaBuilt *built = context_arg(fcinfo);
	AaBuilt *parent = parent_arg(fcinfo);
	MemoryContext target = parent != NULL ? parent->context : aa_built_root();

	for (MemoryContext above = target; above != NULL; above = above->parent)
	{
		if (above == built->context)
			ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE),
							errmsg("context \"%s\" cannot be its own ancestor",
								   built->name)));
	}
	check_depth(parent, aa_subtree_height(built->context));

	MemoryContextSetParent(built->context, target);
	aa_trace_note_parent(built->context);
	PG_RETURN_VOID();
}

static void
delete_children(AaBuilt *built)
{
	while (built->context->firstchild != NULL)
		aa_built_delete(aa_built_of(built->context->firstchild));
}

AA_FUNCTION(aa_sql_reset)
{
	AaBuilt *built = context_arg(fcinfo);

	delete_children(built);
	aa_built_reset_only(built);
	PG_RETURN_VOID();
}

AA_FUNCTION(aa_sql_reset_only)
{
	aa_built_reset_only(context_arg(fcinfo));
	PG_RETURN_VOID();
}

AA_FUNCTION(aa_sql_reset_children)
{
	MemoryContext root = context_arg(fcinfo)->context;

	aa_foreach_context(context, root)
	{
		if (context != root)
			aa_built_reset_only(aa_built_of(context));
	}
	PG_RETURN_VOID();
}

AA_FUNCTION(aa_sql_delete_children)
{
	delete_children(context_arg(fcinfo));
	PG_RETURN_VOID();
}

AA_FUNCTION(aa_sql_delete_context)
{
	aa_built_delete(context_arg(fcinfo));
	PG_RETURN_VOID();
}

AA_FUNCTION(aa_sql_is_empty)
{
	PG_RETURN_BOOL(MemoryContextIsEmpty(context_arg(fcinfo)->context));
}
