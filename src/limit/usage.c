/*
 * usage.c
 *	  The limits in force, and what counts against them.
 *
 * While a statement runs, its limits can be lowered but not raised, or else a
 * function's SET clause could lift them.
 *
 * Lazy VACUUM needs care.  It must not fail for its own memory, which is mostly
 * the dead rows' addresses.  But summarizing a BRIN index evaluates the table
 * owner's expressions, which can take any amount.  So it is exempt while it has
 * no executor state, and what it had taken for the table before its first one
 * is not counted.
 *
 * At cluster_limit a process is judged by what it has gathered, so that many
 * small statements cannot take what one large one may not.  A client begins to
 * gather anew with each transaction.  But while the cluster is over its limit
 * it goes on across them, unless it has hardly grown since its login.  A
 * service gathers from its start.
 */
#include "postgres.h"

#include "server/compat.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "miscadmin.h"
#include "utils/timestamp.h"

#include "limit/cluster.h"
#include "limit/usage.h"
#include "server/temp_buffers.h"

/* Setting up temporary buffers may take this fraction of the tightest limit. */
#define TEMP_BUFFERS_DIVISOR 8

/* With aset_alt.spill, their pages may take this one. */
#define TEMP_PAGES_DIVISOR 4

/*
 * The sample of each autovacuum worker may take this part of cluster_limit. But
 * poor statistics would outlast a moment in which that limit is very low.
 */
#define SAMPLE_DIVISOR 4
#define LEAST_SAMPLE (8 * AA_MB)

typedef enum VacuumPhase
{
	NO_VACUUM,
	BEFORE_EXPRESSIONS,
	AFTER_EXPRESSIONS /* began */
} VacuumPhase;

int aa_limit_kb[AA_NLIMITS];
bool aa_spill;

/* Sizes are in bytes. */
static struct
{
	int64 in_force[AA_NLIMITS];
	int64 when_parsed[AA_NLIMITS]; /* what the statement cannot exceed */
	bool set_by_statement;		   /* so in_force may not be the settings */

	bool logged_in;
	AaStatementClass statement;

	/* Did the statement begin over backend_limit?  If so, the least since. */
	bool is_over;
	int64 least_while_over;

	/* These last for one transaction, which in a vacuum is one table. */
	VacuumPhase vacuum;
	int64 held_before_vacuum;
	int64 vacuum_bytes;

	/* See aa_usage_note_about_to_spill(). */
	TimestampTz told_to_spill_at; /* 0 if it was not */
	int64 held_when_told;

	int64 held_at_login;
	int64 held_when_logged; /* of a service that has passed a limit */
} state = {.in_force = {AA_UNLIMITED, AA_UNLIMITED, AA_UNLIMITED},
		   .statement = AA_STATEMENT_UNPARSED};

static inline bool
is_parsed(AaStatementClass statement)
{
	return statement != AA_STATEMENT_UNPARSED &&
		   statement != AA_STATEMENT_UNPARSED_AFTER_FAILURE;
}

static void
publish_statement_limit(void)
{
	pg_atomic_write_u64(&aa_slots.mine->statement_limit,
						state.in_force[AA_LIMIT_STATEMENT]);
}

static void
bound_temp_buffers(void)
{
	int64 tightest = aa_tightest(state.in_force);

	aa_temp_buffers_bound(tightest / TEMP_BUFFERS_DIVISOR,
						  aa_spill ? tightest / TEMP_PAGES_DIVISOR :
									 AA_UNLIMITED);
}

/* The caller must call aa_limit_sync() afterwards. */
void
aa_usage_set_limit(AaLimit limit, int kb)
{
	int64 bytes = kb > 0 ? kb * AA_KB : AA_UNLIMITED;

	if (is_parsed(state.statement) && limit != AA_LIMIT_CLUSTER)
		state.set_by_statement = true;
	else
		state.when_parsed[limit] = bytes;
	state.in_force[limit] = Min(bytes, state.when_parsed[limit]);
	publish_statement_limit();
	if (limit == AA_LIMIT_CLUSTER)
		aa_cluster_publish_limit(kb == AA_AUTOMATIC ? AA_AUTOMATIC : bytes);
	bound_temp_buffers();
}

/* The postmaster's value counts, and with -1 that can change at any time. */
static inline void
follow_cluster_limit(void)
{
	AaCluster *cluster = aa_cluster();
	int64 limit = cluster != NULL ? aa_cluster_limit(cluster) : AA_UNLIMITED;

	if (unlikely(limit != state.in_force[AA_LIMIT_CLUSTER]))
	{
		state.in_force[AA_LIMIT_CLUSTER] = limit;
		bound_temp_buffers();
	}
}

