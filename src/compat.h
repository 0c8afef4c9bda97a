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
#include "storage/proc.h"
#include "storage/procsignal.h"
#include "tcop/tcopprot.h"
#include "utils/guc.h"

#if PG_VERSION_NUM >= 160000
#include "varatt.h"
#endif

/* clang-format off */
#if PG_VERSION_NUM >= 180000
#define AA_EXECUTOR_RUN_PARAMS QueryDesc *query, ScanDirection direction, uint64 count
#define AA_EXECUTOR_RUN_ARGS query, direction, count
#else
#define AA_EXECUTOR_RUN_PARAMS QueryDesc *query, ScanDirection direction, uint64 count, bool once
#define AA_EXECUTOR_RUN_ARGS query, direction, count, once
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

static inline int
aa_send_proc_signal(pid_t pid, ProcSignalReason reason)
{
#if PG_VERSION_NUM >= 170000
	return SendProcSignal(pid, reason, INVALID_PROC_NUMBER);
#else
	return SendProcSignal(pid, reason, InvalidBackendId);
#endif
}

#endif /* AA_COMPAT_H */
