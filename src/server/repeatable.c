/*
 * repeatable.c
 *	  Tells whether a plan, a query tree or a compiled function would mean the
 *	  same if it were made again later.
 *
 * Each of these fixes something when it is made.  Parse analysis reads the
 * literals, which for a timestamp depends on TimeZone, DateStyle and the clock.
 * The planner parses the bodies of the SQL functions that it inlines.  The
 * compiler looks up the types of variables through search_path.  If we freed
 * the result, a later SET would change an answer that stock keeps, and no one
 * can tell beforehand which settings will change.  So only what has no such
 * part may be freed.  In doubt, the answer here is no.
 *
 * Shedding cannot read the catalogs.  So a function's text is judged when the
 * server looks the function up, to call it or to inline it.
 */
#include "postgres.h"

#include "server/compat.h"

#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "tcop/utility.h"
#include "utils/builtins.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "server/repeatable.h"
#include "server/state.h"

/* The verdict on one version of a function's text. */
typedef struct Body
{
	Oid function;
	TransactionId xmin;
	ItemPointerData tid;
	bool is_repeatable;
} Body;

static struct
{
	HTAB *bodies; /* NULL before the first */

	/* The SQL functions that have a literal, by their hash values in plans. */
	List *with_literals;

	needs_fmgr_hook_type next_hook;
} state;

/* ---------- The texts of functions ---------- */

/* A dollar sign begins a quoted string unless it begins a parameter. */
static bool
may_have_literal(const char *text)
{
	for (const char *c = text; *c != '\0'; c++)
	{
		if (*c == '\'' || (*c == '$' && !isdigit((unsigned char) c[1])))
			return true;
	}
	return false;
}

/* The compiled function does not tell which table a %TYPE was taken from. */
static bool
may_copy_a_type(const char *text)
{
	for (const char *c = strchr(text, '%'); c != NULL; c = strchr(c + 1, '%'))
	{
		if (pg_strncasecmp(c + 1 + strspn(c + 1, " \t\r\n"), "type",
						   strlen("type")) == 0)
			return true;
	}
	return false;
}

/* A function with a standard SQL body is stored parsed, and its text is empty.
 */
static bool
judge_text(HeapTuple tuple)
{
	Form_pg_proc function = (Form_pg_proc) GETSTRUCT(tuple);
	bool is_sql = function->prolang == SQLlanguageId;
	bool is_null;
	char *body = TextDatumGetCString(
		SysCacheGetAttr(PROCOID, tuple, Anum_pg_proc_prosrc, &is_null));
	bool is_repeatable =
		is_sql ? !may_have_literal(body) : !may_copy_a_type(body);

	pfree(body);
	if (is_sql && !is_repeatable)
	{
		uint32 hash =
			GetSysCacheHashValue1(PROCOID, ObjectIdGetDatum(function->oid));
		MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);

		state.with_literals =
			list_append_unique_int(state.with_literals, (int) hash);
		MemoryContextSwitchTo(caller);
	}
	return is_repeatable;
}

static Body *
find_body(Oid function)
{
	return state.bodies != NULL ?
			   hash_search(state.bodies, &function, HASH_FIND, NULL) :
			   NULL;
}

static void
note_body(Oid function, HeapTuple tuple)
{
	Body *known = find_body(function);
	Body body = {.function = function,
				 .xmin = HeapTupleHeaderGetRawXmin(tuple->t_data),
				 .tid = tuple->t_self};

	if (known != NULL && known->xmin == body.xmin &&
		ItemPointerEquals(&known->tid, &body.tid))
		return;
	body.is_repeatable = judge_text(tuple);
	if (state.bodies == NULL)
		state.bodies = hash_create(
			"aset_alt function bodies", 16,
			&(HASHCTL){.keysize = sizeof(Oid), .entrysize = sizeof(Body)},
			HASH_ELEM | HASH_BLOBS);
	*(Body *) hash_search(state.bodies, &function, HASH_ENTER, NULL) = body;
}

/* This is a needs_fmgr_hook that only listens.  A long text needs a snapshot.
 */
static bool
function_is_looked_up(Oid function)
{
	if (MyBackendType == B_BACKEND && ActiveSnapshotSet())
	{
		HeapTuple tuple = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));

		if (HeapTupleIsValid(tuple))
		{
			Oid language = ((Form_pg_proc) GETSTRUCT(tuple))->prolang;

			if (language != INTERNALlanguageId && language != ClanguageId)
				note_body(function, tuple);
			ReleaseSysCache(tuple);
		}
	}
	return state.next_hook != NULL && state.next_hook(function);
}

void
aa_repeatable_init(void)
{
	state.next_hook = needs_fmgr_hook;
	needs_fmgr_hook = function_is_looked_up;
}