/* The caller must call aa_limit_sync() afterwards. */
void
aa_usage_set_spill(bool on)
{
	aa_spill = on;
	bound_temp_buffers();
}

/* Ends the exemption of a login.  Our slot must have been claimed. */
void
aa_usage_log_in(void)
{
	state.logged_in = MyBackendType == B_BACKEND;
	state.held_at_login = aa_account.held;
	aa_slot_publish_client(state.logged_in);
	publish_statement_limit();
}

static inline void
restart_gathering(void)
{
	AaSlot *mine = aa_slots.mine;
	int64 held = aa_account.held;
	int64 files = aa_read(&mine->files);

	if (IsTransactionOrTransactionBlock() || !state.logged_in ||
		(held + files > state.held_at_login + AA_SMALL_STATEMENT &&
		 aa_cluster_held() > state.in_force[AA_LIMIT_CLUSTER]))
	{
		held = Min(held, aa_read(&mine->held_before));
		files = Min(files, aa_read(&mine->files_before));
	}
	pg_atomic_write_u64(&mine->held_before, held);
	pg_atomic_write_u64(&mine->files_before, files);
}

/* The caller must call aa_limit_sync() afterwards. */
pg_attribute_hot void
aa_usage_begin_statement(AaStatementClass unparsed)
{
	Assert(!is_parsed(unparsed));
	restart_gathering();
	state.statement = unparsed;
	state.told_to_spill_at = 0;
	if (unlikely(state.set_by_statement))
	{
		state.set_by_statement = false;
		aa_usage_set_limit(AA_LIMIT_STATEMENT, aa_limit_kb[AA_LIMIT_STATEMENT]);
		aa_usage_set_limit(AA_LIMIT_BACKEND, aa_limit_kb[AA_LIMIT_BACKEND]);
	}

	if (likely(aa_account.held <= state.in_force[AA_LIMIT_BACKEND]))
		state.is_over = false;
	else if (!state.is_over || aa_account.held < state.least_while_over)
	{
		state.is_over = true;
		state.least_while_over = aa_account.held;
	}
}

/* Call aa_limit_sync() afterwards if aa_usage_is_near_backend_limit(). */
void
aa_usage_classify(AaStatementClass statement)
{
	Assert(is_parsed(statement));
	state.statement = statement;
}

void
aa_usage_end_transaction(bool is_abort)
{
	if (unlikely(MyBackendType == B_AUTOVAC_WORKER))
		state.held_when_logged = 0;

	/* Its temporary files are going.  The monitor finds any that stay. */
	if (unlikely(is_abort))
		pg_atomic_write_u64(&aa_slots.mine->files, 0);

	if (unlikely(state.vacuum != NO_VACUUM))
	{
		state.vacuum = NO_VACUUM;
		state.vacuum_bytes = 0;
		aa_slot_publish_vacuum_bytes(0);
		pg_atomic_write_u32(&aa_slots.mine->is_exempt, false);
	}
}

/*
 * A review tells whether it has told consumers to give back most of what the
 * statement holds.  They do so at their next tuple, and cluster_limit gives
 * them the time for that.  It does not go on believing in one that gets no
 * tuple.
 */
void
aa_usage_note_about_to_spill(bool is_about_to)
{
	if (!is_about_to)
		state.told_to_spill_at = 0;
	else if (state.told_to_spill_at == 0)
	{
		state.told_to_spill_at = GetCurrentTimestamp();
		state.held_when_told = aa_account.held;
	}
}

/*
 * A service is not logged again until it has doubled, or if it is autovacuum,
 * until its next table.
 */
void
aa_usage_note_logged(int64 held)
{
	state.held_when_logged = held;
}

/* Could the statement's class matter before the count leaves its window? */
bool
aa_usage_is_near_backend_limit(void)
{
	return aa_account.must_ask ||
		   aa_account.ceiling > state.in_force[AA_LIMIT_BACKEND];
}

/* Was the backend over its limit when this statement began? */
bool
aa_usage_is_over_backend_limit(void)
{
	return state.is_over;
}

/* Follows a lazy VACUUM's progress.  Returns whether it is exempt just now. */
static pg_noinline bool
observe_vacuum(void)
{
	bool is_exempt = !aa_transaction_has_executor();

	if (state.vacuum == NO_VACUUM)
	{
		state.vacuum = BEFORE_EXPRESSIONS;
		state.held_before_vacuum = aa_account.held;
	}
	if (!is_exempt)
		state.vacuum = AFTER_EXPRESSIONS;

	/* Later it can only shrink, when the dead rows' addresses are freed. */
	if (state.vacuum == BEFORE_EXPRESSIONS ||
		state.vacuum_bytes > aa_account.held - state.held_before_vacuum)
		state.vacuum_bytes = Max(aa_account.held - state.held_before_vacuum, 0);

	aa_slot_publish_vacuum_bytes(state.vacuum_bytes);
	pg_atomic_write_u32(&aa_slots.mine->is_exempt, is_exempt);
	return is_exempt;
}

