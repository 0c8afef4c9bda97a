/*
 * settings.c
 *	  The aset_alt.* settings.
 */
#include "postgres.h"

#include "compat.h"

#include "miscadmin.h"

#include "allocator/tables.h"
#include "debug/debug.h"
#include "hooks/hooks.h"
#include "pool/pool.h"

#define DEFAULT_POOL_KB (256 * 1024)
#define MIN_LIMIT_KB 1024

static bool accepted_a_limit;

static bool
check_limit(int *kb, void **extra, GucSource source)
{
	if (*kb == 0 || *kb >= MIN_LIMIT_KB)
	{
		accepted_a_limit |= source != PGC_S_DEFAULT;
		return true;
	}
	GUC_check_errdetail("A limit must be 0 (off) or at least 1MB.");
	return false;
}

/* Refusing the value would only bury this in a vaguer message. */
static bool
check_cluster_limit(int *kb, void **extra, GucSource source)
{
	if (*kb > 0 && !aa_preloaded && source == PGC_S_FILE)
		ereport(
			LOG,
			(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			 errmsg("aset_alt.cluster_limit is not in force"),
			 errhint(
				 "Add aset_alt to shared_preload_libraries in postgresql.conf and restart the server.")));
	return check_limit(kb, extra, source);
}

static void
assign_statement_limit(int kb, void *extra)
{
	aa_limits_assign(AA_LIMIT_STATEMENT, kb);
}

static void
assign_backend_limit(int kb, void *extra)
{
	aa_limits_assign(AA_LIMIT_BACKEND, kb);
}

static void
assign_cluster_limit(int kb, void *extra)
{
	aa_limits_assign(AA_LIMIT_CLUSTER, aa_preloaded ? kb : 0);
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
}

static void
assign_profile_interval(int bytes, void *extra)
{
	aa_profile_switch(bytes);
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
		&aa_allocator, aa_allocator, kinds, PGC_SUSET, 0, NULL, NULL, NULL);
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
 * Until we are loaded, anyone can put a value in a connection's options, where
 * it displaces the administrator's.  The server then rejects it with a mere
 * warning, which under session_preload_libraries would leave no limit at all.
 */
static void
define_session_limit(AaLimit limit, const char *description,
					 GucIntAssignHook assign)
{
	const char *name = aa_limit_names[limit];
	bool was_given = GetConfigOption(name, true, false) != NULL;

	accepted_a_limit = false;
	DefineCustomIntVariable(name, description, "0 turns the limit off.",
							&aa_limit_kb[limit], 0, 0, INT_MAX, PGC_SUSET,
							GUC_UNIT_KB, check_limit, assign, NULL);
	if (was_given && !accepted_a_limit && MyBackendType == B_BACKEND &&
		MessageContext == NULL && !superuser())
		ereport(FATAL,
				(errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				 errmsg("the value given for \"%s\" is not allowed", name)));
}

static void
define_limits(void)
{
	define_session_limit(AA_LIMIT_STATEMENT,
						 "Sets the most memory that one statement may grow by.",
						 assign_statement_limit);
	define_session_limit(AA_LIMIT_BACKEND,
						 "Sets the most memory that one backend may hold.",
						 assign_backend_limit);
	DefineCustomIntVariable(
		aa_limit_names[AA_LIMIT_CLUSTER],
		"Sets the most memory that all processes together may hold.",
		"0 turns the limit off.", &aa_limit_kb[AA_LIMIT_CLUSTER], 0, 0, INT_MAX,
		PGC_SIGHUP, GUC_UNIT_KB, check_cluster_limit, assign_cluster_limit,
		NULL);
	DefineCustomIntVariable(
		"aset_alt.trim_above",
		"Trims a backend between transactions when it holds more than this.",
		"0 turns this off.", &aa_trim_above_kb, 0, 0, INT_MAX, PGC_SUSET,
		GUC_UNIT_KB, NULL, NULL, NULL);
}

static void
define_diagnostics(void)
{
	static bool trace;
	static int profile_interval;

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
}

void
aa_settings_init(void)
{
	define_allocator();
	define_limits();
	define_diagnostics();
	MarkGUCPrefixReserved("aset_alt");
}
