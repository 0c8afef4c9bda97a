/*
 * plan_cache.c
 *	  Frees saved plans and compiled functions, which are made again when used.
 *
 * Other extensions read these objects, so each is left in a state that its
 * readers meet on a stock server too:
 *
 * Any saved statement can lose its generic plan, and is then as it was before
 * that was made.
 *
 * A client's prepared statement can also lose its query tree.  It is then as
 * after a failed revalidation: invalid, with its raw parse tree only.
 *
 * An expression of a PL/pgSQL function that is not running is left as before
 * its first use.
 *
 * A whole function is left as when it has been replaced: an empty struct that
 * matches no row of pg_proc.
 *
 * Nothing is freed that a setting could give another meaning; see repeatable.c.
 * A plan that the transaction or a cursor refers to is called held.  It stays
 * unless the caller asks otherwise, since its memory would not be freed and the
 * next use would add a copy.  No pointer is followed from a statement to its
 * owner, which may be gone.
 *
 * The caller must know that the server is not working on the statement; see
 * relief/plans.c.  The lists of statements and functions are private, and
 * test/t/shed.pl checks that we find them.
 */
#include "postgres.h"

#include "server/compat.h"

#include <dlfcn.h>

#include "executor/functions.h"

#include "server/contexts.h"
#include "server/plan_cache.h"
#include "server/plpgsql_tree.h"
#include "server/repeatable.h"

#if PG_VERSION_NUM >= 180000
#define FUNCTION_TABLE "Cached function hash"
typedef CachedFunctionHashKey FunctionKey;
typedef CachedFunction Function;
#else
#define FUNCTION_TABLE "PLpgSQL function hash"
typedef PLpgSQL_func_hashkey FunctionKey;
typedef PLpgSQL_function Function;
#endif

typedef struct FunctionEntry
{
	FunctionKey key;
	Function *function;
} FunctionEntry;

/* Functions in an array from malloc(). */
typedef struct Functions
{
	Function **all;
	Size count;
} Functions;

/* Saved statements in an array from malloc(). */
typedef struct Plans
{
	AaSavedPlan *all;
	int count;
} Plans;

/* One pass over a function's expressions, to free their statements. */
typedef struct Sweep
{
	bool also_held;
	bool has_freed_all;
} Sweep;

static struct
{
	dlist_head *saved_plans;
	void **plpgsql_plugin;
} state;

/*
 * Finds the server's list of saved statements.  That list is circular, so a new
 * last member points to its head.  Call this once in a backend.  Nothing else
 * here allocates in a context or throws.
 */
void
aa_plan_cache_init(void)
{
	CachedPlanSource *source = CreateCachedPlan(NULL, "", CMDTAG_UNKNOWN);

	source->is_complete = true;
	SaveCachedPlan(source);
	state.saved_plans = (dlist_head *) source->node.next;
	DropCachedPlan(source);
	state.plpgsql_plugin = find_rendezvous_variable("PLpgSQL_plugin");
}

#if PG_VERSION_NUM >= 180000

/*
 * Returns the function as PL/pgSQL's, or NULL if it is in another language.
 * From 18 on, one table has the functions of all languages.
 */
static PLpgSQL_function *
as_plpgsql(Function *function)
{
	static CachedFunctionDeleteCallback plpgsql_callback;
	Dl_info library;

	if (plpgsql_callback == NULL &&
		function->fn_hashkey->cacheEntrySize == sizeof(PLpgSQL_function) &&
		dladdr((void *) function->dcallback, &library) != 0 &&
		strstr(library.dli_fname, "/plpgsql" DLSUFFIX) != NULL)
		plpgsql_callback = function->dcallback;
	return function->dcallback == plpgsql_callback ?
			   (PLpgSQL_function *) function :
			   NULL;
}

void
aa_plan_cache_after_error(void)
{
}

static bool
prepare_to_free(const Functions *functions)
{
	return true;
}

static void
free_function(Function *function)
{
	function->dcallback(function);
	function->dcallback = NULL;
}

#else

static PLpgSQL_function *
as_plpgsql(Function *function)
{
	return function;
}

/*
 * These are the functions that we have emptied.  PL/pgSQL fills such a struct
 * anew at the function's next call.  If that compilation fails, the struct
 * looks valid to a caller that has kept a pointer to it.  So after every error,
 * aa_plan_cache_after_error() marks those invalid again.
 */
static Functions emptied;

