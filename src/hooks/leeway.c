/*
 * leeway.c
 *	  Which statements a backend at its backend_limit may still run.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "utils/lsyscache.h"

#include "hooks/hooks.h"

AaLeeway
aa_leeway_for_utility(Node *statement)
{
	switch (nodeTag(statement))
	{
		case T_ClosePortalStmt:
		case T_DeallocateStmt:
		case T_DiscardStmt:
		case T_TransactionStmt:
		case T_UnlistenStmt:
		case T_VariableSetStmt:
		case T_VariableShowStmt:
			return AA_LEEWAY_RESCUE;
		case T_ExecuteStmt:
		case T_FetchStmt:
			return AA_LEEWAY_QUERY;
		default:
			return AA_LEEWAY_NONE;
	}
}

/* Does it call a function of ours that frees memory or tells what holds it? */
static bool
calls_rescue_function(Node *node, void *arg)
{
	static const char *const names[] = {
		"trim", "status", "last_statement", "delete_context", "reset", "free"};

	if (node == NULL)
		return false;
	if (IsA(node, FuncExpr))
	{
		Oid function = ((FuncExpr *) node)->funcid;
		char *name = get_func_name(function);
		char *schema = get_namespace_name(get_func_namespace(function));

		for (Size i = 0; name != NULL && schema != NULL && i < lengthof(names);
			 i++)
		{
			if (strcmp(name, names[i]) == 0 && strcmp(schema, "aset_alt") == 0)
				return true;
		}
	}
	return expression_tree_walker(node, calls_rescue_function, arg);
}

static bool
is_rescue_query(Query *query)
{
	bool found = calls_rescue_function((Node *) query->targetList, NULL);
	ListCell *cell;

	foreach(cell, query->rtable)
	{
		RangeTblEntry *entry = lfirst(cell);

		if (entry->rtekind != RTE_FUNCTION)
			return false;
		found |= calls_rescue_function((Node *) entry->functions, NULL);
	}
	return found && !query->hasSubLinks && query->cteList == NIL;
}

AaLeeway
aa_leeway_for_query(Query *query)
{
	if (query->utilityStmt != NULL)
		return aa_leeway_for_utility(query->utilityStmt);
	if (query->commandType != CMD_SELECT)
		return AA_LEEWAY_NONE;
	return aa_limits_near_backend_limit() && is_rescue_query(query) ?
			   AA_LEEWAY_RESCUE :
			   AA_LEEWAY_QUERY;
}
