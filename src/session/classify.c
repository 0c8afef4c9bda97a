/*
 * classify.c
 *	  Which statements a backend at its backend_limit may still run.
 *
 * A clean-up statement is one that a client needs in order to get back under
 * the limit, to see why it is over, or to hand the connection on.  These are
 * transaction control other than SAVEPOINT; SET, RESET, SHOW, DEALLOCATE,
 * CLOSE, DISCARD and UNLISTEN; and a SELECT of nothing but the functions in
 * cleanup_symbols.  A clean-up statement may use a fixed amount, however much
 * the backend holds.
 *
 * A query is a statement that gives back most of what it takes: any other
 * SELECT, EXECUTE, FETCH, SAVEPOINT, and a SET that may create a setting.  It
 * may go a little past the limit, so that small queries still answer.  Any
 * other statement must stay within the limit.
 *
 * limit/decide.c has the two amounts, and test/t/classes.pl tries each kind of
 * statement.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/syscache.h"

#include "limit/usage.h"
#include "server/state.h"
#include "session/classify.h"

/* Our functions that free memory or tell how much is held, by their symbols. */
static const char *const cleanup_symbols[] = {
	"aa_sql_trim",			 "aa_sql_status", "aa_sql_last_statement",
	"aa_sql_delete_context", "aa_sql_reset",  "aa_sql_free"};

/*
 * Might a SET of this name create a setting?  The server does that for an
 * unknown name with a dot, and never frees it.  Our own prefix is reserved.
 */
static bool
may_create_setting(const char *name)
{
	return name != NULL && strchr(name, '.') != NULL &&
		   pg_strncasecmp(name, "aset_alt.", strlen("aset_alt.")) != 0;
}

static pg_attribute_hot AaStatementClass
classify_utility(Node *statement)
{
	switch (nodeTag(statement))
	{
		case T_ClosePortalStmt:
		case T_DeallocateStmt:
		case T_DiscardStmt:
		case T_UnlistenStmt:
		case T_VariableShowStmt:
			return AA_STATEMENT_CLEANUP;
		case T_TransactionStmt:
			if (((TransactionStmt *) statement)->kind == TRANS_STMT_SAVEPOINT)
				return AA_STATEMENT_QUERY;
			return AA_STATEMENT_CLEANUP;
		case T_VariableSetStmt:
			if (may_create_setting(((VariableSetStmt *) statement)->name))
				return AA_STATEMENT_QUERY;
			return AA_STATEMENT_CLEANUP;
		case T_ExecuteStmt:
		case T_FetchStmt:
			return AA_STATEMENT_QUERY;
		default:
			return AA_STATEMENT_ORDINARY;
	}
}

/*
 * Is this one of the functions in cleanup_symbols?  It is recognized by its C
 * symbol, because anyone can give a function the SQL name of one of ours, but
 * only a superuser can create a function in C.
 */
static bool
is_cleanup_function(Oid function)
{
	HeapTuple tuple = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
	bool found = false;

	if (!HeapTupleIsValid(tuple))
		return false;
	if (((Form_pg_proc) GETSTRUCT(tuple))->prolang == ClanguageId)
	{
		bool is_null;
		char *symbol = TextDatumGetCString(
			SysCacheGetAttr(PROCOID, tuple, Anum_pg_proc_prosrc, &is_null));

		for (Size i = 0; i < lengthof(cleanup_symbols); i++)
			found |= strcmp(symbol, cleanup_symbols[i]) == 0;
	}
	ReleaseSysCache(tuple);
	return found;
}

/*
 * A tree walker.  Returns true at anything but calls of clean-up functions and
 * the formatting of their results.  Sets *found at such a call.
 */
static bool
does_more_than_clean_up(Node *node, void *found)
{
	if (node == NULL)
		return false;
	switch (nodeTag(node))
	{
		case T_FuncExpr:
			if (((FuncExpr *) node)->funcid == F_PG_SIZE_PRETTY_INT8 ||
				((FuncExpr *) node)->funcid == F_INT8_INT4)
				break;
			if (!is_cleanup_function(((FuncExpr *) node)->funcid))
				return true;
			*(bool *) found = true;
			break;
		case T_OpExpr:
			/* Built-in operators, as in "trim() > 0", keep nothing. */
			if (((OpExpr *) node)->opno >= FirstNormalObjectId)
				return true;
			break;
		case T_BoolExpr:
		case T_Const:
		case T_FieldSelect:
		case T_List:
		case T_NullTest:
		case T_Param:
		case T_RangeTblFunction:
		case T_TargetEntry:
		case T_Var:
			break;
		default:
			return true;
	}
	return expression_tree_walker(node, does_more_than_clean_up, found);
}

/*
 * Classifies a SELECT that has nothing but this target list and these functions
 * in its FROM clause.
 */
static AaStatementClass
classify_select(List *targets, List *from_functions)
{
	bool found = false;

	if (does_more_than_clean_up((Node *) targets, &found) ||
		does_more_than_clean_up((Node *) from_functions, &found) || !found)
		return AA_STATEMENT_QUERY;
	return AA_STATEMENT_CLEANUP;
}

static inline AaStatementClass
classify_query(Query *query)
{
	RangeTblEntry *source;

	if (query->utilityStmt != NULL)
		return classify_utility(query->utilityStmt);
	if (query->commandType != CMD_SELECT)
		return AA_STATEMENT_ORDINARY;

	/* Far from backend_limit the class does not matter, so save the work. */
	if (!aa_usage_is_near_backend_limit())
		return AA_STATEMENT_QUERY;

	source = query->rtable != NIL ? linitial(query->rtable) : NULL;
	if (list_length(query->rtable) > 1 ||
		(source != NULL && source->rtekind != RTE_FUNCTION) ||
		query->cteList != NIL || query->jointree->quals != NULL ||
		query->havingQual != NULL || query->limitCount != NULL ||
		query->limitOffset != NULL)
		return AA_STATEMENT_QUERY;
	return classify_select(query->targetList,
						   source != NULL ? source->functions : NIL);
}

/*
 * Classifies a statement that has just been parsed.  A clean-up statement that
 * is being prepared by name has a class of its own, since the backend will keep
 * it.
 */
AaStatementClass
aa_classify_query(ParseState *state, Query *query)
{
	AaStatementClass class = classify_query(query);

	if (class == AA_STATEMENT_CLEANUP && aa_is_named_parse(state))
		return AA_STATEMENT_PREPARED_CLEANUP;
	return class;
}

/* Classifies, by its plan, a statement parsed in an earlier message. */
AaStatementClass
aa_classify_plan(PlannedStmt *plan)
{
	Plan *top = plan->planTree;

	if (plan->utilityStmt != NULL)
		return classify_utility(plan->utilityStmt);
	if (plan->commandType != CMD_SELECT)
		return AA_STATEMENT_ORDINARY;
	if (!aa_usage_is_near_backend_limit() || top->lefttree != NULL ||
		plan->subplans != NIL || top->qual != NIL)
		return AA_STATEMENT_QUERY;
	if (IsA(top, FunctionScan))
		return classify_select(top->targetlist,
							   ((FunctionScan *) top)->functions);
	if (IsA(top, Result) && ((Result *) top)->resconstantqual == NULL)
		return classify_select(top->targetlist, NIL);
	return AA_STATEMENT_QUERY;
}
