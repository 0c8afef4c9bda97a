/*
 * plpgsql_tree.c
 *	  Finds the expressions of a compiled PL/pgSQL function.
 *
 * PL/pgSQL exports no walker.  A saved plan does point to its expression, but
 * other extensions leave plans behind whose expression is gone, so the only
 * safe way is from the function down.  test/t/shed.pl has a function with an
 * expression in every place.
 */
#include "postgres.h"

#include "server/compat.h"

#include "server/plpgsql_tree.h"
#include "server/state.h"

typedef struct Walk
{
	AaExpressionFn visit;
	void *arg;
	bool is_complete;
} Walk;

/* The statement in hand, as a struct of this kind. */
#define AS(kind) ((PLpgSQL_stmt_##kind *) statement)

static void walk_statement(Walk *walk, PLpgSQL_stmt *statement);

static void
walk_expression(Walk *walk, PLpgSQL_expr *expression)
{
	if (expression != NULL && expression->plan != NULL)
		walk->visit(expression, walk->arg);
}

static void
walk_expressions(Walk *walk, List *expressions)
{
	ListCell *cell;

	foreach(cell, expressions)
		walk_expression(walk, lfirst(cell));
}

/*
 * Walks an expression, which may be NULL, and the statements that it governs.
 */
static void
walk_branch(Walk *walk, PLpgSQL_expr *expression, List *statements)
{
	ListCell *cell;

	walk_expression(walk, expression);
	foreach(cell, statements)
		walk_statement(walk, lfirst(cell));
}

static void
walk_statement(Walk *walk, PLpgSQL_stmt *statement)
{
	ListCell *cell;

	if (aa_stack_is_short())
	{
		walk->is_complete = false;
		return;
	}

	switch (statement->cmd_type)
	{
		case PLPGSQL_STMT_BLOCK:
			walk_branch(walk, NULL, AS(block)->body);
			if (AS(block)->exceptions == NULL)
				break;
			foreach(cell, AS(block)->exceptions->exc_list)
				walk_branch(walk, NULL,
							((PLpgSQL_exception *) lfirst(cell))->action);
			break;
		case PLPGSQL_STMT_ASSIGN:
			walk_expression(walk, AS(assign)->expr);
			break;
		case PLPGSQL_STMT_IF:
			walk_branch(walk, AS(if)->cond, AS(if)->then_body);
			foreach(cell, AS(if)->elsif_list)
			{
				PLpgSQL_if_elsif *branch = lfirst(cell);

				walk_branch(walk, branch->cond, branch->stmts);
			}
			walk_branch(walk, NULL, AS(if)->else_body);
			break;
		case PLPGSQL_STMT_CASE:
			foreach(cell, AS(case)->case_when_list)
			{
				PLpgSQL_case_when *branch = lfirst(cell);

				walk_branch(walk, branch->expr, branch->stmts);
			}
			walk_branch(walk, AS(case)->t_expr, AS(case)->else_stmts);
			break;
		case PLPGSQL_STMT_LOOP:
			walk_branch(walk, NULL, AS(loop)->body);
			break;
		case PLPGSQL_STMT_WHILE:
			walk_branch(walk, AS(while)->cond, AS(while)->body);
			break;
		case PLPGSQL_STMT_FORI:
			walk_expression(walk, AS(fori)->lower);
			walk_expression(walk, AS(fori)->upper);
			walk_branch(walk, AS(fori)->step, AS(fori)->body);
			break;
		case PLPGSQL_STMT_FORS:
			walk_branch(walk, AS(fors)->query, AS(fors)->body);
			break;
		case PLPGSQL_STMT_FORC:
			walk_branch(walk, AS(forc)->argquery, AS(forc)->body);
			break;
		case PLPGSQL_STMT_FOREACH_A:
			walk_branch(walk, AS(foreach_a)->expr, AS(foreach_a)->body);
			break;
		case PLPGSQL_STMT_EXIT:
			walk_expression(walk, AS(exit)->cond);
			break;
		case PLPGSQL_STMT_RETURN:
			walk_expression(walk, AS(return )->expr);
			break;
		case PLPGSQL_STMT_RETURN_NEXT:
			walk_expression(walk, AS(return_next)->expr);
			break;
		case PLPGSQL_STMT_RETURN_QUERY:
			walk_expression(walk, AS(return_query)->query);
			walk_expression(walk, AS(return_query)->dynquery);
			walk_expressions(walk, AS(return_query)->params);
			break;
		case PLPGSQL_STMT_RAISE:
			walk_expressions(walk, AS(raise)->params);
			foreach(cell, AS(raise)->options)
				walk_expression(walk,
								((PLpgSQL_raise_option *) lfirst(cell))->expr);
			break;
		case PLPGSQL_STMT_ASSERT:
			walk_expression(walk, AS(assert)->cond);
			walk_expression(walk, AS(assert)->message);
			break;
		case PLPGSQL_STMT_EXECSQL:
			walk_expression(walk, AS(execsql)->sqlstmt);
			break;
		case PLPGSQL_STMT_DYNEXECUTE:
			walk_expression(walk, AS(dynexecute)->query);
			walk_expressions(walk, AS(dynexecute)->params);
			break;
		case PLPGSQL_STMT_DYNFORS:
			walk_expressions(walk, AS(dynfors)->params);
			walk_branch(walk, AS(dynfors)->query, AS(dynfors)->body);
			break;
		case PLPGSQL_STMT_OPEN:
			walk_expression(walk, AS(open)->argquery);
			walk_expression(walk, AS(open)->query);
			walk_expression(walk, AS(open)->dynquery);
			walk_expressions(walk, AS(open)->params);
			break;
		case PLPGSQL_STMT_FETCH:
			walk_expression(walk, AS(fetch)->expr);
			break;
		case PLPGSQL_STMT_PERFORM:
			walk_expression(walk, AS(perform)->expr);
			break;
		case PLPGSQL_STMT_CALL:
			walk_expression(walk, AS(call)->expr);
			break;
		case PLPGSQL_STMT_GETDIAG:
		case PLPGSQL_STMT_CLOSE:
		case PLPGSQL_STMT_COMMIT:
		case PLPGSQL_STMT_ROLLBACK:
			break;
		default:
			walk->is_complete = false;
			break;
	}
}

/*
 * Calls "visit" for each expression of the function that has a plan.  Returns
 * false if some may have been missed.  Does not allocate or throw.
 */
bool
aa_visit_prepared_expressions(PLpgSQL_function *function, AaExpressionFn visit,
							  void *arg)
{
	Walk walk = {.visit = visit, .arg = arg, .is_complete = true};

	for (int i = 0; i < function->ndatums; i++)
	{
		PLpgSQL_datum *datum = function->datums[i];

		if (datum->dtype == PLPGSQL_DTYPE_REC)
			walk_expression(&walk, ((PLpgSQL_rec *) datum)->default_val);
		else if (datum->dtype == PLPGSQL_DTYPE_VAR ||
				 datum->dtype == PLPGSQL_DTYPE_PROMISE)
		{
			walk_expression(&walk, ((PLpgSQL_var *) datum)->default_val);
			walk_expression(&walk,
							((PLpgSQL_var *) datum)->cursor_explicit_expr);
		}
	}
	walk_statement(&walk, (PLpgSQL_stmt *) function->action);
	return walk.is_complete;
}
