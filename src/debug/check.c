/*
 * check.c
 *	  Checks a context of any kind, and what belongs to no context.
 */
#include "postgres.h"

#include "account/account.h"
#include "alloc/verify.h"
#include "debug/check.h"
#include "guard/guard.h"
#include "guard/quarantine.h"
#include "pool/pool.h"
#include "server/contexts.h"

/*
 * Checks one context, and calls report() for each problem.  If the context is
 * not adopted, only its list of children is checked.
 */
void
aa_verify_context(MemoryContext context, AaProblemFn report, void *arg)
{
	AaSet *set = aa_set_of(context);
	MemoryContext prev = NULL;

	for (MemoryContext child = context->firstchild; child != NULL;
		 prev = child, child = child->nextchild)
	{
		if (child->parent != context || child->prevchild != prev)
			report(aa_context_name(context), "the list of children is damaged",
				   arg);
	}
	if (set != NULL && set->table == AA_TABLE_GUARD)
		aa_guard_verify(set, report, arg);
	if (set != NULL)
		aa_verify_set(set, report, arg);
}

/* Checks the pool, the account and the quarantine. */
void
aa_verify_process(AaProblemFn report, void *arg)
{
	const char *pool_problem = aa_pool_verify();
	int64 counted = 0;

	if (pool_problem != NULL)
		report(NULL, pool_problem, arg);

	/*
	 * The account may have more than this sum, because the walk does not reach
	 * a context that has no parent.
	 */
	aa_foreach_context(context, TopMemoryContext)
	{
		if (aa_table_of(context) != NULL)
			counted += (int64) context->mem_allocated;
	}
	if (counted > aa_account.held - aa_account.outside)
		report(NULL, "mem_allocated adds up to more than has been counted",
			   arg);

	aa_quarantine_verify(NULL, report, arg);
}
