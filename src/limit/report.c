/*
 * report.c
 *	  The words for a limit that has been passed.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "postmaster/bgworker.h"

#include "limit/report.h"

static const struct
{
	const char *setting;
	const char *holder;
	const char *hint;
} words[AA_NLIMITS] = {
	[AA_LIMIT_STATEMENT] =
		{"aset_alt.statement_limit", "statement",
		 "Process fewer rows at a time, lower work_mem, or raise the limit."},
	[AA_LIMIT_BACKEND] =
		{"aset_alt.backend_limit", "backend",
		 "Free memory with DEALLOCATE ALL, CLOSE ALL, DISCARD ALL or aset_alt.trim(), or raise the limit."},
	[AA_LIMIT_CLUSTER] = {
		"aset_alt.cluster_limit", "cluster",
		"The largest statements are ended first. Retry when the server is less busy, or raise the limit."}};

const char *
aa_limit_name(AaLimit limit)
{
	return words[limit].setting;
}

/* The limit's name, and its value as SHOW would print it. */
static char *
setting_of(const AaExcess *excess)
{
	const char *const units[] = {"kB", "MB", "GB", "TB"};
	int64 value = excess->value / 1024;
	Size unit = 0;

	for (; value % 1024 == 0 && unit < lengthof(units) - 1; unit++)
		value /= 1024;
	return psprintf("%s (%lld%s)", aa_limit_name(excess->limit),
					(long long) value, units[unit]);
}

static const char *
requester_of(const AaExcess *excess)
{
	switch (excess->requester)
	{
		case AA_FOR_CONTEXT:
			break;
		case AA_FOR_SERVER:
			return "the server";
		case AA_FOR_LIBRARY:
			return "a library";
		case AA_FOR_SEGMENT:
			return "dynamic shared memory";
		case AA_FOR_FILE:
			return "a temporary file";
	}
	return psprintf("context \"%s\"", excess->context);
}

static bool
is_for_files(const AaExcess *excess)
{
	return excess->requester == AA_FOR_FILE ||
		   excess->files >= AA_SMALL_STATEMENT;
}

static char *
detail_of(const AaExcess *excess)
{
	const char *request = "";
	const char *outside = "";
	const char *files = "";
	const char *earlier = "";

	if (excess->request > 0)
		request = psprintf(" when %s asked for %s more", requester_of(excess),
						   aa_pretty_bytes(excess->request));
	if (excess->outside > 0)
		outside = psprintf(" It had %s outside contexts.",
						   aa_pretty_bytes(excess->outside));
	if (excess->files >= AA_SMALL_STATEMENT)
		files = psprintf(
			" Its temporary files took %s, and on tmpfs those are in memory.",
			aa_pretty_bytes(excess->files));
	if (excess->earlier >= AA_SMALL_STATEMENT && !excess->is_full)
		earlier = psprintf(" Its earlier statements had gathered %s.",
						   aa_pretty_bytes(excess->earlier));
	return psprintf(
		"The %s held %s%s. The largest contexts of this process were %s.%s%s%s",
		words[excess->limit].holder, aa_pretty_bytes(excess->held), request,
		aa_describe_largest(&excess->largest), outside, files, earlier);
}

static const char *
hint_for(const AaExcess *excess)
{
	if (is_for_files(excess))
		return "Keep temporary files on a disk, or set temp_file_limit.";
	if (excess->is_full)
		return "Provide more memory, or give this process less to do at a time.";
	if (excess->earlier >= AA_SMALL_STATEMENT)
		return "End the transaction, or free memory with DISCARD ALL or aset_alt.trim(). Release savepoints that are no longer needed.";
	if (excess->spills || excess->requester == AA_FOR_LIBRARY)
		return words[excess->limit].hint;
	return psprintf(
		"%s With aset_alt.spill on, sorts and hash tables go to disk before a limit is reached.",
		words[excess->limit].hint);
}

/*
 * Composes the texts in ErrorContext, which the server is about to reset.  A
 * NULL hint stands for the usual one.
 */
static void
describe(const AaExcess *excess, const char *more_detail, const char *hint)
{
	MemoryContext caller = MemoryContextSwitchTo(ErrorContext);

	if (is_for_files(excess))
		errmsg("out of memory: temporary files on tmpfs leave no room for %s",
			   setting_of(excess));
	else if (excess->is_full && excess->held + excess->request <= excess->value)
		errmsg("out of memory: the container or machine has no room for %s",
			   setting_of(excess));
	else
		errmsg("out of memory: %s exceeded", setting_of(excess));
	errdetail("%s%s%s", detail_of(excess),
			  excess->is_full ? " The container or machine was nearly full." :
								"",
			  more_detail);
	errhint("%s", hint != NULL ? hint : hint_for(excess));
	MemoryContextSwitchTo(caller);
}

void
aa_describe_refusal(const AaExcess *excess)
{
	describe(excess, "", NULL);
}

void
aa_describe_unmet_need(const AaExcess *excess)
{
	describe(
		excess,
		" The command needs more working memory than the limit leaves it.",
		"Raise the limit, or give the command options that need less memory.");
}

void
aa_describe_repeated_refusal(const AaExcess *excess)
{
	describe(
		excess,
		" An exception handler was passed over, because the failure may have damaged data that it could use.",
		NULL);
}

/* Does not return. */
void
aa_report_session_end(const AaExcess *excess)
{
	ereport(
		FATAL,
		(errcode(ERRCODE_OUT_OF_MEMORY),
		 describe(
			 excess,
			 " The session is ended, because it has kept growing while over the limit.",
			 "Reconnect, or raise the limit.")));
}

/* Does not return. */
void
aa_report_library_end(const AaExcess *excess)
{
	ereport(
		FATAL,
		(errcode(ERRCODE_OUT_OF_MEMORY),
		 describe(
			 excess,
			 " The session is ended, because the library cannot go on without the memory.",
			 "Reconnect. Process less data at a time, or raise the limit.")));
}

/* Does not return. */
void
aa_report_stopped(const AaExcess *excess)
{
	ereport(
		FATAL,
		(errcode(ERRCODE_OUT_OF_MEMORY),
		 describe(
			 excess,
			 " The session is ended, because no error could make it give the memory back.",
			 "Reconnect. Process less data at a time, or provide more memory.")));
}

/* "activity" is the process's text in pg_stat_activity, and may be empty. */
void
aa_report_service(const AaExcess *excess, const char *activity)
{
	bool is_autovacuum = MyBackendType == B_AUTOVAC_WORKER;
	const char *name = MyBgworkerEntry != NULL ? MyBgworkerEntry->bgw_type :
					   is_autovacuum		   ? "autovacuum" :
									   GetBackendTypeDesc(MyBackendType);
	MemoryContext texts = AllocSetContextCreate(
		CurrentMemoryContext, "aset_alt report", ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(texts);

	/* A walsender's client may ask for messages of the level LOG. */
	ereport(
		LOG_SERVER_ONLY,
		(errcode(ERRCODE_OUT_OF_MEMORY),
		 errmsg("%s has exceeded %s", name, setting_of(excess)),
		 activity[0] != '\0' ? errdetail("%s Its activity was \"%s\".",
										 detail_of(excess), activity) :
							   errdetail("%s", detail_of(excess)),
		 is_autovacuum ?
			 errhint(
				 "Vacuuming is never refused memory. Check autovacuum_work_mem, and the table's statistics targets and index expressions.") :
			 errhint(
				 "This process is refused memory only when the container or machine is nearly full."),
		 errhidestmt(true)));
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(texts);
}
