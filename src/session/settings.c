/*
 * settings.c
 *	  The aset_alt.* settings.
 */
#include "postgres.h"

#include "server/compat.h"

#include "miscadmin.h"

#include "alloc/adopt.h"
#include "alloc/table.h"
#include "debug/pressure.h"
#include "debug/profile.h"
#include "debug/trace.h"
#include "debug/wrappers.h"
#include "limit/automatic.h"
#include "limit/group_list.h"
#include "limit/limit.h"
#include "limit/queue.h"
#include "limit/report.h"
#include "outside/allocators.h"
#include "outside/libc.h"
#include "pool/pool.h"
#include "pool/run.h"
#include "relief/shed.h"
#include "relief/spill.h"
#include "relief/trim.h"
#include "server/events.h"
#include "session/explain.h"
#include "session/hooks.h"
#include "session/peak_log.h"
#include "session/preload.h"
#include "session/settings.h"
#include "session/sharing_settings.h"

#define DEFAULT_POOL_KB (256 * 1024)
#define DEFAULT_MAX_WAIT_MS (5 * 60 * 1000)

/*
 * Has a check hook accepted a value other than the default, for the setting
 * that is being defined?  See require_accepted().
 */
static bool accepted_a_value;

static bool
check_limit(int *kb, void **extra, GucSource source)
{
	if (*kb == 0 || *kb >= AA_LEAST_LIMIT_KB)
	{
		accepted_a_value |= source != PGC_S_DEFAULT;
		return true;
	}
	GUC_check_errdetail("A limit must be 0 (off) or at least 1MB.");
	return false;
}

/*
 * Without preloading the value is accepted, with a line in the log.  Rejecting
 * it would log only that the configuration file has an error.
 */
static bool
check_cluster_limit(int *kb, void **extra, GucSource source)
{
	if (*kb != 0 && !aa_preloaded && source == PGC_S_FILE)
		ereport(LOG, (errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
					  errmsg("aset_alt.cluster_limit is not in force"),
					  aa_hint_to_preload()));
	return *kb == AA_AUTOMATIC || check_limit(kb, extra, source);
}

static bool
check_cgroup_path(char **path, void **extra, GucSource source)
{
	if ((*path)[0] != '\0' && !is_absolute_path(*path))
		GUC_check_errdetail("The path must be absolute.");
	else if (strlen(*path) >= MAXPGPATH - NAMEDATALEN)
		GUC_check_errdetail("The path is too long.");
	else
		return true;
	return false;
}

static void
assign_limit(AaLimit limit, int kb)
{
	if (kb != 0)
		aa_hooks_watch_subtransactions();
	aa_outside_set_budget(0);
	aa_set_limit(limit, kb);
	aa_limit_sync();
	if (kb != 0 && aa_count_all)
		aa_be_watched();
}

static void
assign_statement_limit(int kb, void *extra)
{
	assign_limit(AA_LIMIT_STATEMENT, kb);
}

static void
assign_backend_limit(int kb, void *extra)
{
	assign_limit(AA_LIMIT_BACKEND, kb);
}

static void
assign_cluster_limit(int kb, void *extra)
{
	aa_automatic_set(aa_preloaded ? kb : 0);
	assign_limit(AA_LIMIT_CLUSTER, aa_preloaded ? kb : 0);
}

static void
assign_cgroup_path(const char *path, void *extra)
{
	aa_automatic_set_path(path);
}

static void
assign_count_all(bool on, void *extra)
{
	const char *problem;

	if (aa_tables.inactive_reason != NULL || on == aa_count_all)
		return;
	if (on && ((problem = aa_libc_watch_malloc()) != NULL ||
			   (problem = aa_allocators_watch()) != NULL))
		ereport(
			WARNING,
			(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			 errmsg("aset_alt cannot follow malloc(): %s", problem),
			 errdetail("The limits cannot stop a library that is growing.")));

	/* What is outside contexts already does not count as this statement's. */
	aa_count_all = on;
	aa_outside_restart();
	aa_limit_sync();
	if (on)
		aa_be_watched();
}

