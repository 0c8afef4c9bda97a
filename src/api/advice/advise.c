/*
 * advise.c
 *	  advise(): what to set, judging by what the server has seen.
 *
 * Each advise_on_*() function looks for one kind of problem, and returns a row
 * for each that it finds.  Once the suggested value has taken effect, that row
 * must not come again; test/t/advise.pl tries that.
 *
 * change.c words how a suggested value is to be set.
 */
#include "postgres.h"

#include "api/args.h"

#include "catalog/pg_authid.h"
#include "executor/spi.h"
#include "miscadmin.h"
#include "port/pg_bitutils.h"
#include "utils/acl.h"
#include "utils/varlena.h"

#include "account/largest.h"
#include "account/slots.h"
#include "api/advice/change.h"
#include "api/advice/setup.h"
#include "limit/automatic.h"
#include "limit/group_list.h"
#include "limit/report.h"
#include "limit/usage.h"
#include "server/temp_files.h"
#include "session/peaks.h"
#include "session/preload.h"

/*
 * A suggested limit is at least HEADROOM times the most that was seen, and at
 * least LEAST_LIMIT.
 */
#define HEADROOM 2
#define LEAST_LIMIT (64 * AA_MB)

/* An idle session is worth trimming from this size on. */
#define LARGE_IDLE_SESSION (64 * AA_MB)

/* The most work_mem to suggest.  With spill, more is safe but gains little. */
#define AMPLE_WORK_MEM (1024 * AA_MB)

typedef enum Severity
{
	SUGGESTION,
	CANNOT_WORK
} Severity;

/* The facts that one call of advise() judges.  Sizes are in bytes. */
typedef struct Advisor
{
	FunctionCallInfo fcinfo;
	AaSetup setup;
	int64 size;				  /* of the container or machine */
	bool has_bad_file;		  /* a file of the control group is unreadable */
	AaAutomaticLimit machine; /* what cluster_limit = -1 would give */
	int64 cluster_limit;	  /* as set: a size, 0 or AA_AUTOMATIC */
	int64 budget;			  /* the most that all statements can get */
	int64 largest_idle;		  /* the most a session holds between statements */
} Advisor;

/* What one role's statements have taken under one scope's statement_limit. */
typedef struct Demand
{
	Oid role;
	const AaScope *scope;
	int64 calls;
	int64 good_peak;	/* of the queries that have ever finished */
	int64 refused_peak; /* of those that have ever been refused */
	int64 refusals;
} Demand;

/* Returns one row to the caller.  Any text but the reason may be NULL. */
static void
emit(const Advisor *advisor, Severity severity, const char *setting,
	 const char *value, const char *reason, const char *sql,
	 const char *takes_effect)
{
	AaRow row = {0};

	aa_add_text(&row, setting);
	aa_add_text(&row, value);
	aa_add_text(&row, reason);
	aa_add_text(&row, sql);
	aa_add_text(&row, severity == CANNOT_WORK ? "warning" : "suggestion");
	aa_add_text(&row, takes_effect);
	aa_emit_row(advisor->fcinfo, &row);
}

/*
 * Returns a row that suggests a value for a setting of this scope.  "literals"
 * is the same value as SQL writes it.
 */
static void
emit_change(const Advisor *advisor, Severity severity, const AaScope *scope,
			const char *setting, const char *value, const char *literals,
			const char *reason)
{
	AaChange change =
		aa_plan_change(&advisor->setup, scope, setting, value, literals);

	if (change.instead != NULL)
		reason = psprintf("%s %s", reason, change.instead);
	emit(advisor, severity, setting, value, reason, change.sql,
		 change.takes_effect);
}

/* emit_change() for a value that SQL writes as a single string. */
static void
advise(const Advisor *advisor, Severity severity, const AaScope *scope,
	   const char *setting, const char *value, const char *reason)
{
	emit_change(advisor, severity, scope, setting, value,
				quote_literal_cstr(value), reason);
}

/* Writes a size for a setting, rounded down to megabytes but at least 1MB. */
static char *
as_setting(int64 bytes)
{
	long long megabytes = Min(Max(bytes / AA_MB, 1), MAX_KILOBYTES / 1024);

	return megabytes % 1024 == 0 ? psprintf("%lldGB", megabytes / 1024) :
								   psprintf("%lldMB", megabytes);
}

