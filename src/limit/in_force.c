/*
 * in_force.c
 *	  Which limits, group and priority hold for the present statement.
 *
 * A statement's terms are its own two limits, its group, its priority and
 * aset_alt.enforce.  While it is under way, they can get stricter but no
 * looser, or else a function's SET clause could lift them.  So it can lower its
 * limits and its priority, end a dry run, and join a group if it is in none.
 * Any other change takes effect with the next statement.
 *
 * The limits that processes share are the postmaster's, and can change at any
 * moment.  So can aset_alt.enforce, unless the session has a value of its own.
 *
 * In a dry run no limit is in force.  That is all that most code knows of it.
 */
#include "postgres.h"

#include "access/xact.h"

#include "account/publish.h"
#include "limit/in_force.h"
#include "server/temp_buffers.h"

/*
 * Setting up temporary buffers takes memory that no error would give back.  So
 * a backend uses only as many as it can set up in an eighth of its tightest
 * limit.
 */
#define TEMP_BUFFERS_DIVISOR 8

/*
 * With aset_alt.spill, the pages of temporary buffers may take a quarter of the
 * tightest limit.  They are never shed, and a temporary table can use the disk
 * instead.
 */
#define TEMP_PAGES_DIVISOR 4

/*
 * Autovacuum is not refused at a limit, so the sample of its ANALYZE is cut to
 * a quarter of cluster_limit.  It may always take LEAST_SAMPLE, because poor
 * statistics would outlast a moment in which that limit is very low.
 */
#define SAMPLE_DIVISOR 4
#define LEAST_SAMPLE (8 * AA_MB)

/* What a session can have set for itself. */
typedef struct Terms
{
	int64 limit[AA_LIMIT_BACKEND + 1];
	char group[NAMEDATALEN];
	AaPriority priority;
	AaEnforcing enforcing;
} Terms;

int aa_limit_kb[AA_LIMIT_CLUSTER + 1];
bool aa_spill;

/* Sizes are in bytes. */
static struct
{
	int64 in_force[AA_NLIMITS];
	int64 if_enforced[AA_NLIMITS];
	bool is_usual; /* the process has its slot, no group and no dry run */
	bool is_parsed;
	bool set_by_statement; /* may "settings" differ from "at_start"? */
	Terms settings;
	Terms at_start;
} state = {.in_force = AA_NO_LIMITS,
		   .if_enforced = AA_NO_LIMITS,
		   .settings.limit = {AA_UNLIMITED, AA_UNLIMITED},
		   .at_start.limit = {AA_UNLIMITED, AA_UNLIMITED}};

static void
bound_temp_buffers(void)
{
	int64 tightest = aa_tightest(state.in_force);

	aa_temp_buffers_bound(tightest / TEMP_BUFFERS_DIVISOR,
						  aa_spill ? tightest / TEMP_PAGES_DIVISOR :
									 AA_UNLIMITED);
}

static inline int64
cluster_limit(void)
{
	AaCluster *cluster = aa_cluster();

	return cluster != NULL ? aa_cluster_limit(cluster) : AA_UNLIMITED;
}

/* Reads what can change at any moment, and works out the limits in force. */
static pg_noinline void
update_limits(void)
{
	int group = aa_slot_group(aa_slots.mine);
	int64 tightest = aa_tightest(state.in_force);

	if (aa_slot_is_dry(aa_slots.mine) != aa_slots.is_dry)
		aa_slot_note_dry(!aa_slots.is_dry);
	state.is_usual =
		aa_slots.are_final && group == AA_NO_GROUP && !aa_slots.is_dry;
	state.if_enforced[AA_LIMIT_CLUSTER] = cluster_limit();
	state.if_enforced[AA_LIMIT_GROUP] =
		group != AA_NO_GROUP ? aa_group_limit(group) : AA_UNLIMITED;
	for (AaLimit limit = 0; limit < AA_NLIMITS; limit++)
		state.in_force[limit] =
			aa_slots.is_dry ? AA_UNLIMITED : state.if_enforced[limit];
	if (aa_tightest(state.in_force) != tightest)
		bound_temp_buffers();
}

