/*
 * work_mem.c
 *	  Lowers work_mem and its kin for the server, unseen by the user.
 *
 * As in temp_buffers.c, each setting is given a variable of ours.  SET, SHOW, a
 * function's SET clause and the start of a parallel worker all use that one.
 * The server's own variable, which the planner and the executor read, holds the
 * lesser of the setting and our bound.
 */
#include "postgres.h"

#include <math.h>

#include "server/compat.h"

#include "miscadmin.h"
#include "postmaster/autovacuum.h"
#include "replication/reorderbuffer.h"

#include "server/work_mem.h"

/* The least value that every version accepts, in kB. */
#define LEAST_MAINTENANCE_WORK_MEM 1024

typedef struct SizeSetting
{
	const char *name;
	int *variable; /* the server's */
	GucIntAssignHook assign;

	struct config_int *record;
	GucIntAssignHook next_assign;
	int kb; /* the user's setting */
} SizeSetting;

static void assign_work(int kb, void *extra);
static void assign_maintenance(int kb, void *extra);
static void assign_autovacuum(int kb, void *extra);
static void assign_decoding(int kb, void *extra);

static struct
{
	SizeSetting work;
	SizeSetting maintenance;
	SizeSetting autovacuum;
	SizeSetting decoding;

	struct config_real *multiplier_record;
	GucRealAssignHook next_assign_multiplier;
	double multiplier;

	AaMemoryBounds bounds;
	AaMemoryBounds users; /* the least bounds that lower no setting */
	bool is_lowered;	  /* do the bounds lower any setting? */
} state = {.work = {"work_mem", &work_mem, assign_work},
		   .maintenance = {"maintenance_work_mem", &maintenance_work_mem,
						   assign_maintenance},
		   .autovacuum = {"autovacuum_work_mem", &autovacuum_work_mem,
						  assign_autovacuum},
		   .decoding = {"logical_decoding_work_mem", &logical_decoding_work_mem,
						assign_decoding},
		   .bounds = {PG_INT64_MAX, PG_INT64_MAX, PG_INT64_MAX, PG_INT64_MAX}};

static inline int
bounded_kb(const SizeSetting *setting, int64 bytes, int least_kb)
{
	return (int) Min(setting->kb, Max(bytes / AA_KB, least_kb));
}

/*
 * Sets the server's work_mem and hash_mem_multiplier.  The multiplier is chosen
 * so that their product is the bound for hash tables, and may so leave the
 * range that a user can give it.
 */
static inline void
set_work_mem(void)
{
	const AaMemoryBounds *bounds = &state.bounds;
	double hash_kb = (double) Max(bounds->hash / AA_KB, AA_LEAST_WORK_MEM);

	work_mem = bounded_kb(&state.work, bounds->work, AA_LEAST_WORK_MEM);
	hash_mem_multiplier =
		Min(state.work.kb * state.multiplier, hash_kb) / work_mem;
}

static inline void
set_other_sizes(void)
{
	const AaMemoryBounds *bounds = &state.bounds;

	maintenance_work_mem = bounded_kb(&state.maintenance, bounds->maintenance,
									  LEAST_MAINTENANCE_WORK_MEM);
	autovacuum_work_mem = bounded_kb(&state.autovacuum, bounds->background,
									 LEAST_MAINTENANCE_WORK_MEM);
	logical_decoding_work_mem =
		bounded_kb(&state.decoding, bounds->background, AA_LEAST_WORK_MEM);
}

static inline bool
lowers_others(const AaMemoryBounds *bounds)
{
	return bounds->maintenance < state.users.maintenance ||
		   bounds->background < state.users.background;
}

static inline bool
lowers_any(const AaMemoryBounds *bounds)
{
	return bounds->work < state.users.work || bounds->hash < state.users.hash ||
		   lowers_others(bounds);
}