static int64
with_headroom(int64 bytes)
{
	return (int64) pg_nextpower2_64(Max(HEADROOM * bytes, LEAST_LIMIT));
}

static int64
cluster_counter(AaCounter counter)
{
	return aa_cluster() != NULL ?
			   aa_read(&aa_cluster()->totals.counters[counter]) :
			   0;
}

/* ---------- The server ---------- */

static void
advise_preloading(const Advisor *advisor)
{
	const char *setting = "shared_preload_libraries";
	const char *reason =
		"aset_alt is not preloaded, so there is no cluster_limit, no record of peaks, and no limit in a session that does not load it.";
	StringInfoData value;
	StringInfoData literals;
	List *libraries;
	ListCell *cell;

	/* The new value would reveal the list, which not every role may see. */
	if (!has_privs_of_role(GetUserId(), ROLE_PG_READ_ALL_SETTINGS) ||
		!SplitDirectoriesString(pstrdup(shared_preload_libraries_string), ',',
								&libraries))
	{
		emit(advisor, CANNOT_WORK, setting, NULL, reason, NULL, NULL);
		return;
	}

	initStringInfo(&value);
	initStringInfo(&literals);
	foreach(cell, libraries)
	{
		appendStringInfo(&value, "%s, ", quote_identifier(lfirst(cell)));
		appendStringInfo(&literals, "%s, ", quote_literal_cstr(lfirst(cell)));
	}
	emit_change(advisor, CANNOT_WORK, advisor->setup.server, setting,
				psprintf("%saset_alt", value.data),
				psprintf("%s'aset_alt'", literals.data), reason);
}

static void
advise_on_container(const Advisor *advisor)
{
	if (advisor->has_bad_file && advisor->cluster_limit == AA_AUTOMATIC)
		emit(
			advisor, CANNOT_WORK, "aset_alt.cgroup_path", NULL,
			"A file of the control group cannot be read, so cluster_limit is only an estimate, and may be more than the container has. The server's log names it.",
			NULL, NULL);
	if (advisor->machine.is_too_small && advisor->machine.shared > 0)
		advise(
			advisor, CANNOT_WORK, advisor->setup.server, "shared_buffers",
			as_setting(advisor->size / 4),
			psprintf(
				"Shared memory takes %s of the %s that the container or machine has, which leaves too little for queries.",
				aa_pretty_bytes(advisor->machine.shared),
				aa_pretty_bytes(advisor->size)));
}

static void
advise_on_monitor(const Advisor *advisor)
{
	if (!aa_has_monitor())
		advise(
			advisor, CANNOT_WORK, advisor->setup.server, "max_worker_processes",
			psprintf("%d", max_worker_processes + 2),
			"The monitor has found no free background worker, so nothing stops a process that grows without asking.");
}

static void
advise_on_temp_files(const Advisor *advisor)
{
	ListCell *cell;

	foreach(cell, aa_temp_folders_on_tmpfs())
		emit(
			advisor, CANNOT_WORK, "temp_tablespaces", NULL,
			psprintf(
				"The folder \"%s\" of the data directory is on tmpfs. Temporary files there take memory, so a statement that spills to them saves none and can be refused. Keep them on a disk.",
				(char *) lfirst(cell)),
			NULL, NULL);
}

static void
advise_on_cluster_limit(const Advisor *advisor)
{
	int64 limit = advisor->cluster_limit;
	int64 unshared = advisor->size - advisor->machine.shared;
	int64 pressed =
		cluster_counter(AA_COUNT_WAITS) + cluster_counter(AA_COUNT_REFUSALS);
	const char *reason;

	/*
	 * Waits and refusals in a group that has its own limit are probably due to
	 * that limit, so they are no reason to raise cluster_limit.
	 */
	for (int group = 1; group <= aa_group_count(); group++)
	{
		if (aa_group_limit(group) != AA_UNLIMITED)
			pressed -= aa_read(&aa_totals(group)->counters[AA_COUNT_WAITS]) +
					   aa_read(&aa_totals(group)->counters[AA_COUNT_REFUSALS]);
	}

	if (limit == 0)
		reason =
			"Nothing bounds all sessions together, so the kernel may kill the server.";
	else if (limit > advisor->machine.limit)
		reason = psprintf(
			"The limit of %s %s: the container or machine has %s, and shared memory takes %s of that.",
			aa_pretty_bytes(limit),
			limit > unshared ? "cannot protect the server" :
							   "leaves too small a reserve",
			aa_pretty_bytes(advisor->size),
			aa_pretty_bytes(advisor->machine.shared));
	else if (limit > 0 && limit < advisor->machine.limit / 2 && pressed > 0)
		reason = psprintf(
			"Statements have waited or been refused at some limit (%lld so far). Unless other programs need the memory, the limit can be more than %s.",
			(long long) pressed, aa_pretty_bytes(limit));
	else
		return;
	advise(advisor, limit > Max(unshared, 0) ? CANNOT_WORK : SUGGESTION,
		   advisor->setup.server, "aset_alt.cluster_limit", "-1",
		   psprintf("%s -1 now stands for %s.", reason,
					aa_pretty_bytes(advisor->machine.limit)));
}

