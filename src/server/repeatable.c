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
 * part may be freed.
 *
 * Two things are taken on trust, as the server takes them whenever it makes a
 * plan again: that a name still finds the same object, which the user may still
 * see, and that a function which is declared immutable is so.
 *
 * Shedding cannot read the catalogs.  So a function's text is judged when the
 * server has defined the function, or looks it up to call it or to inline it.
 */
#include "postgres.h"

#include "server/compat.h"

#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "tcop/utility.h"
#include "utils/builtins.h"
#include "utils/catcache.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "server/repeatable.h"
#include "server/state.h"

/* The verdict on one version of a function's text. */
typedef struct Body
{
	/* Plans name a function by this hash of its OID. No two OIDs share one. */
	uint32 hash;

	TransactionId xmin;
	ItemPointerData tid;
	bool is_sql;
	bool is_repeatable;
} Body;

static struct
{
	HTAB *bodies; /* of Body; NULL until the first is noted */

	/*
	 * Were our hooks installed before the session's first statement?  If so, a
	 * function without an entry has never been inlined.
	 */
	bool has_seen_whole_session;

	needs_fmgr_hook_type next_lookup_hook;
	fmgr_hook_type next_call_hook;
} state;

/* ---------- The texts of functions ---------- */

/*
 * Might this SQL text have a quoted literal?  A dollar sign is taken to begin
 * one unless it begins a parameter.
 */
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

/*
 * Might this text have a %TYPE?  Such a type is looked up again at each
 * compilation, and the compiled function does not tell which table it was taken
 * from.
 */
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

/*
 * Would the text in this row of pg_proc mean the same under any settings?  An
 * SQL function's must have no quoted literal.  Any other must have no %TYPE,
 * and no backslash, whose meaning depends on standard_conforming_strings.  A
 * function with a standard SQL body is stored parsed, and passes because its
 * text is empty.
 */
static bool
judge_text(HeapTuple tuple)
{
	Oid language = ((Form_pg_proc) GETSTRUCT(tuple))->prolang;
	bool is_null;
	Datum stored =
		SysCacheGetAttr(PROCOID, tuple, Anum_pg_proc_prosrc, &is_null);
	bool is_repeatable;
	char *body;

	if (VARATT_IS_EXTERNAL(DatumGetPointer(stored)) && !ActiveSnapshotSet())
		return false;
	body = TextDatumGetCString(stored);

	if (language == SQLlanguageId)
		is_repeatable = !may_have_literal(body);
	else
		is_repeatable = !may_copy_a_type(body) && strchr(body, '\\') == NULL;
	pfree(body);
	return is_repeatable;
}

/*
 * Returns the hash by which the catalog cache knows a function.  We work it out
 * ourselves, since GetSysCacheHashValue() may be called only in a transaction.
 */
static uint32
hash_of(Oid function)
{
	return murmurhash32(function);
}

static Body *
find_body(uint32 hash)
{
	return state.bodies != NULL ?
			   hash_search(state.bodies, &hash, HASH_FIND, NULL) :
			   NULL;
}

static void
note_body(HeapTuple tuple)
{
	Form_pg_proc function = (Form_pg_proc) GETSTRUCT(tuple);
	Body body = {.hash = hash_of(function->oid),
				 .xmin = HeapTupleHeaderGetRawXmin(tuple->t_data),
				 .tid = tuple->t_self,
				 .is_sql = function->prolang == SQLlanguageId};
	Body *known = find_body(body.hash);

	Assert(body.hash ==
		   GetSysCacheHashValue1(PROCOID, ObjectIdGetDatum(function->oid)));
	if (known != NULL && known->xmin == body.xmin &&
		ItemPointerEquals(&known->tid, &body.tid))
		return;
	body.is_repeatable = judge_text(tuple);
	if (state.bodies == NULL)
		state.bodies = hash_create(
			"aset_alt function bodies", 16,
			&(HASHCTL){.keysize = sizeof(uint32), .entrysize = sizeof(Body)},
			HASH_ELEM | HASH_BLOBS);
	*(Body *) hash_search(state.bodies, &body.hash, HASH_ENTER, NULL) = body;
}

static void
note_function(Oid function)
{
	HeapTuple tuple;

	if (MyBackendType != B_BACKEND)
		return;
	tuple = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
	if (HeapTupleIsValid(tuple))
	{
		note_body(tuple);
		ReleaseSysCache(tuple);
	}
}

/* This is a needs_fmgr_hook that only listens. */
static bool
function_is_looked_up(Oid function)
{
	note_function(function);
	return state.next_lookup_hook != NULL && state.next_lookup_hook(function);
}

/*
 * This is an fmgr_hook.  needs_fmgr_hook is not asked about a function with
 * SECURITY DEFINER or a SET clause, but this hook is told of its calls.  Such a
 * function is never inlined, so that is soon enough.
 */