static void
assign_spill(bool on, void *extra)
{
	if (aa_tables.inactive_reason != NULL)
		return;
	aa_set_spill(on);
	if (on)
		aa_hooks_watch_subtransactions();
	else
		aa_shed_note_missing_frames();
	if (on && aa_events.room == NULL)
		aa_spill_init();
	aa_limit_sync();
}

static void
assign_trim_above(int kb, void *extra)
{
	if (kb > 0)
		aa_hooks_watch_subtransactions();
}

/* The bounds on work_mem depend on the kind, so they are worked out again. */
static void
assign_allocator(int kind, void *extra)
{
	aa_allocator = kind;
	if (aa_spill)
		aa_limit_sync();
}

static void
assign_pool_size(int kb, void *extra)
{
	aa_pool_size_kb = kb;
	aa_pool_enforce_cap();
}

static void
assign_trace(bool on, void *extra)
{
	aa_trace_switch(on);
	aa_wrappers_update();
}

static void
assign_profile_interval(int bytes, void *extra)
{
	aa_profile_switch(bytes);
	aa_wrappers_update();
}

static void
assign_debug_pressure(int places, void *extra)
{
	if (aa_tables.inactive_reason != NULL)
		return;
	aa_pressure_switch(places);
	aa_wrappers_update();
	aa_limit_sync();
}

static void
define_allocator(void)
{
	static struct config_enum_entry kinds[AA_NKINDS + 1];

	for (AaKind kind = 0; kind < AA_NKINDS; kind++)
		kinds[kind] =
			(struct config_enum_entry){aa_kind_name(kind), kind, false};

	/* Assertion builds want a variable to start at its default. */
	aa_allocator = aa_preloaded ? AA_KIND_ALT : AA_KIND_STOCK;
	DefineCustomEnumVariable(
		"aset_alt.allocator",
		"Sets the kind of the memory contexts first used from now on.", NULL,
		&aa_allocator, aa_allocator, kinds, PGC_SUSET, 0, NULL,
		assign_allocator, NULL);
	DefineCustomIntVariable(
		"aset_alt.pool_size",
		"Sets the most free memory that a process keeps for reuse.",
		"0 takes every block from malloc().", &aa_pool_size_kb, DEFAULT_POOL_KB,
		0, INT_MAX, PGC_SUSET, GUC_UNIT_KB, NULL, assign_pool_size, NULL);
	DefineCustomBoolVariable(
		"aset_alt.huge_pages",
		"Uses transparent huge pages once a process has grown.", NULL,
		&aa_huge_pages, true, PGC_SUSET, 0, NULL, NULL, NULL);
}

/*
 * Ends a login if this setting had a value before we were loaded, and that
 * value was not accepted.
 *
 * Until we are loaded, anyone can put a value in a connection's options, where
 * it displaces the administrator's.  The server then rejects it with a mere
 * warning, which under session_preload_libraries would leave no limit at all.
 */
static void
require_accepted(const char *name, bool was_given)
{
	if (was_given && !accepted_a_value && MyBackendType == B_BACKEND &&
		MessageContext == NULL && !superuser())
		ereport(FATAL,
				(errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				 errmsg("the value given for \"%s\" is not allowed", name)));
}

static void
define_session_limit(AaLimit limit, const char *description,
					 GucIntAssignHook assign)
{
	const char *name = aa_limit_name(limit);
	bool was_given = GetConfigOption(name, true, false) != NULL;

	accepted_a_value = false;
	DefineCustomIntVariable(name, description, "0 turns the limit off.",
							&aa_limit_kb[limit], 0, 0, INT_MAX, PGC_SUSET,
							GUC_UNIT_KB, check_limit, assign, NULL);
	require_accepted(name, was_given);
}

static bool
check_count_all(bool *on, void **extra, GucSource source)
{
	accepted_a_value |= source != PGC_S_DEFAULT;
	return true;
}

static void
define_count_all(void)
{
	static bool count_all;
	const char *name = "aset_alt.count_all";
	bool was_given = GetConfigOption(name, true, false) != NULL;

	accepted_a_value = false;
	DefineCustomBoolVariable(
		name,
		"Makes the limits count libraries' memory and dynamic shared memory too.",
		NULL, &count_all, false, PGC_SUSET, 0, check_count_all,
		assign_count_all, NULL);
	require_accepted(name, was_given);
}