void
aa_plan_cache_after_error(void)
{
	for (Size i = 0; i < emptied.count; i++)
	{
		if (emptied.all[i]->fn_hashkey == NULL)
			emptied.all[i]->fn_xmin = InvalidTransactionId;
	}
}

/*
 * Makes room for these functions in "emptied", and drops the entries that have
 * been compiled again since.  Returns false if memory is too short.
 */
static bool
prepare_to_free(const Functions *functions)
{
	Function **longer = realloc(
		emptied.all, (emptied.count + functions->count) * sizeof(Function *));
	Size kept = 0;

	if (longer == NULL)
		return false;
	for (Size i = 0; i < emptied.count; i++)
	{
		if (longer[i]->fn_hashkey == NULL ||
			!TransactionIdIsValid(longer[i]->fn_xmin))
			longer[kept++] = longer[i];
	}
	emptied = (Functions){longer, kept};
	return true;
}

/* Empties a function. None of its expressions may still have a plan. */
static void
free_function(Function *function)
{
	function->ndatums = 0;
	function->action = NULL;
	MemoryContextDelete(function->fn_cxt);
	function->fn_cxt = NULL;
	emptied.all[emptied.count++] = function;
}

#endif

/*
 * Lists the functions that are compiled and not running.  The list is empty if
 * memory is too short.
 */
static Functions
list_idle_functions(void)
{
	HTAB *table = aa_find_hash_table(FUNCTION_TABLE);
	Functions idle = {0};
	HASH_SEQ_STATUS scan;
	FunctionEntry *entry;

	if (table == NULL || (idle.all = malloc((hash_get_num_entries(table) + 1) *
											sizeof(Function *))) == NULL)
		return idle;
	hash_seq_init(&scan, table);
	while ((entry = hash_seq_search(&scan)) != NULL)
	{
		if (entry->function->use_count == 0 &&
			TransactionIdIsValid(entry->function->fn_xmin))
			idle.all[idle.count++] = entry->function;
	}
	return idle;
}

/*
 * Returns an expression's saved statement, or NULL in the odd case that it has
 * several.
 */
static CachedPlanSource *
source_of(const PLpgSQL_expr *expression)
{
	List *sources = SPI_plan_get_plan_sources(expression->plan);

	return list_length(sources) == 1 ? linitial(sources) : NULL;
}

/* An AaExpressionFn.  Its argument is a Plans, sorted by address. */
static void
note_owner(PLpgSQL_expr *expression, void *arg)
{
	Plans *plans = arg;
	CachedPlanSource *source = source_of(expression);
	AaSavedPlan *plan = bsearch(&source, plans->all, plans->count,
								sizeof(AaSavedPlan), aa_compare_addresses);

	if (plan != NULL)
		plan->expression = expression;
}

/*
 * Sorts the plans by address, and fills in the expression of each that belongs
 * to a PL/pgSQL function which is not running.
 */
static void
find_owners(Plans *plans)
{
	Functions idle = list_idle_functions();

	qsort(plans->all, plans->count, sizeof(AaSavedPlan), aa_compare_addresses);
	for (Size i = 0; i < idle.count; i++)
	{
		PLpgSQL_function *function = as_plpgsql(idle.all[i]);

		if (function != NULL)
			(void) aa_visit_prepared_expressions(function, note_owner, plans);
	}
	free(idle.all);
}

AaSavedPlan *
aa_list_saved_plans(int *count)
{
	Plans plans = {0};
	dlist_iter member;
	Size most = 1;

	*count = 0;
	if (state.saved_plans == NULL)
		return NULL;
	dlist_foreach(member, state.saved_plans)
		most++;
	if ((plans.all = malloc(most * sizeof(AaSavedPlan))) == NULL)
		return NULL;
	dlist_foreach(member, state.saved_plans)
	{
		CachedPlanSource *source =
			dlist_container(CachedPlanSource, node, member.cur);
		AaSavedPlan plan = {.source = source,
							.place = plans.count,
							.uses = source->num_generic_plans +
									source->num_custom_plans,
							.bytes = aa_subtree_bytes(source->context)};

		if (source->gplan != NULL)
			plan.bytes += aa_subtree_bytes(source->gplan->context);
		plans.all[plans.count++] = plan;
	}
	find_owners(&plans);
	*count = plans.count;
	return plans.all;
}

/* Does the transaction or a cursor refer to the statement's generic plan? */
static bool
is_held(const CachedPlanSource *source)
{
	return source->gplan != NULL && source->gplan->refcount > 1;
}

/*
 * Frees an expression's saved statement if it would come back the same, and
 * returns whether it has.  The statement will be parsed again from its text, so
 * one with a backslash stays: what that means depends on
 * standard_conforming_strings.
 */