static bool
is_dry_run(const Advisor *advisor, const AaScope *scope)
{
	if (scope == advisor->setup.server && aa_preloaded)
		return pg_atomic_read_u32(&aa_cluster()->enforces) == 0;
	return scope->is_set[AA_SET_ENFORCE] && !scope->value[AA_SET_ENFORCE];
}

static void
advise_on_work_mem(const Advisor *advisor)
{
	const AaScope *server = advisor->setup.server;
	int64 ample =
		Min(AMPLE_WORK_MEM, (int64) pg_prevpower2_64(advisor->budget));
	int64 written =
		advisor->setup.temp_bytes - cluster_counter(AA_COUNT_SPILLED_BYTES);
	ListCell *cell;

	/* More work_mem is unsafe if a scope that does not spill would inherit it.
	 */
	foreach(cell, advisor->setup.scopes)
	{
		const AaScope *scope = lfirst(cell);

		if ((!scope->value[AA_SET_SPILL] || is_dry_run(advisor, scope)) &&
			(scope == server || !scope->is_set[AA_SET_WORK_MEM]))
			return;
	}
	if (advisor->cluster_limit != 0 && server->is_set[AA_SET_WORK_MEM] &&
		server->value[AA_SET_WORK_MEM] < ample &&
		written > server->value[AA_SET_WORK_MEM])
		advise(
			advisor, SUGGESTION, server, "work_mem", as_setting(ample),
			psprintf(
				"Statements have written %s to temporary files with no limit near. With spill and cluster_limit, a large work_mem is safe.",
				aa_pretty_bytes(written)));
}

static void
advise_on_idle_sessions(const Advisor *advisor)
{
	const AaScope *server = advisor->setup.server;

	if (advisor->largest_idle >= LARGE_IDLE_SESSION &&
		!server->value[AA_SET_SPILL] && server->is_set[AA_SET_TRIM_ABOVE] &&
		server->value[AA_SET_TRIM_ABOVE] == 0)
		advise(advisor, SUGGESTION, server, aa_setting_name(AA_SET_TRIM_ABOVE),
			   as_setting(advisor->largest_idle / 2),
			   psprintf("A session holds %s between its statements.",
						aa_pretty_bytes(advisor->largest_idle)));
}

/* ---------- Groups ---------- */

static void
advise_group_limits(const Advisor *advisor, const AaGroupList *list,
					const char *reason)
{
	StringInfoData value;

	initStringInfo(&value);
	for (int i = 0; i < list->count; i++)
	{
		int kb = list->entries[i].kb;

		appendStringInfo(&value, "%s%s=%s", i > 0 ? ", " : "",
						 list->entries[i].name,
						 kb > 0 && kb % 1024 == 0 ? as_setting(kb * AA_KB) :
													psprintf("%dkB", kb));
	}
	advise(advisor, CANNOT_WORK, advisor->setup.server,
		   aa_limit_name(AA_LIMIT_GROUP), value.data, reason);
}

/*
 * Finds groups whose limit is out of reach, and groups that are not listed.
 * Every row suggests the same new list, so applying any one row mends them all.
 */
