/*
 * admit.c
 *	  Turns a limit's refusal into the statement's error.
 *
 * A method may have to answer with NULL, and before 17 always does.  Whoever
 * gets that NULL raises a plain "out of memory", or copes without the memory.
 * So the reason is remembered, and reaches the error in one of two ways.  The
 * server's own report begins by printing TopMemoryContext's statistics, from
 * where we raise our error instead and spare the log the dump.  Any other
 * report is reworded by an error context callback.  That goes at the bottom of
 * the callback stack, where it upsets no one and never needs unlinking.
 */
#include "postgres.h"

#include "utils/builtins.h"

#include "allocator/admit.h"
#include "allocator/tables.h"
#include "ledger/limits.h"
#include "pool/pool.h"

static void reword_error(void *arg);

static ErrorContextCallback rewording = {.callback = reword_error};

/* Describes the last failure, unless it has been reported or was real. */
static void (*describe_failure)(void);

/* The last refusal; "refused" until aa_fail() has seen it. */
static bool refused;
static AaRefusal refusal;
static AaLargest largest_at_refusal;
static char refused_context[NAMEDATALEN];

char *
aa_pretty_bytes(int64 bytes)
{
	return TextDatumGetCString(
		DirectFunctionCall1(pg_size_pretty, Int64GetDatum(bytes)));
}

char *
aa_describe_largest(const AaLargest *largest)
{
	StringInfoData text;

	initStringInfo(&text);
	for (int i = 0; i < largest->count; i++)
	{
		appendStringInfo(&text, "%s\"%s\" (%s", i > 0 ? ", " : "",
						 largest->entries[i].name,
						 aa_pretty_bytes(largest->entries[i].bytes));
		if (largest->entries[i].contexts > 1)
			appendStringInfo(&text, " in %lld contexts",
							 (long long) largest->entries[i].contexts);
		appendStringInfoChar(&text, ')');
	}
	return text.data;
}

/* As SHOW would print it. */
static char *
pretty_setting(int64 bytes)
{
	const char *const units[] = {"kB", "MB", "GB", "TB"};
	int64 value = bytes / 1024;
	Size unit = 0;

	for (; value % 1024 == 0 && unit < lengthof(units) - 1; unit++)
		value /= 1024;
	return psprintf("%lld%s", (long long) value, units[unit]);
}

static void
describe_refusal(void)
{
	static const char *const holders[AA_NLIMITS] = {"statement", "backend",
													"cluster"};
	static const char *const hints[AA_NLIMITS] = {
		"Process fewer rows at a time, lower work_mem, or raise the limit.",
		"Free memory with DEALLOCATE ALL, CLOSE ALL, DISCARD ALL or aset_alt.trim(), or raise the limit.",
		"The largest statements are ended first. Retry when the server is less busy, or raise the limit."};
	MemoryContext caller = MemoryContextSwitchTo(ErrorContext);
	const char *request =
		refusal.request == 0 ?
			"" :
			psprintf(" when context \"%s\" asked for %s more", refused_context,
					 aa_pretty_bytes(refusal.request));

	errmsg("out of memory: %s (%s) exceeded", aa_limit_names[refusal.limit],
		   pretty_setting(refusal.value));
	errdetail("The %s held %s%s. The largest contexts of this process were %s.",
			  holders[refusal.limit], aa_pretty_bytes(refusal.held), request,
			  aa_describe_largest(&largest_at_refusal));
	errhint("%s", hints[refusal.limit]);
	MemoryContextSwitchTo(caller);
}

static void
reword_error(void *arg)
{
	/* The regular expression compiler has its own code for a lack of memory. */
	if (describe_failure != NULL &&
		(geterrcode() == ERRCODE_OUT_OF_MEMORY ||
		 geterrcode() == ERRCODE_INVALID_REGULAR_EXPRESSION))
	{
		void (*describe)(void) = describe_failure;

		describe_failure = NULL;
		errcode(ERRCODE_OUT_OF_MEMORY);
		describe();
	}
}

/* Raise the error for the last NULL, if there is one to raise. */
void
aa_raise_failure(void)
{
	void (*describe)(void) = describe_failure;

	describe_failure = NULL;
	if (describe != NULL)
		ereport(ERROR, (errcode(ERRCODE_OUT_OF_MEMORY), describe()));
}

void
aa_forget_failure(void)
{
	describe_failure = NULL;
}

/* Fail for a reason of our own.  describe() calls errmsg() and its kin. */
void *
aa_fail_with(void (*describe)(void), int flags)
{
	ErrorContextCallback **link = &error_context_stack;

	describe_failure = describe;
	if ((flags & MCXT_ALLOC_NO_OOM) == 0)
		aa_raise_failure();

	while (*link != NULL && *link != &rewording)
		link = &(*link)->previous;
	*link = &rewording;
	return NULL;
}

/* Fail because aa_admit() said no, or else because the system did. */
void *
aa_fail(MemoryContext context, Size size, int flags)
{
	if (refused)
	{
		refused = false;
		return aa_fail_with(describe_refusal, flags);
	}
	describe_failure = NULL;
	return aa_shim_out_of_memory(context, size, flags);
}

static void
prepare_refusal(MemoryContext context)
{
	aa_copy_name(refused_context, sizeof(refused_context),
				 aa_context_name(context));
	aa_census(&largest_at_refusal);
	aa_pool_empty();
	aa_ledger_settle();
}

/*
 * May the context grow by this much?  Call it when the ledger has no room
 * left, and after a "no" call aa_fail().
 */
bool
aa_admit(MemoryContext context, Size bytes)
{
	if (aa_ledger.wary)
		aa_ledger_settle();
	refused = !aa_limits_permit(context, (int64) bytes, &refusal);
	if (refused)
		prepare_refusal(context);
	return !refused;
}

/* The count has passed the ledger's ceiling. */
void
aa_note_growth(void)
{
	aa_census_if_due();
	aa_ledger_settle();
	aa_pool_enforce_cap();
}

void
aa_end_if_over_limit(void)
{
	if (aa_limits_must_end(&refusal))
	{
		prepare_refusal(CurrentMemoryContext);
		(void) aa_fail_with(describe_refusal, 0);
	}
}

void
aa_require_active(void)
{
	if (aa_inactive_reason != NULL)
		ereport(ERROR,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("aset_alt is not active in this process"),
				 errdetail("Its self-check failed: %s.", aa_inactive_reason)));
}