static void
define_limits(void)
{
	static char *cgroup_path;

	define_session_limit(AA_LIMIT_STATEMENT,
						 "Sets the most memory that one statement may grow by.",
						 assign_statement_limit);
	define_session_limit(AA_LIMIT_BACKEND,
						 "Sets the most memory that one backend may hold.",
						 assign_backend_limit);
	DefineCustomIntVariable(
		aa_limit_name(AA_LIMIT_CLUSTER),
		"Sets the most memory that all processes together may hold.",
		"0 turns the limit off. -1 works it out from the size of the container or machine.",
		&aa_limit_kb[AA_LIMIT_CLUSTER], 0, AA_AUTOMATIC, INT_MAX, PGC_SIGHUP,
		GUC_UNIT_KB, check_cluster_limit, assign_cluster_limit, NULL);
	DefineCustomStringVariable(
		"aset_alt.cgroup_path",
		"Sets the control group's folder, for aset_alt.cluster_limit = -1.",
		"An empty string finds it from /proc/self/cgroup.", &cgroup_path, "",
		PGC_SIGHUP, GUC_SUPERUSER_ONLY, check_cgroup_path, assign_cgroup_path,
		NULL);
	define_count_all();
	DefineCustomIntVariable(
		"aset_alt.trim_above",
		"Trims a backend between transactions when it holds more than this.",
		"0 turns this off.", &aa_trim_above_kb, 0, 0, INT_MAX, PGC_SUSET,
		GUC_UNIT_KB, NULL, assign_trim_above, NULL);
}

static void
define_relief(void)
{
	static bool spill;

	DefineCustomBoolVariable(
		"aset_alt.spill",
		"Makes sessions shed caches, use the disk and take turns before a limit refuses them.",
		NULL, &spill, false, PGC_SUSET, 0, NULL, assign_spill, NULL);
	DefineCustomIntVariable(
		"aset_alt.max_wait",
		"Sets the longest that a statement waits for its turn near a shared limit.",
		"After that it goes on, and may be refused. 0 turns waiting off.",
		&aa_max_wait_ms, DEFAULT_MAX_WAIT_MS, 0, INT_MAX, PGC_SUSET,
		GUC_UNIT_MS, NULL, NULL, NULL);
}

static void
define_diagnostics(void)
{
	static bool trace;
	static int profile_interval;
	static int debug_pressure;

	DefineCustomIntVariable("aset_alt.log_min_peak",
							"Logs statements whose peak memory is above this.",
							"-1 turns this off.", &aa_log_min_peak_kb, -1, -1,
							INT_MAX, PGC_SUSET, GUC_UNIT_KB, NULL, NULL, NULL);
	DefineCustomBoolVariable(
		"aset_alt.explain", "Adds Peak Memory to EXPLAIN ANALYZE.", NULL,
		&aa_explain, false, PGC_USERSET, 0, NULL, NULL, NULL);
	DefineCustomBoolVariable(
		"aset_alt.trace",
		"Records the creation, reset and deletion of memory contexts.", NULL,
		&trace, false, PGC_SUSET, 0, NULL, assign_trace, NULL);
	DefineCustomIntVariable(
		"aset_alt.profile_interval",
		"Sets the mean number of bytes between heap-profile samples.",
		"0 turns profiling off.", &profile_interval, 0, 0, INT_MAX, PGC_SUSET,
		GUC_UNIT_BYTE, NULL, assign_profile_interval, NULL);
	DefineCustomIntVariable(
		"aset_alt.debug_pressure",
		"Sheds caches and shrinks consumers at this many safe places of each statement, and then ever more seldom.",
		"This is for tests, and needs aset_alt.spill. 0 turns it off.",
		&debug_pressure, 0, 0, INT_MAX, PGC_SUSET, GUC_NOT_IN_SAMPLE, NULL,
		assign_debug_pressure, NULL);
}

void
aa_settings_init(void)
{
	define_allocator();
	define_limits();
	define_relief();
	aa_sharing_settings_init();
	define_diagnostics();
	MarkGUCPrefixReserved("aset_alt");
}
