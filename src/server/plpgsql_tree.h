/*
 * plpgsql_tree.h
 *	  Finds the expressions of a compiled PL/pgSQL function.
 */
#ifndef AA_PLPGSQL_TREE_H
#define AA_PLPGSQL_TREE_H

#include "plpgsql.h"

#include "mcxt_shim.h"

typedef void (*AaExpressionFn)(PLpgSQL_expr *expression, void *arg);

extern bool aa_visit_prepared_expressions(PLpgSQL_function *function,
										  AaExpressionFn visit, void *arg);

#endif /* AA_PLPGSQL_TREE_H */