static bool
is_service(void)
{
	if (MyBackendType == B_BG_WORKER)
		return !InitializingParallelWorker;
	return (MyBackendType == B_WAL_SENDER ||
			MyBackendType == B_AUTOVAC_WORKER) &&
		   IsNormalProcessingMode();
}

static pg_noinline AaProcessClass
class_of_other_process(void)
{
	/* Without preloading, a worker does not know who its leader is. */
	if (IsParallelWorker() && !InitializingParallelWorker &&
		(aa_slots.leader == aa_slots.mine ||
		 pg_atomic_read_u32(&aa_slots.leader->is_client) != 0))
		return AA_PROCESS_LIMITED;
	if (!aa_slots.are_final || !is_service())
		return AA_PROCESS_EXEMPT;

	pg_atomic_write_u32(&aa_slots.mine->is_service, true);
	if (aa_is_lazy_vacuum())
		(void) observe_vacuum();
	return AA_PROCESS_SERVICE;
}

static inline AaProcessClass
class_of_process(void)
{
	AaProcessClass process =
		likely(state.logged_in) ? AA_PROCESS_LIMITED : class_of_other_process();

	if (process == AA_PROCESS_LIMITED && unlikely(aa_is_lazy_vacuum()) &&
		observe_vacuum())
		return AA_PROCESS_EXEMPT;
	return process;
}

/*
 * Returns the class of any process, as far as its slot tells.  Only a limited
 * one has limits of its own, which matters where nothing is preloaded.
 */
AaProcessClass
aa_slot_class(AaSlot *slot)
{
	AaSlot *leader =
		slot == aa_slots.mine ? aa_slots.leader : aa_slot_leader(slot);
	int64 most = aa_read(&slot->most);

	if (pg_atomic_read_u32(&slot->is_exempt) != 0)
		return AA_PROCESS_EXEMPT;
	if (pg_atomic_read_u32(&leader->is_client) != 0 ||
		(most > 0 && most < AA_UNLIMITED))
		return AA_PROCESS_LIMITED;
	return pg_atomic_read_u32(&slot->is_service) != 0 ? AA_PROCESS_SERVICE :
														AA_PROCESS_EXEMPT;
}

/* Returns one for each AaLimit, in bytes. */
const int64 *
aa_limits_in_force(void)
{
	return state.in_force;
}

/* The most that autovacuum's ANALYZE may take for its sample, or 0. */
int64
aa_most_sample_bytes(void)
{
	follow_cluster_limit();
	if (state.in_force[AA_LIMIT_CLUSTER] == AA_UNLIMITED)
		return 0;
	return Max(state.in_force[AA_LIMIT_CLUSTER] / SAMPLE_DIVISOR, LEAST_SAMPLE);
}

/* Would a statement that has done nothing since then count as paused? */
bool
aa_is_long_ago(TimestampTz time)
{
	return TimestampDifferenceExceeds(time, GetCurrentTimestamp(),
									  AA_PAUSED_AFTER_MS);
}

/*
 * Vacuum spills too, by going through the indexes more often.  A parallel
 * worker may read work_mem as soon as it has started, so it is bounded before.
 */
static inline void
add_facts_for_spilling(AaUsage *usage)
{
	AaCluster *cluster = aa_cluster();

	usage->spills = usage->process != AA_PROCESS_EXEMPT ||
					state.vacuum != NO_VACUUM || IsParallelWorker();
	if (unlikely(state.told_to_spill_at != 0))
		usage->is_about_to_spill =
			aa_account.held <= state.held_when_told + AA_SMALL_STATEMENT &&
			!aa_is_long_ago(state.told_to_spill_at);
	usage->participants =
		(int) pg_atomic_read_u32(&aa_slots.leader->participants);
	if (cluster != NULL)
	{
		int64 own = pg_atomic_read_u32(&aa_slots.leader->is_client) != 0 ?
						aa_slot_statement_bytes(aa_slots.leader) -
							aa_read(&aa_slots.leader->vacuum_bytes) :
						0;

		usage->others_growth = Max(aa_read(&cluster->growth) - own, 0);
		usage->promised = aa_read(&aa_slots.mine->promised);
		usage->others_wanted = aa_read(&cluster->awaited) -
							   aa_slots.awaited_given_to_cluster +
							   aa_read(&cluster->promised) - usage->promised;
	}
}