static void
advise_on_groups(const Advisor *advisor)
{
	AaGroupList *list = aa_groups_copy_list();
	List *names = list_copy(advisor->setup.groups);
	int half_kb =
		(int) Min(Max(advisor->budget / 2 / AA_MB, 1) * 1024, MAX_KILOBYTES);
	List *reasons = NIL;
	ListCell *cell;

	for (AaGroupLimit *each = list->entries; each < list->entries + list->count;
		 each++)
	{
		if (each->kb * AA_KB <= advisor->budget)
			continue;
		reasons = lappend(
			reasons,
			psprintf(
				"The limit of group \"%s\" protects nothing, since it is %s and all sessions together can have %s.",
				each->name, aa_pretty_bytes(each->kb * AA_KB),
				aa_pretty_bytes(advisor->budget)));
		each->kb = half_kb;
	}

	for (int group = 1; group <= aa_group_count(); group++)
	{
		if (aa_group_has_members(group))
			names = lappend(names, pstrdup(aa_group_name(group)));
	}
	foreach(cell, names)
	{
		const char *name = lfirst(cell);

		if (name[0] == '\0' || aa_check_group_name(name) != NULL ||
			aa_group_is_listed(list, name) ||
			list->count == AA_MOST_LISTED_GROUPS)
			continue;
		reasons = lappend(
			reasons,
			psprintf(
				"The group \"%s\" is not listed, so it has no limit. List it with a size of 0 if that is meant.",
				name));
		strlcpy(list->entries[list->count].name, name, NAMEDATALEN);
		list->entries[list->count++].kb = half_kb;
	}

	foreach(cell, reasons)
		advise_group_limits(advisor, list, lfirst(cell));
}

/* ---------- Any scope's settings ---------- */

static void
advise_on_dry_run(const Advisor *advisor, const AaScope *scope)
{
	if (is_dry_run(advisor, scope))
		advise(
			advisor, CANNOT_WORK, scope, aa_setting_name(AA_SET_ENFORCE), "on",
			psprintf(
				"This is a dry run, so the limits are not in force. Statements that they would have refused: %lld. The server's log names them.",
				(long long) cluster_counter(AA_COUNT_WOULD_REFUSE)));
}

/*
 * Finds a limit that is higher than all sessions together can get.  Returns
 * whether it has found one.
 */
static bool
advise_on_reach(const Advisor *advisor, const AaScope *scope, AaSetting limit)
{
	if (!scope->is_set[limit] || scope->value[limit] <= advisor->budget)
		return false;
	advise(
		advisor, CANNOT_WORK, scope, aa_setting_name(limit),
		as_setting(limit == AA_SET_BACKEND_LIMIT ? advisor->budget / 4 * 3 :
												   advisor->budget / 2),
		psprintf(
			"The limit of %s protects nothing, since %s leaves all sessions together %s.",
			aa_pretty_bytes(scope->value[limit]),
			advisor->budget == advisor->cluster_limit ?
				"cluster_limit" :
				"the container or machine",
			aa_pretty_bytes(advisor->budget)));
	return true;
}

/*
 * Returns a backend_limit that leaves a session room for its caches beside this
 * statement_limit, or 0 if the server does not have that much.
 */
static int64
backend_limit_for(const Advisor *advisor, int64 statement_limit)
{
	int64 bytes = statement_limit + with_headroom(advisor->largest_idle);

	return bytes <= advisor->budget ? bytes : 0;
}

static void
advise_on_limits(const Advisor *advisor, const AaScope *scope)
{
	int64 statement = scope->value[AA_SET_STATEMENT_LIMIT];
	int64 backend = scope->value[AA_SET_BACKEND_LIMIT];
	bool is_out_of_reach;

	is_out_of_reach = advise_on_reach(advisor, scope, AA_SET_STATEMENT_LIMIT);
	is_out_of_reach |= advise_on_reach(advisor, scope, AA_SET_BACKEND_LIMIT);
	if (is_out_of_reach)
		return;

	if (backend > 0 && backend <= statement &&
		(scope->is_set[AA_SET_STATEMENT_LIMIT] ||
		 scope->is_set[AA_SET_BACKEND_LIMIT]))
		advise(
			advisor, CANNOT_WORK, scope,
			aa_setting_name(AA_SET_STATEMENT_LIMIT),
			backend >= 2 * AA_MB ? as_setting(backend / 2) : "0",
			psprintf(
				"No statement can reach its limit of %s, since backend_limit is %s.",
				aa_pretty_bytes(statement), aa_pretty_bytes(backend)));
	else if (backend == 0 && statement > 0 && !scope->is_session &&
			 scope->is_set[AA_SET_STATEMENT_LIMIT] &&
			 backend_limit_for(advisor, statement) > 0)
		advise(
			advisor, SUGGESTION, scope, aa_setting_name(AA_SET_BACKEND_LIMIT),
			as_setting(backend_limit_for(advisor, statement)),
			psprintf(
				"statement_limit does not bound what a session piles up. The largest now holds %s between its statements.",
				aa_pretty_bytes(advisor->largest_idle)));

	if (backend > 0 && scope->value[AA_SET_TRIM_ABOVE] >= backend &&
		(scope->is_set[AA_SET_TRIM_ABOVE] ||
		 scope->is_set[AA_SET_BACKEND_LIMIT]))
		advise(
			advisor, CANNOT_WORK, scope, aa_setting_name(AA_SET_TRIM_ABOVE),
			backend >= 2 * AA_MB ? as_setting(backend / 2) : "0",
			psprintf(
				"A session is refused at its backend_limit of %s before it is trimmed.",
				aa_pretty_bytes(backend)));
}