static bool
unprepare(PLpgSQL_expr *expression, bool also_held)
{
	CachedPlanSource *source = source_of(expression);
	SPIPlanPtr plan = expression->plan;

	if (source == NULL || (is_held(source) && !also_held) ||
		!aa_planning_is_repeatable(source) ||
		!aa_analysis_is_repeatable(source) ||
		aa_uses_untyped_record(expression) ||
		strchr(expression->query, '\\') != NULL)
		return false;
	expression->plan = NULL;
	expression->expr_simple_expr = NULL;
	expression->expr_simple_plansource = NULL;
	expression->expr_simple_plan = NULL;
	(void) SPI_freeplan(plan);
	return true;
}

/* Frees as much of a statement as can be made again, which may be nothing. */
void
aa_free_saved_plan(const AaSavedPlan *plan)
{
	CachedPlanSource *source = plan->source;
	CachedPlan *generic = source->gplan;
	MemoryContext queries = source->query_context;
	bool is_clients = source->fixed_result;
	Query *query;

	if ((plan->expression != NULL && unprepare(plan->expression, false)) ||
		source->query_list == NIL || is_held(source) ||
		!aa_planning_is_repeatable(source))
		return;

	/*
	 * The server never revalidates some utility statements.  And PL/pgSQL
	 * points into the plan of a query that has no table, without holding a
	 * reference.
	 */
	query = linitial_node(Query, source->query_list);
	if (query->commandType == CMD_UTILITY ||
		(!is_clients && query->rtable == NIL))
		return;

	source->gplan = NULL;
	if (generic != NULL)
		ReleaseCachedPlan(generic, NULL);
	if (is_clients && aa_analysis_is_repeatable(source))
	{
		source->is_valid = false;
		source->query_list = source->relationOids = source->invalItems = NIL;
		source->search_path = NULL;
		source->query_context = NULL;
		MemoryContextDelete(queries);
	}
}

/* An AaExpressionFn, whose argument is a Sweep. */
static void
sweep_expression(PLpgSQL_expr *expression, void *arg)
{
	Sweep *sweep = arg;

	sweep->has_freed_all &= unprepare(expression, sweep->also_held);
}

/*
 * Frees the saved statements of a function that could be freed.  Returns
 * whether the function itself may now be freed.
 */
static bool
make_ready_to_free(Function *function, bool sql_can_go, bool also_held)
{
	PLpgSQL_function *plpgsql = as_plpgsql(function);
	Sweep sweep = {.also_held = also_held, .has_freed_all = true};

	if (!aa_body_is_repeatable(function->fn_hashkey->funcOid))
		return false;
	if (plpgsql == NULL)
		return sql_can_go;

	/*
	 * On stock, a function's tree lasts until the function is replaced, so a
	 * debugger or a profiler may keep pointers into it.
	 */
	return *state.plpgsql_plugin == NULL &&
		   aa_declarations_are_repeatable(plpgsql) &&
		   aa_visit_prepared_expressions(plpgsql, sweep_expression, &sweep) &&
		   sweep.has_freed_all;
}

/*
 * May the cached SQL functions be freed?  From 18 on, an SQL function is cached
 * with its statements.  Which statement belongs to which function is private,
 * so all the functions stay if any of those plans must.
 */
static bool
sql_functions_are_repeatable(void)
{
	dlist_iter member;

	dlist_foreach(member, state.saved_plans)
	{
		CachedPlanSource *source =
			dlist_container(CachedPlanSource, node, member.cur);

		if (source->parserSetup == (ParserSetupHook) sql_fn_parser_setup &&
			!aa_planning_is_repeatable(source))
			return false;
	}
	return true;
}

/*
 * Frees functions that are not running, until is_enough().  With "also_held",
 * that includes those with held plans, whose memory stays for as long as they
 * are referred to.
 */
void
aa_free_functions(bool (*is_enough)(void), bool also_held)
{
	Functions idle;

	if (state.saved_plans == NULL)
		return;
	idle = list_idle_functions();
	if (idle.count > 0 && prepare_to_free(&idle))
	{
		bool sql_can_go = sql_functions_are_repeatable();

		for (Size i = 0; i < idle.count && !is_enough(); i++)
		{
			if (!make_ready_to_free(idle.all[i], sql_can_go, also_held))
				continue;
			free_function(idle.all[i]);
			idle.all[i]->fn_xmin = InvalidTransactionId;
		}
	}
	free(idle.all);
}