/* Call this before relying on cluster_limit or the group's limit. */
pg_attribute_hot void
aa_follow_shared_limits(void)
{
	AaCluster *cluster = aa_cluster();

	/* In the usual case, a few instructions show that nothing has changed. */
	if (unlikely(!state.is_usual) ||
		(cluster == NULL ?
			 state.in_force[AA_LIMIT_CLUSTER] != AA_UNLIMITED :
			 pg_atomic_read_u32(&cluster->enforces) == 0 ||
				 aa_cluster_limit(cluster) != state.in_force[AA_LIMIT_CLUSTER]))
		update_limits();
}

/*
 * Puts in force the stricter of the present settings and those at the
 * statement's start.  With may_loosen, the present settings replace the others.
 *
 * Only a client has a group and a priority.  Its parallel workers copy those
 * and aset_alt.enforce from its slot, so they do not change in parallel mode.
 */
static pg_noinline void
apply_terms(bool may_loosen)
{
	const Terms *now = &state.settings;
	const Terms *then = &state.at_start;
	AaSlot *mine = aa_slots.mine;

	if (!may_loosen)
		state.set_by_statement = true;
	else
		state.at_start = state.settings;

	for (AaLimit limit = 0; limit <= AA_LIMIT_BACKEND; limit++)
		state.if_enforced[limit] = Min(now->limit[limit], then->limit[limit]);
	pg_atomic_write_u64(&mine->statement_limit,
						state.if_enforced[AA_LIMIT_STATEMENT]);

	if (mine == aa_slots.leader && !IsInParallelMode())
	{
		pg_atomic_write_u32(&mine->enforcing, now->enforcing == AA_ENFORCE_ON ?
												  AA_ENFORCE_ON :
												  then->enforcing);
		if (pg_atomic_read_u32(&mine->is_client) != 0)
			aa_slot_publish_standing(then->group[0] != '\0' ? then->group :
															  now->group,
									 Min(now->priority, then->priority));
	}
	update_limits();
}

/*
 * Applies a changed setting, which may loosen the terms only outside a
 * statement.  A client's functions can run before we have seen its statement:
 * in a fast-path call, a parameter's domain or the planner.  But they need a
 * transaction, so inside one only a reload may loosen the terms.
 */
static void
apply_settings(void)
{
	apply_terms(!state.is_parsed &&
				(pg_atomic_read_u32(&aa_slots.mine->is_client) == 0 ||
				 !IsTransactionOrTransactionBlock() || aa_is_reloading()));
}

void
aa_set_limit(AaLimit limit, int kb)
{
	int64 bytes = kb > 0 ? kb * AA_KB : AA_UNLIMITED;

	if (limit == AA_LIMIT_CLUSTER)
		aa_cluster_publish_limit(kb == AA_AUTOMATIC ? AA_AUTOMATIC : bytes);
	else
		state.settings.limit[limit] = bytes;
	apply_settings();
}

void
aa_set_spill(bool on)
{
	aa_spill = on;
	bound_temp_buffers();
}

void
aa_set_group(const char *name)
{
	strlcpy(state.settings.group, name, NAMEDATALEN);
	apply_settings();
}

void
aa_set_priority(AaPriority priority)
{
	state.settings.priority = priority;
	apply_settings();
}

void
aa_set_enforcing(AaEnforcing enforcing)
{
	state.settings.enforcing = enforcing;
	apply_settings();
}

/*
 * Puts the settings in force after a login.  The slot must already say whether
 * the process is a client.
 */
void
aa_in_force_log_in(void)
{
	apply_terms(true);
}

pg_attribute_hot void
aa_in_force_begin_statement(void)
{
	state.is_parsed = false;
	if (unlikely(state.set_by_statement))
	{
		state.set_by_statement = false;
		apply_terms(true);
	}
}

void
aa_in_force_note_parsed(void)
{
	state.is_parsed = true;
}

/*
 * Returns the limits in force, in bytes, indexed by AaLimit.  One that is off
 * is AA_UNLIMITED, as all are in a dry run.
 */
const int64 *
aa_limits_in_force(void)
{
	return state.in_force;
}

/* Like aa_limits_in_force(), but ignores a dry run. */
const int64 *
aa_limits_if_enforced(void)
{
	return state.if_enforced;
}

/*
 * Returns the most that autovacuum's ANALYZE may take for its sample, or 0 for
 * no bound.
 */
int64
aa_most_sample_bytes(void)
{
	aa_follow_shared_limits();
	if (state.in_force[AA_LIMIT_CLUSTER] == AA_UNLIMITED)
		return 0;
	return Max(state.in_force[AA_LIMIT_CLUSTER] / SAMPLE_DIVISOR, LEAST_SAMPLE);
}