static void
advise_on_spill(const Advisor *advisor, const AaScope *scope)
{
	int64 tightest =
		advisor->cluster_limit != 0 ? advisor->budget : AA_UNLIMITED;
	bool has_own =
		scope->is_set[AA_SET_SPILL] || scope->is_set[AA_SET_WORK_MEM];
	const char *name = aa_setting_name(AA_SET_SPILL);

	if (scope->value[AA_SET_SPILL])
		return;
	for (AaSetting limit = AA_SET_STATEMENT_LIMIT;
		 limit <= AA_SET_BACKEND_LIMIT; limit++)
	{
		if (scope->value[limit] > 0)
			tightest = Min(tightest, scope->value[limit]);
		has_own |= scope->is_set[limit];
	}

	/* A hash table may take twice work_mem by default. */
	if (has_own && 2 * scope->value[AA_SET_WORK_MEM] >= tightest &&
		(scope != advisor->setup.server || scope->is_set[AA_SET_SPILL]))
		advise(
			advisor, CANNOT_WORK, scope, name, "on",
			psprintf(
				"With work_mem at %s, a sort or hash table is refused at the limit of %s before it uses the disk.",
				aa_pretty_bytes(scope->value[AA_SET_WORK_MEM]),
				aa_pretty_bytes(tightest)));
	else if (scope == advisor->setup.server && scope->is_set[AA_SET_SPILL])
		advise(
			advisor, SUGGESTION, scope, name, "on",
			psprintf(
				"Statements near a limit are refused, where they could use the disk or wait. Refusals so far: %lld.",
				(long long) cluster_counter(AA_COUNT_REFUSALS)));
}

/* ---------- The roles' statements ---------- */

/* Sums up the recorded statements into a list of Demands. */
static List *
gather_demands(const AaSetup *setup)
{
	int count;
	AaPeakEntry *entries = aa_peaks_copy(&count);
	List *demands = NIL;

	for (AaPeakEntry *entry = entries; entry < entries + count; entry++)
	{
		const AaScope *scope =
			aa_deciding_scope(setup, entry->key.user_id, entry->key.database_id,
							  AA_SET_STATEMENT_LIMIT);
		Demand *demand = NULL;
		ListCell *cell;

		foreach(cell, demands)
		{
			if (((Demand *) lfirst(cell))->role == entry->key.user_id &&
				((Demand *) lfirst(cell))->scope == scope)
				demand = lfirst(cell);
		}
		if (demand == NULL)
		{
			demand = palloc(sizeof(Demand));
			*demand = (Demand){.role = entry->key.user_id, .scope = scope};
			demands = lappend(demands, demand);
		}

		demand->calls += entry->counters.calls;
		demand->refusals += entry->counters.refusals;
		if (entry->counters.refusals > 0)
			demand->refused_peak =
				Max(demand->refused_peak, entry->counters.max_peak);

		/* An entry covers many calls; its peak counts if any has finished. */
		if (entry->counters.refusals < entry->counters.calls)
			demand->good_peak =
				Max(demand->good_peak, entry->counters.max_peak);
	}
	return demands;
}

