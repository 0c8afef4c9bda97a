/*
 * fail_sweep.c
 *	  fail_sweep(): runs a statement once for each of its allocations, failing
 *	  that one.
 *
 * Each attempt runs in a subtransaction that is rolled back, and in a context
 * that is then deleted.  Whatever more the process uses afterwards was left
 * behind.  The first attempts have no fault: they fill the caches, so that
 * those do not look like leaks, and show that the statement works.
 */
#include "postgres.h"

#include "api/args.h"

#include "access/xact.h"
#include "utils/resowner.h"

#include "alloc/walk.h"
#include "api/stress/run.h"
#include "debug/fault.h"
#include "debug/wrappers.h"
#include "server/contexts.h"
#include "server/unwinder.h"

#define WARM_UP_RUNS 2
#define NOTICE_EVERY 1000

typedef struct Attempt
{
	AaFault fault;
	int sqlstate; /* 0 if the statement succeeded */
	char message[256];
	int64 leaked; /* bytes */
} Attempt;

static int64
bytes_in_use(void)
{
	int64 bytes = 0;

	aa_foreach_context(context, TopMemoryContext)
		bytes += aa_live_bytes(context);
	return bytes;
}

/* Returns the statement's error, in the current context, or NULL. */
static ErrorData *
run_and_roll_back(const char *sql, int64 point, AaFault *fault)
{
	MemoryContext context = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	ErrorData *volatile error = NULL;

	BeginInternalSubTransaction(NULL);
	MemoryContextSwitchTo(context);
	PG_TRY();
	{
		aa_fault_arm(point);
		(void) aa_execute(sql);
		*fault = aa_fault_disarm();
	}
	PG_CATCH();
	{
		*fault = aa_fault_disarm();
		MemoryContextSwitchTo(context);
		error = CopyErrorData();
		FlushErrorState();
	}
	PG_END_TRY();
	RollbackAndReleaseCurrentSubTransaction();
	MemoryContextSwitchTo(context);
	CurrentResourceOwner = owner;
	return error;
}

/*
 * Runs the statement once, failing allocation number "point".  A cancel, or an
 * error that no fault has caused, is thrown again and so ends the sweep.
 */
static Attempt
attempt(const char *sql, int64 point)
{
	int64 before = bytes_in_use();
	MemoryContext caller = MemoryContextSwitchTo(AllocSetContextCreate(
		CurrentMemoryContext, "aset_alt attempt", ALLOCSET_DEFAULT_SIZES));
	Attempt result = {0};
	ErrorData *error = run_and_roll_back(sql, point, &result.fault);

	if (error != NULL)
	{
		if (!result.fault.fired || error->sqlerrcode == ERRCODE_QUERY_CANCELED)
			ReThrowError(error);
		result.sqlstate = error->sqlerrcode;
		aa_copy_name(result.message, sizeof(result.message),
					 error->message != NULL ? error->message : "");
	}
	MemoryContextDelete(MemoryContextSwitchTo(caller));
	result.leaked = bytes_in_use() - before;
	return result;
}

static void
emit_attempt(FunctionCallInfo fcinfo, int64 point, const Attempt *result)
{
	char function[AA_FUNCTION_NAME_SIZE];
	bool failed = result->sqlstate != 0;
	AaRow row = {0};

	aa_name_function(result->fault.caller, function);
	aa_add_bigint(&row, point);
	aa_add_text(&row, !failed ? "succeeded" :
					  result->sqlstate == ERRCODE_OUT_OF_MEMORY ?
								"out of memory" :
								"other error");
	aa_add_text(&row, result->fault.context);
	aa_add_text(&row, function);
	aa_add_bigint(&row, (int64) result->fault.size);
	aa_add_bigint(&row, result->leaked);
	aa_add_text(&row, failed ? unpack_sql_state(result->sqlstate) : NULL);
	aa_add_text(&row, failed ? result->message : NULL);
	aa_emit_row(fcinfo, &row);
}

static void
sweep(FunctionCallInfo fcinfo, const char *sql, int64 stride)
{
	int64 allocations = 0;

	for (int i = 0; i < WARM_UP_RUNS; i++)
		allocations = attempt(sql, 0).fault.allocations;

	for (int64 point = 1, done = 0;; point += stride, done++)
	{
		Attempt result;

		if (done % NOTICE_EVERY == 0)
			ereport(NOTICE,
					(errmsg("failing allocation %lld of about %lld",
							(long long) point, (long long) allocations)));
		result = attempt(sql, point);
		if (!result.fault.fired)
			break;
		emit_attempt(fcinfo, point, &result);
	}
}

static void
switch_faults(const AaFaultOptions *how)
{
	aa_faults_switch(how);
	aa_wrappers_update();
}

AA_FUNCTION(aa_sql_fail_sweep)
{
	char *sql = aa_text_arg(fcinfo, 0, "sql");
	int64 stride = aa_bigint_arg(fcinfo, 1, "stride", 1, PG_INT32_MAX);
	AaFaultOptions options = {DatumGetBool(aa_arg(fcinfo, 2, "persistent")),
							  DatumGetBool(aa_arg(fcinfo, 3, "server_state"))};

	aa_require_active();
	if (aa_faults_are_on())
		ereport(ERROR, (errcode(ERRCODE_OBJECT_IN_USE),
						errmsg("fail_sweep() cannot run inside itself")));
	InitMaterializedSRF(fcinfo, 0);

	switch_faults(&options);
	PG_TRY();
	{
		sweep(fcinfo, sql, stride);
	}
	PG_FINALLY();
	{
		switch_faults(NULL);
	}
	PG_END_TRY();
	return (Datum) 0;
}
