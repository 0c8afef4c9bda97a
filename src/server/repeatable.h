/*
 * repeatable.h
 *	  Tells whether a plan, a query tree or a compiled function would mean the
 *	  same if it were made again later.
 */
#ifndef AA_REPEATABLE_H
#define AA_REPEATABLE_H

#include "plpgsql.h"
#include "utils/plancache.h"

#include "mcxt_shim.h"

extern void aa_repeatable_init(void);
extern void aa_note_defined_function(const CreateFunctionStmt *statement);

/* These neither allocate, nor read a catalog, nor throw. */
extern bool aa_planning_is_repeatable(const CachedPlanSource *source);
extern bool aa_analysis_is_repeatable(const CachedPlanSource *source);
extern bool aa_body_is_repeatable(Oid function);
extern bool aa_declarations_are_repeatable(const PLpgSQL_function *function);
extern bool aa_uses_untyped_record(const PLpgSQL_expr *expression);

#endif /* AA_REPEATABLE_H */