/* Call this when a user's setting has changed. */
static void
set_servers_variables(void)
{
	state.users = (AaMemoryBounds){
		.work = state.work.kb * AA_KB,
		.hash = (int64) ceil(state.work.kb * state.multiplier) * AA_KB,
		.maintenance = state.maintenance.kb * AA_KB,
		.background = Max(state.autovacuum.kb, state.decoding.kb) * AA_KB};
	state.is_lowered = lowers_any(&state.bounds);
	set_work_mem();
	set_other_sizes();
}

static void
assign_size(SizeSetting *setting, int kb, void *extra)
{
	if (setting->next_assign != NULL)
		setting->next_assign(kb, extra);
	setting->kb = kb;
	set_servers_variables();
}

static void
assign_work(int kb, void *extra)
{
	assign_size(&state.work, kb, extra);
}

static void
assign_maintenance(int kb, void *extra)
{
	assign_size(&state.maintenance, kb, extra);
}

static void
assign_autovacuum(int kb, void *extra)
{
	assign_size(&state.autovacuum, kb, extra);
}

static void
assign_decoding(int kb, void *extra)
{
	assign_size(&state.decoding, kb, extra);
}

static void
assign_multiplier(double multiplier, void *extra)
{
	if (state.next_assign_multiplier != NULL)
		state.next_assign_multiplier(multiplier, extra);
	state.multiplier = multiplier;
	set_servers_variables();
}

static bool
find_record(SizeSetting *setting)
{
	setting->record = aa_find_int_setting(setting->name);
	return setting->record != NULL &&
		   setting->record->variable == setting->variable;
}

/* Returns NULL, or why aa_work_mem_init() must not be called. */
const char *
aa_work_mem_prove(void)
{
	state.multiplier_record = aa_find_real_setting("hash_mem_multiplier");
	if (find_record(&state.work) && find_record(&state.maintenance) &&
		find_record(&state.autovacuum) && find_record(&state.decoding) &&
		state.multiplier_record != NULL &&
		state.multiplier_record->variable == &hash_mem_multiplier)
		return NULL;
	return "the setting work_mem or one of its kin is not defined as expected";
}

static void
take_over(SizeSetting *setting)
{
	setting->kb = *setting->variable;
	setting->next_assign = setting->record->assign_hook;
	setting->record->variable = &setting->kb;
	setting->record->assign_hook = setting->assign;
}

/* Takes the settings over, for good.  Call it once, before all that follows. */
void
aa_work_mem_init(void)
{
	take_over(&state.work);
	take_over(&state.maintenance);
	take_over(&state.autovacuum);
	take_over(&state.decoding);

	state.multiplier = hash_mem_multiplier;
	state.next_assign_multiplier = state.multiplier_record->assign_hook;
	state.multiplier_record->variable = &state.multiplier;
	state.multiplier_record->assign_hook = assign_multiplier;
	set_servers_variables();
}

static pg_noinline void
change_bounds(const AaMemoryBounds *bounds)
{
	bool affects_others = lowers_others(&state.bounds) || lowers_others(bounds);

	if (memcmp(bounds, &state.bounds, sizeof(AaMemoryBounds)) == 0)
		return;
	state.bounds = *bounds;
	state.is_lowered = lowers_any(bounds);
	set_work_mem();
	if (affects_others)
		set_other_sizes();
}

/*
 * Sets the most that any sort, hash table or tuple store may start with.  While
 * the bounds lower no setting, the server's variables are left alone, since the
 * server writes maintenance_work_mem itself in a parallel vacuum.
 */
pg_attribute_hot void
aa_work_mem_bound(const AaMemoryBounds *bounds)
{
	if (state.is_lowered || lowers_any(bounds))
		change_bounds(bounds);
	else
		state.bounds = *bounds;
}

int64
aa_users_work_mem(void)
{
	return state.work.kb * AA_KB;
}

int64
aa_users_hash_mem(void)
{
	return (int64) (state.work.kb * state.multiplier) * AA_KB;
}

int64
aa_users_maintenance_work_mem(void)
{
	return state.maintenance.kb * AA_KB;
}
