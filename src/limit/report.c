/*
 * report.c
 *	  Words the errors and log lines for a limit that has been passed.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "postmaster/bgworker.h"

#include "limit/report.h"

static const struct
{
	const char *setting;
	const char *holder;
	const char *hint; /* NULL if that depends on who holds the memory */
} words[AA_NLIMITS] = {
	[AA_LIMIT_STATEMENT] =
		{"aset_alt.statement_limit", "statement",
		 "Process fewer rows at a time, lower work_mem, or raise the limit."},
	[AA_LIMIT_BACKEND] =
		{"aset_alt.backend_limit", "backend",
		 "Free memory with DEALLOCATE ALL, CLOSE ALL, DISCARD ALL or aset_alt.trim(), or raise the limit."},
	[AA_LIMIT_CLUSTER] = {"aset_alt.cluster_limit", "cluster"},
	[AA_LIMIT_GROUP] = {"aset_alt.group_limits", "group"}};

const char *
aa_limit_name(AaLimit limit)
{
	return words[limit].setting;
}

/* Returns the limit's name, and its value as SHOW would print it. */
char *
aa_describe_limit(AaLimit limit, int64 value, int group)
{
	const char *const units[] = {"kB", "MB", "GB", "TB"};
	Size unit = 0;

	for (value /= 1024; value % 1024 == 0 && unit < lengthof(units) - 1; unit++)
		value /= 1024;
	if (limit == AA_LIMIT_GROUP && group != AA_NO_GROUP)
		return psprintf("%s (%lld%s) of group \"%s\"", aa_limit_name(limit),
						(long long) value, units[unit], aa_group_name(group));
	return psprintf("%s (%lld%s)", aa_limit_name(limit), (long long) value,
					units[unit]);
}