static void
function_is_called(FmgrHookEventType event, FmgrInfo *function, Datum *arg)
{
	if (event == FHET_START)
		note_function(function->fn_oid);
	if (state.next_call_hook != NULL)
		state.next_call_hook(event, function, arg);
}

/*
 * Call this after CREATE FUNCTION, whose validator may have left the function
 * compiled.  The statement does not tell its OID, so all of that name are
 * noted.
 */
void
aa_note_defined_function(const CreateFunctionStmt *statement)
{
	CatCList *namesakes;

	if (!check_function_bodies)
		return;
	namesakes = SearchSysCacheList1(
		PROCNAMEARGSNSP, CStringGetDatum(strVal(llast(statement->funcname))));
	for (int i = 0; i < namesakes->n_members; i++)
		note_body(&namesakes->members[i]->tuple);
	ReleaseSysCacheList(namesakes);
}

void
aa_repeatable_init(void)
{
	state.has_seen_whole_session = MessageContext == NULL;
	state.next_lookup_hook = needs_fmgr_hook;
	needs_fmgr_hook = function_is_looked_up;
	state.next_call_hook = fmgr_hook;
	fmgr_hook = function_is_called;
}

/* Has this function's text been judged, and found to be repeatable? */
bool
aa_body_is_repeatable(Oid function)
{
	Body *body = find_body(hash_of(function));

	return body != NULL && body->is_repeatable;
}

/* Might the function with this hash have been inlined with a literal? */
static bool
may_have_inlined_literal(uint32 hash)
{
	Body *body = find_body(hash);

	return body != NULL ? body->is_sql && !body->is_repeatable :
						  !state.has_seen_whole_session;
}

/* ---------- Compiled functions ---------- */

/*
 * Are the type and its collation built in?  Those are found whatever
 * search_path says, since pg_catalog is always searched.
 */
static bool
is_built_in(const PLpgSQL_type *type)
{
	return type == NULL || (type->typoid < FirstNormalObjectId &&
							type->collation < FirstNormalObjectId);
}

/*
 * Would a new compilation give the function's variables the same types?  Each
 * must be of a built-in type, except for the arguments.  Those are on line 0,
 * and their types come from the catalog and not from a name.
 */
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

	/*
	 * Any choice but the default may have come from the setting
	 * plpgsql.variable_conflict, which can change.
	 */
	return function->resolve_option == PLPGSQL_RESOLVE_ERROR;
}

/*
 * Does the expression use a variable of type record, other than a trigger's NEW
 * and OLD?  Then it fixes the types that the fields have when it is prepared,
 * and fails if they have others later.  Preparing it again could change that
 * outcome.
 */
bool
aa_uses_untyped_record(const PLpgSQL_expr *expression)
{
	const PLpgSQL_function *function = expression->func;
	int number = -1;

	while ((number = bms_next_member(expression->paramnos, number)) >= 0)
	{
		PLpgSQL_datum *datum = function->datums[number];

		if (datum->dtype == PLPGSQL_DTYPE_RECFIELD)
			datum = function->datums[((PLpgSQL_recfield *) datum)->recparentno];
		if (datum->dtype == PLPGSQL_DTYPE_REC &&
			((PLpgSQL_rec *) datum)->rectypeid == RECORDOID &&
			(function->fn_is_trigger != PLPGSQL_DML_TRIGGER ||
			 (datum->dno != function->new_varno &&
			  datum->dno != function->old_varno)))
			return true;
	}
	return false;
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

/*
 * Would parse analysis of this statement give the same query tree again?  One
 * that is invalid passes, since the server will analyze it again in any case.
 */
bool
aa_analysis_is_repeatable(const CachedPlanSource *source)
{
	return !source->is_valid ||
		   !depends_on_settings((Node *) source->query_list,
								unconstify(char *, source->query_string));
}

/* ---------- Plans ---------- */

/*
 * A tree walker.  The planner folds a constant's cast to text, although
 * bytea_output and extra_float_digits bear on it.
 */
static bool
prints_by_settings(Node *node, void *unused)
{
	if (node == NULL)
		return false;
	if (aa_stack_is_short())
		return true;
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, prints_by_settings, NULL, 0);
	if (IsA(node, CoerceViaIO) && !IsA(((CoerceViaIO *) node)->arg, Var))
	{
		Oid type = exprType((Node *) ((CoerceViaIO *) node)->arg);

		if (type == BYTEAOID || type == FLOAT4OID || type == FLOAT8OID)
			return true;
	}
	return expression_tree_walker(node, prints_by_settings, NULL);
}

/*
 * Would this statement's generic plan mean the same if it were made again?  It
 * might not if it has inlined an SQL function with a literal, or folded a cast
 * that depends on a setting.  A plan's dependencies list the functions that it
 * has inlined, along with those that it calls.
 */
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
				may_have_inlined_literal(item->hashValue))
				return false;
		}
	}
	return !prints_by_settings((Node *) source->query_list, NULL);
}
