/*
 * leeway.c
 *	  Which statements a backend at its backend_limit may still run.
 *
 * A rescue is allowed however much the backend holds, so only what cannot
 * pile up when repeated may be one.
 */
#include "postgres.h"

#include "access/transam.h"
#include "nodes/nodeFuncs.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "hooks/hooks.h"

/* Any number of made-up settings can be set. */
static bool
is_made_up(const char *setting)
{
	return setting != NULL && strchr(setting, '.') != NULL &&
		   pg_strncasecmp(setting, "aset_alt.", strlen("aset_alt.")) != 0;
}

static AaLeeway
leeway_for_utility(Node *statement)
{
	switch (nodeTag(statement))
	{
		case T_ClosePortalStmt:
		case T_DeallocateStmt:
		case T_DiscardStmt:
		case T_UnlistenStmt:
		case T_VariableShowStmt:
			return AA_LEEWAY_RESCUE;
		case T_TransactionStmt:
			return ((TransactionStmt *) statement)->kind ==
						   TRANS_STMT_SAVEPOINT ?
					   AA_LEEWAY_QUERY :
					   AA_LEEWAY_RESCUE;
		case T_VariableSetStmt:
			return is_made_up(((VariableSetStmt *) statement)->name) ?
					   AA_LEEWAY_QUERY :
					   AA_LEEWAY_RESCUE;
		case T_ExecuteStmt:
		case T_FetchStmt:
			return AA_LEEWAY_QUERY;
		default:
			return AA_LEEWAY_NONE;
	}
}

/* Is it one of ours that frees memory, or tells how much is held? */
static bool
is_rescue_function(Oid function)
{
	static const char *const names[] = {
		"trim", "status", "last_statement", "delete_context", "reset", "free"};
	char *name = get_func_name(function);
	char *schema = get_namespace_name(get_func_namespace(function));

	for (Size i = 0; name != NULL && schema != NULL && i < lengthof(names); i++)
	{
		if (strcmp(name, names[i]) == 0 && strcmp(schema, "aset_alt") == 0)
			return true;
	}
	return false;
}

/* Looks for all but a plain call and its formatting; notes a rescue in *found.
 */
static bool
does_more_than_rescue(Node *node, void *found)
{
	if (node == NULL)
		return false;
	switch (nodeTag(node))
	{
		case T_FuncExpr:
			if (((FuncExpr *) node)->funcid == F_PG_SIZE_PRETTY_INT8 ||
				((FuncExpr *) node)->funcid == F_INT8_INT4)
				break;
			if (!is_rescue_function(((FuncExpr *) node)->funcid))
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
	return expression_tree_walker(node, does_more_than_rescue, found);
}

static AaLeeway
leeway_for_select(List *targets, List *functions)
{
	bool found = false;

	return !does_more_than_rescue((Node *) targets, &found) &&
				   !does_more_than_rescue((Node *) functions, &found) && found ?
			   AA_LEEWAY_RESCUE :
			   AA_LEEWAY_QUERY;
}

AaLeeway
aa_leeway_for_query(Query *query)
{
	RangeTblEntry *source =
		query->rtable != NIL ? linitial(query->rtable) : NULL;

	if (query->utilityStmt != NULL)
		return leeway_for_utility(query->utilityStmt);
	if (query->commandType != CMD_SELECT)
		return AA_LEEWAY_NONE;
	if (!aa_limits_near_backend_limit() || list_length(query->rtable) > 1 ||
		(source != NULL && source->rtekind != RTE_FUNCTION) ||
		query->cteList != NIL || query->jointree->quals != NULL ||
		query->havingQual != NULL || query->limitCount != NULL ||
		query->limitOffset != NULL)
		return AA_LEEWAY_QUERY;
	return leeway_for_select(query->targetList,
							 source != NULL ? source->functions : NIL);
}

AaLeeway
aa_leeway_for_plan(PlannedStmt *plan)
{
	Plan *top = plan->planTree;

	if (plan->utilityStmt != NULL)
		return leeway_for_utility(plan->utilityStmt);
	if (plan->commandType != CMD_SELECT)
		return AA_LEEWAY_NONE;
	if (!aa_limits_near_backend_limit() || top->lefttree != NULL ||
		plan->subplans != NIL || top->qual != NIL)
		return AA_LEEWAY_QUERY;
	if (IsA(top, FunctionScan))
		return leeway_for_select(top->targetlist,
								 ((FunctionScan *) top)->functions);
	return IsA(top, Result) && ((Result *) top)->resconstantqual == NULL ?
			   leeway_for_select(top->targetlist, NIL) :
			   AA_LEEWAY_QUERY;
}