/*
 * Fills in what counts at cluster_limit, for a process that has "unpublished"
 * bytes more than its slot says.  Its class and the limit must be there.
 */
static inline void
add_facts_for_cluster(AaSlot *slot, AaSlot *leader, int64 unpublished,
					  AaUsage *usage)
{
	AaCluster *cluster = aa_cluster();
	AaHoldings holdings = {.limit = usage->limit[AA_LIMIT_CLUSTER],
						   .full_at = aa_read(&cluster->full_at),
						   .total = aa_read(&cluster->held),
						   .statements = aa_read(&cluster->growth),
						   .spared = aa_read(&cluster->spared),
						   .own =
							   aa_read(&leader->held) + aa_read(&slot->unseen)};

	if (likely(usage->process == AA_PROCESS_LIMITED))
		holdings.own -= aa_read(&leader->growth);
	if (usage->process != AA_PROCESS_EXEMPT &&
		pg_atomic_read_u32(&slot->is_exempt) == 0)
	{
		usage->until_full = holdings.full_at - holdings.total - unpublished;
		usage->least_culprit = aa_read(&cluster->least_culprit);
	}
	usage->gathered = aa_slot_gathered(leader) + unpublished;
	if (unlikely(slot != leader))
		usage->gathered += aa_read(&slot->unseen);
	usage->excused = aa_excused(&holdings, &usage->is_squeezed);
	usage->small = aa_small_statement(
		holdings.limit, (int) pg_atomic_read_u32(&cluster->clients));
	usage->others_kept = Max(aa_read(&cluster->kept) - aa_read(&slot->kept), 0);
	usage->held[AA_LIMIT_CLUSTER] =
		holdings.total + unpublished - usage->excused + usage->others_kept;
}

/*
 * Tells how any process stands at cluster_limit, from its slot alone.  Any
 * thread of any process may call this.
 */
void
aa_usage_of_slot(AaSlot *slot, AaUsage *usage)
{
	AaCluster *cluster = aa_cluster();

	*usage = (AaUsage){.process = aa_slot_class(slot),
					   .limit = {AA_UNLIMITED, AA_UNLIMITED, AA_UNLIMITED},
					   .until_full = AA_UNLIMITED};
	if (cluster != NULL)
		usage->limit[AA_LIMIT_CLUSTER] = aa_cluster_limit(cluster);
	if (usage->limit[AA_LIMIT_CLUSTER] != AA_UNLIMITED)
		add_facts_for_cluster(slot, aa_slot_leader(slot), 0, usage);
}

/* Other processes' shares can be out of date by one step of their windows. */
pg_attribute_hot void
aa_usage(AaUsage *usage)
{
	AaSlot *leader = aa_slots.leader;

	*usage = (AaUsage){.process = class_of_process(),
					   .statement = state.statement,
					   .has_query_text = debug_query_string != NULL,
					   .until_full = AA_UNLIMITED};
	follow_cluster_limit();
	memcpy(usage->limit, state.in_force, sizeof(usage->limit));
	usage->held[AA_LIMIT_STATEMENT] =
		aa_account_statement_bytes() - aa_read(&leader->vacuum_bytes);
	usage->held[AA_LIMIT_BACKEND] = aa_account.held - state.vacuum_bytes;
	usage->backend_at_start = aa_account.base;
	if (unlikely(usage->process == AA_PROCESS_SERVICE))
	{
		/* The log is to tell of a vacuum's own memory too. */
		usage->held[AA_LIMIT_STATEMENT] = aa_account_statement_bytes();
		usage->held[AA_LIMIT_BACKEND] = aa_account.held;
		usage->was_logged = aa_account.held < 2 * state.held_when_logged;
	}
	if (unlikely(state.is_over))
		usage->added_while_over = aa_account.held - state.least_while_over;
	if (aa_spill)
		add_facts_for_spilling(usage);

	if (usage->limit[AA_LIMIT_CLUSTER] != AA_UNLIMITED)
	{
		add_facts_for_cluster(aa_slots.mine, leader,
							  aa_account.held - aa_read(&aa_slots.mine->held),
							  usage);
		usage->statement_number = pg_atomic_read_u32(&leader->statement_number);
		aa_read_end_request(&usage->chosen_number, &usage->chosen_size);
	}

	if (unlikely(IsParallelWorker()))
	{
		int64 leaders_limit = aa_read(&leader->statement_limit);

		usage->statement = AA_STATEMENT_ORDINARY;
		if (leaders_limit > 0)
			usage->limit[AA_LIMIT_STATEMENT] =
				Min(usage->limit[AA_LIMIT_STATEMENT], leaders_limit);
	}
}
