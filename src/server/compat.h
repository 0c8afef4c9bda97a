/*
 * compat.h
 *	  Differences between server versions outside memory contexts, wrapped in
 *	  the shape of the newest API.  Include it after postgres.h.
 */
#ifndef AA_COMPAT_H
#define AA_COMPAT_H

#include "mcxt_shim.h"

/* Before 16 the server's headers do not expect hidden symbols by default. */
#if PG_VERSION_NUM < 160000
#undef PGDLLEXPORT
#define PGDLLEXPORT AA_EXPORT
#endif

#include "executor/executor.h"
#include "fmgr.h"
#include "optimizer/planner.h"
#include "parser/analyze.h"
#include "storage/proc.h"
#include "storage/procsignal.h"
#include "storage/shmem.h"
#include "tcop/tcopprot.h"
#include "utils/guc.h"
#include "utils/guc_tables.h"
#include "utils/syscache.h"
#include "utils/wait_event.h"

#if PG_VERSION_NUM >= 160000
#include "varatt.h"
#endif

/*
 * We declare this function ourselves.  Its header, libpq/libpq.h, needs those
 * of Kerberos and OpenSSL, which not every package of the server's headers
 * brings along.
 */
extern bool pq_is_reading_msg(void);

#if PG_VERSION_NUM >= 190000
typedef const JumbleState AaJumbleState;
typedef SysCacheIdentifier AaSysCacheId;
#else
typedef JumbleState AaJumbleState;
typedef int AaSysCacheId;
#endif

/*
 * Use AA_RUN_WITHOUT_WORKERS() in an ExecutorRun hook, before calling the next.
 * The server launches no workers for a plan that it takes to have run before.
 */
/* clang-format off */
#if PG_VERSION_NUM >= 180000
#define AA_EXECUTOR_RUN_PARAMS QueryDesc *query, ScanDirection direction, uint64 count
#define AA_EXECUTOR_RUN_ARGS query, direction, count
#define AA_RUN_WITHOUT_WORKERS() (query->already_executed = true)
#else
#define AA_EXECUTOR_RUN_PARAMS QueryDesc *query, ScanDirection direction, uint64 count, bool once
#define AA_EXECUTOR_RUN_ARGS query, direction, count, once
#define AA_RUN_WITHOUT_WORKERS() (query->already_executed = true, once = false)
#endif

/* Gives one of the equal calls that an AggInfo stands for. */
#if PG_VERSION_NUM >= 160000
#define aa_aggregate_call(info) ((Aggref *) linitial(((AggInfo *) (info))->aggrefs))
#else
#define aa_aggregate_call(info) (((AggInfo *) (info))->representative_aggref)
#endif

#if PG_VERSION_NUM >= 190000
#define AA_PLANNER_PARAMS Query *query, const char *text, int options, ParamListInfo params, ExplainState *explain
#define AA_PLANNER_ARGS query, text, options, params, explain
#else
#define AA_PLANNER_PARAMS Query *query, const char *text, int options, ParamListInfo params
#define AA_PLANNER_ARGS query, text, options, params
#endif
/* clang-format on */

#if PG_VERSION_NUM < 160000
#define AA_SQL_FUNCTION(name)                                                  \
	extern PGDLLEXPORT Datum name(PG_FUNCTION_ARGS);                           \
	PG_FUNCTION_INFO_V1(name)
#else
#define AA_SQL_FUNCTION(name) PG_FUNCTION_INFO_V1(name)
#endif

static inline int
aa_proc_number(const PGPROC *proc)
{
	return (int) (proc - ProcGlobal->allProcs);
}

static inline uint32
aa_proc_wait_class(int number)
{
	return *(volatile uint32 *) &GetPGProcByNumber(number)->wait_event_info &
		   0xFF000000;
}

static inline bool
aa_proc_waits_for_client(int number)
{
	return aa_proc_wait_class(number) == PG_WAIT_CLIENT;
}

/*
 * Is that process waiting for a heavyweight lock, for its client, or in an
 * extension?  The last covers a wait for another server, as in postgres_fdw,
 * and also our own wait for memory.  pg_sleep() does not count.
 */
static inline bool
aa_proc_is_blocked(int number)
{
	uint32 class = aa_proc_wait_class(number);

	return class == PG_WAIT_LOCK || class == PG_WAIT_CLIENT ||
		   class == PG_WAIT_EXTENSION;
}

static inline int
aa_send_proc_signal(pid_t pid, ProcSignalReason reason)
{
#if PG_VERSION_NUM >= 170000
	return SendProcSignal(pid, reason, INVALID_PROC_NUMBER);
#else
	return SendProcSignal(pid, reason, InvalidBackendId);
#endif
}

static inline HTAB *
aa_shmem_init_hash(const char *name, int64 entries, HASHCTL *control, int flags)
{
#if PG_VERSION_NUM >= 190000
	return ShmemInitHash(name, entries, control, flags);
#else
	return ShmemInitHash(name, entries, entries, control, flags);
#endif
}

/* Memory for the "extra" of a setting's check hook, or NULL. */
static inline void *
aa_setting_alloc(Size size)
{
#if PG_VERSION_NUM >= 160000
	return guc_malloc(LOG, size);
#else
	return malloc(size);
#endif
}

/* The server's record of one of its settings, or NULL. */
static inline struct config_generic *
aa_find_setting(const char *name, enum config_type type)
{
	struct config_generic *setting = NULL;

#if PG_VERSION_NUM >= 160000
	setting = find_option(name, false, true, ERROR);
#else
	for (int i = 0; i < GetNumConfigOptions(); i++)
	{
		if (strcmp(get_guc_variables()[i]->name, name) == 0)
			setting = get_guc_variables()[i];
	}
#endif
	return setting != NULL && setting->vartype == type ? setting : NULL;
}

#if PG_VERSION_NUM >= 190000
#define AA_SETTING_AS(type, setting)                                           \
	((setting) != NULL ? &(setting)->_##type : NULL)
#else
#define AA_SETTING_AS(type, setting) ((struct config_##type *) (setting))
#endif

static inline struct config_int *
aa_find_int_setting(const char *name)
{
	struct config_generic *setting = aa_find_setting(name, PGC_INT);

	return AA_SETTING_AS(int, setting);
}

static inline struct config_real *
aa_find_real_setting(const char *name)
{
	struct config_generic *setting = aa_find_setting(name, PGC_REAL);

	return AA_SETTING_AS(real, setting);
}

/* Before 17 all extensions share one wait event. */
static inline uint32
aa_new_wait_event(const char *name)
{
#if PG_VERSION_NUM >= 170000
	return WaitEventExtensionNew(name);
#else
	return PG_WAIT_EXTENSION;
#endif
}

/*
 * Returns the context of a hash aggregate's keys, or NULL before 18, where they
 * have none to themselves.
 */
static inline MemoryContext
aa_hash_agg_key_context(const AggState *state)
{
#if PG_VERSION_NUM >= 190000
	return state->hash_tuplescxt;
#elif PG_VERSION_NUM >= 180000
	return state->hash_tablecxt;
#else
	return NULL;
#endif
}

#endif /* AA_COMPAT_H */