static char *
setting_of(const AaExcess *excess)
{
	return aa_describe_limit(excess->limit, excess->value, excess->group);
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
			return excess->asker[0] != '\0' ?
					   psprintf("the library %s", excess->asker) :
					   "a library";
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

/* Would the limit be much higher without what is not the server's? */
static bool
has_foreign_holder(const AaExcess *excess)
{
	return excess->foreign > excess->value / 2;
}

/*
 * Returns the text of an error's detail.  "holders" is the result of
 * aa_describe_holders() or aa_describe_holders_for_log().
 */
static char *
detail_of(const AaExcess *excess, const char *holders)
{
	const char *foreign = "";
	const char *request = "";
	const char *outside = "";
	const char *files = "";
	const char *earlier = "";

	if (excess->request > 0)
		request = psprintf(" when %s asked for %s more", requester_of(excess),
						   aa_pretty_bytes(excess->request));
	if (excess->outside > 0)
		outside = psprintf(" It had %s outside contexts%s%s.",
						   aa_pretty_bytes(excess->outside),
						   excess->library[0] != '\0' ? ", mostly for " : "",
						   excess->library);
	if (has_foreign_holder(excess))
		foreign = psprintf(" Other programs and files on tmpfs held %s.",
						   aa_pretty_bytes(excess->foreign));
	if (excess->files >= AA_SMALL_STATEMENT)
		files = psprintf(
			" Its temporary files took %s, and on tmpfs those are in memory.",
			aa_pretty_bytes(excess->files));
	if (excess->earlier >= AA_SMALL_STATEMENT && !excess->is_full)
		earlier = psprintf(" Its earlier statements had gathered %s.",
						   aa_pretty_bytes(excess->earlier));
	return psprintf(
		"The %s held %s%s.%s%s The largest contexts of this process were %s.%s%s%s",
		words[excess->limit].holder, aa_pretty_bytes(excess->held), request,
		holders, foreign, aa_describe_largest(&excess->largest), outside, files,
		earlier);
}

/*
 * Could the statement fare better when the others have ended?  If the total is
 * within the limit by now, the statement was ended for another that has gone
 * since, so a retry may also succeed.
 */
static bool
is_worth_retrying(const AaExcess *excess)
{
	const AaHolders *holders = &excess->holders;

	return holders->own + holders->lasting + excess->request <= excess->value &&
		   (holders->running > excess->value / AA_EXCESS_DIVISOR ||
			excess->held + excess->request <= excess->value);
}

/*
 * Are statements of a higher priority the cause?  They are if they hold more
 * than this one and enough to matter, or else a quarter of the limit.
 */
static bool
gives_way(const AaExcess *excess)
{
	int64 least =
		Min(Max(excess->holders.own, excess->value / AA_EXCESS_DIVISOR),
			excess->value / 4);

	return excess->gave_way || (excess->holders.running_higher > least &&
								is_worth_retrying(excess));
}

static const char *
hint_for_shared(const AaExcess *excess)
{
	const AaHolders *holders = &excess->holders;
	const char *crowd = excess->limit == AA_LIMIT_GROUP ? "group" : "server";

	if (excess->gave_way || is_worth_retrying(excess))
		return psprintf(
			"%s Retry when the %s is less busy, or raise the limit.",
			gives_way(excess) ? "Statements of a higher priority go first." :
								"The largest statements are ended first.",
			crowd);
	if (has_foreign_holder(excess))
		return "Free the memory that other programs or files on tmpfs hold, or provide more.";
	if (holders->lasting > excess->value / 4 &&
		holders->own + excess->request <= excess->value)
		return "Other processes hold memory that the end of a statement does not free. Find them in aset_alt.backends, or raise the limit.";
	return words[AA_LIMIT_STATEMENT].hint;
}

/* Freeing a session's caches helps only if they outweigh its statement. */
static const char *
hint_for_own(const AaExcess *excess)
{
	if (excess->growth + excess->request > excess->held - excess->growth)
		return words[AA_LIMIT_STATEMENT].hint;
	return words[excess->limit].hint;
}

static const char *
hint_for(const AaExcess *excess)
{
	const char *usual = aa_is_shared(excess->limit) ? hint_for_shared(excess) :
													  hint_for_own(excess);

	if (is_for_files(excess))
		return "Keep temporary files on a disk, or set temp_file_limit.";
	if (excess->is_full)
		return "Provide more memory, or give this process less to do at a time.";
	if (excess->earlier >= AA_SMALL_STATEMENT && !gives_way(excess))
		return "End the transaction, or free memory with DISCARD ALL or aset_alt.trim(). Release savepoints that are no longer needed.";
	if (excess->spills || excess->requester == AA_FOR_LIBRARY)
		return usual;
	return psprintf(
		"%s With aset_alt.spill on, sorts and hash tables go to disk before a limit is reached.",
		usual);
}

/*
 * Sets the message, detail and hint of the error that is being raised.  The
 * texts are composed in ErrorContext, which the server is about to reset.  A
 * NULL hint stands for the usual one.
 */
static void
describe(const AaExcess *excess, const char *more_detail, const char *hint)
{
	MemoryContext caller = MemoryContextSwitchTo(ErrorContext);
	const AaHolders *holders = &excess->holders;
	const char *full =
		excess->is_full ? " The container or machine was nearly full." : "";

	if (is_for_files(excess))
		errmsg("out of memory: temporary files on tmpfs leave no room for %s",
			   setting_of(excess));
	else if (excess->is_full && excess->held + excess->request <= excess->value)
		errmsg("out of memory: the container or machine has no room for %s",
			   setting_of(excess));
	else
		errmsg("out of memory: %s exceeded", setting_of(excess));
	errdetail("%s%s%s", detail_of(excess, aa_describe_holders(holders)), full,
			  more_detail);
	if (holders->count > 0)
		errdetail_log("%s%s%s%s",
					  detail_of(excess, aa_describe_holders_for_log(holders)),
					  full, more_detail, aa_list_holders_for_log(holders));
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

/* Raises FATAL for a session that has kept growing over backend_limit. */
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

/* Returns the hint for a session that ends at a limit. */
static const char *
hint_to_reconnect(const AaExcess *excess, const char *usual)
{
	if (gives_way(excess) && !excess->is_full)
		return "Statements of a higher priority go first. Reconnect and retry later, or raise the limit.";
	return usual;
}

/* Raises FATAL for a session whose library cannot go on after a refusal. */
void
aa_report_library_end(const AaExcess *excess)
{
	ereport(
		FATAL,
		(errcode(ERRCODE_OUT_OF_MEMORY),
		 describe(
			 excess,
			 " The session is ended, because the library cannot go on without the memory.",
			 hint_to_reconnect(
				 excess,
				 "Reconnect. Process less data at a time, or raise the limit."))));
}

/* Raises FATAL for a session that no error could make give its memory back. */
void
aa_report_stopped(const AaExcess *excess)
{
	ereport(
		FATAL,
		(errcode(ERRCODE_OUT_OF_MEMORY),
		 describe(
			 excess,
			 " The session is ended, because no error could make it give the memory back.",
			 hint_to_reconnect(
				 excess,
				 "Reconnect. Process less data at a time, or provide more memory."))));
}

/*
 * Logs that a service has passed a limit.  "activity" is its text in
 * pg_stat_activity, and may be empty.
 */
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
	const char *detail =
		detail_of(excess, aa_describe_holders_for_log(&excess->holders));

	/*
	 * Use LOG_SERVER_ONLY, since a walsender's client may ask for LOG messages.
	 */
	ereport(
		LOG_SERVER_ONLY,
		(errcode(ERRCODE_OUT_OF_MEMORY),
		 errmsg("%s has exceeded %s", name, setting_of(excess)),
		 activity[0] != '\0' ?
			 errdetail("%s Its activity was \"%s\".", detail, activity) :
			 errdetail("%s", detail),
		 is_autovacuum ?
			 errhint(
				 "Vacuuming is never refused memory. Check autovacuum_work_mem, and the table's statistics targets and index expressions.") :
			 errhint(
				 "This process is refused memory only when the container or machine is nearly full."),
		 errhidestmt(true)));
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(texts);
}