static void
advise_on_demand(const Advisor *advisor, const Demand *demand)
{
	const char *name = aa_setting_name(AA_SET_STATEMENT_LIMIT);
	int64 limit = demand->scope->value[AA_SET_STATEMENT_LIMIT];
	int64 backend =
		aa_deciding_scope(&advisor->setup, demand->role,
						  demand->scope->database, AA_SET_BACKEND_LIMIT)
			->value[AA_SET_BACKEND_LIMIT];
	int64 most =
		backend > 0 ? Min(backend - 1, advisor->budget) : advisor->budget;
	int64 wanted = with_headroom(limit == 0 ? demand->good_peak : limit);

	/* A limit that is the role's own is changed where it was set. */
	bool is_own = OidIsValid(demand->scope->role);
	AaScope scope = is_own ? *demand->scope : aa_role_scope(demand->role);

	if (scope.command == NULL || wanted > most)
		return;

	/* A superuser's past statements say little of the next restore or repair.
	 */
	if (limit == 0 && !is_own && demand->good_peak > 0 &&
		!superuser_arg(demand->role))
		advise(
			advisor, SUGGESTION, &scope, name, as_setting(wanted),
			psprintf(
				"The role has no statement_limit. The largest of its recorded statements (%lld so far) took %s.",
				(long long) demand->calls, aa_pretty_bytes(demand->good_peak)));
	else if (limit > 0 && demand->refused_peak > limit / 4 * 3)
		advise(
			advisor, SUGGESTION, &scope, name, as_setting(wanted),
			psprintf(
				"The role's statements have been refused (%lld so far), some at its limit of %s. Leave it if those were runaways.",
				(long long) demand->refusals, aa_pretty_bytes(limit)));
}

/* ---------- The function ---------- */

static void
gather_facts(Advisor *advisor)
{
	int kb = aa_preloaded ? aa_limit_kb[AA_LIMIT_CLUSTER] : 0;
	AaLook look;

	advisor->setup = aa_read_setup();
	aa_automatic_look(&look);
	advisor->machine = look.parts;
	advisor->size = look.tightest->size;
	advisor->has_bad_file = look.bounds.bad_file[0] != '\0';
	advisor->cluster_limit = kb == AA_AUTOMATIC ? AA_AUTOMATIC : kb * AA_KB;
	advisor->budget = advisor->machine.limit;
	if (advisor->cluster_limit > 0)
		advisor->budget = Min(advisor->budget, advisor->cluster_limit);

	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);
		int64 bytes = aa_read(&slot->held) - aa_read(&slot->growth);

		if (pg_atomic_read_u32(&slot->pid) != 0 &&
			pg_atomic_read_u32(&slot->is_client) != 0)
			advisor->largest_idle = Max(advisor->largest_idle, bytes);
	}
}

static void
advise_on_server(const Advisor *advisor)
{
	const AaScope *server = advisor->setup.server;
	ListCell *cell;

	advise_on_container(advisor);
	advise_on_monitor(advisor);
	advise_on_temp_files(advisor);
	advise_on_cluster_limit(advisor);
	advise_on_groups(advisor);
	if (server->is_set[AA_SET_COUNT_ALL] && !server->value[AA_SET_COUNT_ALL])
		advise(advisor, SUGGESTION, server, aa_setting_name(AA_SET_COUNT_ALL),
			   "on",
			   "No limit counts what libraries and parallel hash joins take.");
	advise_on_work_mem(advisor);
	advise_on_idle_sessions(advisor);
	foreach(cell, gather_demands(&advisor->setup))
		advise_on_demand(advisor, lfirst(cell));
}

AA_FUNCTION(aa_sql_advise)
{
	Advisor advisor = {.fcinfo = fcinfo};
	ListCell *cell;

	InitMaterializedSRF(fcinfo, 0);
	if (aa_tables.inactive_reason != NULL)
	{
		emit(&advisor, CANNOT_WORK, NULL, NULL,
			 psprintf("aset_alt is not active, and no limit is in force: %s.",
					  aa_tables.inactive_reason),
			 NULL, NULL);
		return (Datum) 0;
	}

	SPI_connect();
	gather_facts(&advisor);
	if (aa_preloaded)
		advise_on_server(&advisor);
	else
		advise_preloading(&advisor);
	foreach(cell, advisor.setup.scopes)
	{
		advise_on_dry_run(&advisor, lfirst(cell));
		advise_on_spill(&advisor, lfirst(cell));
		advise_on_limits(&advisor, lfirst(cell));
	}
	SPI_finish();
	return (Datum) 0;
}