/* A function that was compiled but never called has given no answer yet. */
bool
aa_body_is_repeatable(Oid function)
{
	Body *body = find_body(function);

	return body == NULL || body->is_repeatable;
}

/* ---------- Compiled functions ---------- */

/* Built-in types and collations are found whatever search_path says. */
static bool
is_built_in(const PLpgSQL_type *type)
{
	return type == NULL || (type->typoid < FirstNormalObjectId &&
							type->collation < FirstNormalObjectId);
}

/* The types of arguments, which are on line 0, come from the catalog. */
bool
aa_declarations_are_repeatable(const PLpgSQL_function *function)
{
	for (int i = 0; i < function->ndatums; i++)
	{
		PLpgSQL_datum *datum = function->datums[i];
		const PLpgSQL_type *type = NULL;

		if (datum->dtype == PLPGSQL_DTYPE_VAR)
			type = ((PLpgSQL_var *) datum)->datatype;
		else if (datum->dtype == PLPGSQL_DTYPE_REC)
			type = ((PLpgSQL_rec *) datum)->datatype;
		if (!is_built_in(type) && ((PLpgSQL_variable *) datum)->lineno > 0)
			return false;
	}

	/* Any other choice may have come from plpgsql.variable_conflict. */
	return function->resolve_option == PLPGSQL_RESOLVE_ERROR;
}

/* ---------- Query trees ---------- */

/* These are the common types whose input functions are immutable. */
static bool
is_always_read_alike(Oid type)
{
	switch (type)
	{
		case BOOLOID:
		case INT2OID:
		case INT4OID:
		case INT8OID:
		case FLOAT4OID:
		case FLOAT8OID:
		case NUMERICOID:
		case OIDOID:
		case CHAROID:
		case NAMEOID:
		case TEXTOID:
		case VARCHAROID:
		case BPCHAROID:
		case BYTEAOID:
		case BITOID:
		case VARBITOID:
		case UUIDOID:
		case JSONOID:
		case JSONBOID:
		case JSONPATHOID:
		case INETOID:
		case CIDROID:
		case REFCURSOROID:
		case UNKNOWNOID:
			return true;
	}
	return false;
}

static bool
is_null_literal(Node *node)
{
	node = strip_implicit_coercions(node);
	return IsA(node, Const) && ((Const *) node)->constisnull &&
		   ((Const *) node)->location >= 0;
}

/* transform_null_equals decides which of two nodes "x = NULL" becomes. */
static bool
compares_with_null(Node *node, const char *text)
{
	if (IsA(node, OpExpr))
		return is_null_literal(linitial(((OpExpr *) node)->args)) ||
			   is_null_literal(llast(((OpExpr *) node)->args));
	if (IsA(node, NullTest) && ((NullTest *) node)->location >= 0)
	{
		Size location = ((NullTest *) node)->location;

		return strnlen(text, location + 1) > location && text[location] == '=';
	}
	return false;
}

/*
 * A tree walker, whose argument is the statement's text.  What comes from a
 * view or a default was stored parsed, and has no location.
 */
static bool
depends_on_settings(Node *node, void *text)
{
	if (node == NULL)
		return false;
	if (aa_stack_is_short() || compares_with_null(node, text))
		return true;
	if (IsA(node, Const))
		return ((Const *) node)->location >= 0 &&
			   !((Const *) node)->constisnull &&
			   !is_always_read_alike(((Const *) node)->consttype);
	if (!IsA(node, Query))
		return expression_tree_walker(node, depends_on_settings, text);
	if (((Query *) node)->commandType != CMD_UTILITY)
		return query_tree_walker((Query *) node, depends_on_settings, text, 0);

	/* Other utility statements are analyzed each time that they run. */
	node = ((Query *) node)->utilityStmt;
	return depends_on_settings(IsA(node, CallStmt) ?
								   (Node *) ((CallStmt *) node)->funcexpr :
								   (Node *) UtilityContainsQuery(node),
							   text);
}

/* What is invalid already will be made again by the server in any case. */
bool
aa_analysis_is_repeatable(const CachedPlanSource *source)
{
	return !source->is_valid ||
		   !depends_on_settings((Node *) source->query_list,
								unconstify(char *, source->query_string));
}

/* ---------- Plans ---------- */

/* A plan depends on the functions that it has inlined, as on those it calls. */
bool
aa_planning_is_repeatable(const CachedPlanSource *source)
{
	ListCell *statement;
	ListCell *cell;

	if (!source->is_valid || source->gplan == NULL || !source->gplan->is_valid)
		return true;
	foreach(statement, source->gplan->stmt_list)
	{
		foreach(cell, lfirst_node(PlannedStmt, statement)->invalItems)
		{
			PlanInvalItem *item = lfirst(cell);

			if (item->cacheId == PROCOID &&
				list_member_int(state.with_literals, (int) item->hashValue))
				return false;
		}
	}
	return true;
}
