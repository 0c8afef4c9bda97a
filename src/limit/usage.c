/*
 * usage.c
 *	  What counts against the limits.
 *
 * Lazy VACUUM needs care.  It must not fail for its own memory, which is mostly
 * the dead rows' addresses.  But summarizing a BRIN index evaluates the table
 * owner's expressions, which can take any amount.  So it is exempt while it has
 * no executor state, and what it had taken for the table before its first one
 * is not counted.
 *
 * At a shared limit a process is judged by what it has gathered, so that many
 * small statements cannot take what one large one may not.  A client begins to
 * gather anew with each transaction.  But while such a limit is passed, a
 * client that has grown by over 2 MB since its login goes on gathering across
 * transactions, so that it cannot fill the limit in small steps.  A service
 * gathers from its start.
 */
#include "postgres.h"

#include "server/compat.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "miscadmin.h"
#include "utils/timestamp.h"

#include "account/publish.h"
#include "limit/priority.h"
#include "limit/usage.h"
#include "limit/victims.h"

typedef enum VacuumPhase
{
	NO_VACUUM,
	BEFORE_EXPRESSIONS,
	AFTER_EXPRESSIONS /* the first expression has begun */
} VacuumPhase;

/* Sizes are in bytes. */
static struct
{
	bool logged_in;
	AaStatementClass statement;

	/*
	 * Did the statement begin over backend_limit?  If so, least_while_over is
	 * the least that the backend has held at a statement's start since it went
	 * over.
	 */
	bool is_over;
	int64 least_while_over;

	/* These last for one transaction, which in a vacuum is one table. */
	VacuumPhase vacuum;
	int64 held_before_vacuum;
	int64 vacuum_bytes;

	/* See aa_usage_note_about_to_spill(). */
	TimestampTz told_to_spill_at; /* 0 unless consumers were told to spill */
	int64 held_when_told;

	int64 held_at_login;
	int64 held_when_logged; /* of a service that has passed a limit */
} state = {.statement = AA_STATEMENT_UNPARSED};

pg_attribute_unused() static bool is_parsed(AaStatementClass statement)
{
	return statement != AA_STATEMENT_UNPARSED &&
		   statement != AA_STATEMENT_UNPARSED_AFTER_FAILURE;
}

/* Ends the exemption of a login.  Our slot must have been claimed. */
void
aa_usage_log_in(void)
{
	state.logged_in = MyBackendType == B_BACKEND;
	state.held_at_login = aa_account.held;
	aa_slot_publish_client(state.logged_in);
	aa_in_force_log_in();
}

static bool
is_shared_limit_passed(void)
{
	const int64 *limits = aa_limits_if_enforced();

	return aa_cluster_held() > limits[AA_LIMIT_CLUSTER] ||
		   (unlikely(limits[AA_LIMIT_GROUP] != AA_UNLIMITED) &&
			aa_read(
				&aa_totals(aa_slot_group(aa_slots.mine))->all[AA_SUM_HELD]) >
				limits[AA_LIMIT_GROUP]);
}

/*
 * Sets the sizes from which the process's gathering counts.  Where it has to go
 * on gathering, as inside a transaction, they can only fall.
 */
static inline void
restart_gathering(void)
{
	AaSlot *mine = aa_slots.mine;
	int64 held = aa_account.held;
	int64 files = aa_read(&mine->files);

	if (IsTransactionOrTransactionBlock() || !state.logged_in ||
		(held + files > state.held_at_login + AA_SMALL_STATEMENT &&
		 is_shared_limit_passed()))
	{
		held = Min(held, aa_read(&mine->held_before));
		files = Min(files, aa_read(&mine->files_before));
	}
	pg_atomic_write_u64(&mine->held_before, held);
	pg_atomic_write_u64(&mine->files_before, files);
}

/*
 * Begins a statement that has not been parsed yet.  The caller must call
 * aa_limit_sync_between_statements() afterwards.
 */
pg_attribute_hot void
aa_usage_begin_statement(AaStatementClass unparsed)
{
	Assert(!is_parsed(unparsed));
	restart_gathering();
	state.statement = unparsed;
	state.told_to_spill_at = 0;
	aa_in_force_begin_statement();

	if (likely(aa_account.held <= aa_limits_in_force()[AA_LIMIT_BACKEND]))
		state.is_over = false;
	else if (!state.is_over || aa_account.held < state.least_while_over)
	{
		state.is_over = true;
		state.least_while_over = aa_account.held;
	}
}

/*
 * Notes the class of the statement, once it is parsed.  Call aa_limit_sync()
 * afterwards if aa_usage_is_near_backend_limit().
 */
void
aa_usage_classify(AaStatementClass statement)
{
	Assert(is_parsed(statement));
	state.statement = statement;
	aa_in_force_note_parsed();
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
 * A review calls this to say whether it has told consumers to give back most of
 * what the statement holds.  They do so only at their next tuple, so shared
 * limits spare the statement meanwhile.  That ends after AA_PAUSED_AFTER_MS or
 * 2 MB more of growth, since a consumer may never get another tuple.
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
 * Notes that a service has been logged for holding this much.  A service is not
 * logged again until it has doubled, or if it is autovacuum, until its next
 * table.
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
		   aa_account.ceiling > aa_limits_in_force()[AA_LIMIT_BACKEND];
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

	if (pg_atomic_read_u32(&slot->is_exempt) != 0 || aa_slot_is_dry(slot))
		return AA_PROCESS_EXEMPT;
	if (pg_atomic_read_u32(&leader->is_client) != 0 ||
		(most > 0 && most < AA_UNLIMITED))
		return AA_PROCESS_LIMITED;
	return pg_atomic_read_u32(&slot->is_service) != 0 ? AA_PROCESS_SERVICE :
														AA_PROCESS_EXEMPT;
}

/* Is this time more than AA_PAUSED_AFTER_MS ago? */
bool
aa_is_long_ago(TimestampTz time)
{
	return TimestampDifferenceExceeds(time, GetCurrentTimestamp(),
									  AA_PAUSED_AFTER_MS);
}

/*
 * Fills in the facts that matter only with aset_alt.spill.  An exempt process
 * does not spill, with two exceptions.  A vacuum does, by going through the
 * indexes more often.  And a parallel worker may read work_mem as soon as it
 * has started, so that is bounded while it is still exempt.
 */
static inline void
add_facts_for_spilling(AaUsage *usage)
{
	usage->spills = usage->process != AA_PROCESS_EXEMPT ||
					state.vacuum != NO_VACUUM || IsParallelWorker();
	if (unlikely(state.told_to_spill_at != 0))
		usage->is_about_to_spill =
			aa_account.held <= state.held_when_told + AA_SMALL_STATEMENT &&
			!aa_is_long_ago(state.told_to_spill_at);
	usage->participants =
		(int) pg_atomic_read_u32(&aa_slots.leader->participants);
	usage->promised = aa_slots.given[AA_SUM_PROMISED];
}

static inline int64
of_others(AaTotals *totals, AaSum sum)
{
	return aa_read(&totals->all[sum]) - aa_slots.given[sum];
}

/* Fills in what the other statements under a shared limit hold and want. */
static inline void
add_other_statements(AaUsage *usage, AaLimit which, AaTotals *totals,
					 int64 statements)
{
	AaCrowd *crowd = &usage->crowd[AA_SHARED(which)];
	AaSlot *leader = aa_slots.leader;

	if (pg_atomic_read_u32(&leader->is_client) != 0)
		statements -=
			aa_slot_statement_bytes(leader) - aa_read(&leader->vacuum_bytes);
	crowd->others_growth = Max(statements, 0);
	crowd->others_wanted =
		of_others(totals, AA_SUM_AWAITED) + of_others(totals, AA_SUM_PROMISED);
	if (which == AA_LIMIT_GROUP)
		crowd->others_wanted += of_others(totals, AA_SUM_AWAITED_IN_GROUP);
	if (unlikely(aa_read(&totals->all[AA_SUM_RANKED]) > 0))
		aa_priority_add_facts(usage, which);
}

/* The process that a usage is about. */
typedef struct Subject
{
	AaSlot *slot;
	AaSlot *leader;
	int64 unpublished; /* bytes that it has beyond what its slot says */
	bool is_pretended; /* judge as if no process were in a dry run? */
} Subject;

/* Fills in what counts at one shared limit. */
static pg_attribute_always_inline void
add_crowd(const Subject *subject, AaUsage *usage, AaLimit which)
{
	AaSlot *slot = subject->slot;
	AaTotals *totals = aa_totals(aa_group_under(usage, which));
	AaCrowd *crowd = &usage->crowd[AA_SHARED(which)];
	int64 dry = subject->is_pretended ? aa_read(&totals->all[AA_SUM_DRY]) : 0;
	AaHoldings holdings = {
		.limit = usage->limit[which],
		.full_at = which == AA_LIMIT_CLUSTER ? aa_read(&aa_cluster()->full_at) :
											   AA_UNLIMITED,
		.total =
			aa_read(&totals->all[AA_SUM_HELD]) + aa_read(&slot->held_ahead),
		.statements = aa_read(&totals->all[AA_SUM_GROWTH]) + dry,
		.spared = aa_read(&totals->all[AA_SUM_SPARED]) - dry,
		.own = aa_read(&subject->leader->held) + aa_read(&slot->unseen)};
	bool is_squeezed;

	if (likely(usage->process == AA_PROCESS_LIMITED))
		holdings.own -= aa_read(&subject->leader->growth);
	*crowd = (AaCrowd){
		.excused = aa_excused(&holdings, &is_squeezed),
		.small = aa_small_statement(
			holdings.limit, (int) aa_read(&totals->all[AA_SUM_CLIENTS])),
		.others_kept =
			Max(aa_read(&totals->all[AA_SUM_KEPT]) - aa_read(&slot->kept), 0)};
	usage->held[which] = holdings.total + subject->unpublished -
						 crowd->excused + crowd->others_kept;
	if (usage->spills)
		add_other_statements(usage, which, totals, holdings.statements);

	if (which == AA_LIMIT_CLUSTER && usage->process != AA_PROCESS_EXEMPT &&
		pg_atomic_read_u32(&slot->is_exempt) == 0)
	{
		usage->is_squeezed = is_squeezed;
		usage->until_full =
			holdings.full_at - holdings.total - subject->unpublished;
		usage->least_culprit = aa_read(&aa_cluster()->least_culprit);
	}
}

/*
 * Fills in the facts for the shared limits that are on.  The caller must have
 * set the limits, the process's class and its group in "usage".
 */
static pg_attribute_always_inline void
add_facts_for_shared(const Subject *subject, AaUsage *usage)
{
	usage->priority = aa_slot_priority(subject->slot);
	usage->gathered = aa_slot_gathered(subject->leader) + subject->unpublished;
	if (unlikely(subject->slot != subject->leader))
		usage->gathered += aa_read(&subject->slot->unseen);
	if (usage->limit[AA_LIMIT_CLUSTER] != AA_UNLIMITED)
		add_crowd(subject, usage, AA_LIMIT_CLUSTER);
	if (unlikely(usage->limit[AA_LIMIT_GROUP] != AA_UNLIMITED))
		add_crowd(subject, usage, AA_LIMIT_GROUP);
}

/*
 * Tells how any process stands at the shared limits, from its slot alone.  Any
 * thread of any process may call this.
 */
void
aa_usage_of_slot(AaSlot *slot, AaUsage *usage)
{
	*usage = (AaUsage){.process = aa_slot_class(slot),
					   .limit = AA_NO_LIMITS,
					   .group = aa_slot_group(slot),
					   .until_full = AA_UNLIMITED};
	if (aa_cluster() == NULL)
		return;
	usage->limit[AA_LIMIT_CLUSTER] = aa_cluster_limit(aa_cluster());
	if (usage->group != AA_NO_GROUP)
		usage->limit[AA_LIMIT_GROUP] = aa_group_limit(usage->group);
	add_facts_for_shared(
		&(Subject){.slot = slot, .leader = aa_slot_leader(slot)}, usage);
}

static pg_attribute_always_inline void
gather_usage(AaUsage *usage, bool is_pretended)
{
	AaSlot *leader = aa_slots.leader;

	memset(usage, 0, offsetof(AaUsage, crowd));
	usage->process = class_of_process();
	usage->statement = state.statement;
	usage->has_query_text = debug_query_string != NULL;
	usage->until_full = AA_UNLIMITED;
	aa_follow_shared_limits();
	memcpy(usage->limit,
		   is_pretended ? aa_limits_if_enforced() : aa_limits_in_force(),
		   sizeof(usage->limit));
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

	if (aa_has_shared_limit(usage->limit))
	{
		usage->group = aa_slot_group(aa_slots.mine);
		add_facts_for_shared(
			&(Subject){.slot = aa_slots.mine,
					   .leader = leader,
					   .unpublished =
						   aa_account.held - aa_read(&aa_slots.mine->held),
					   .is_pretended = is_pretended},
			usage);
		if (unlikely(aa_read(&leader->end_request) != 0))
			aa_read_end_request(usage);
	}

	if (unlikely(IsParallelWorker()))
	{
		int64 leaders_limit = aa_read(&leader->statement_limit);

		usage->statement = AA_STATEMENT_ORDINARY;
		if (leaders_limit > 0 && (is_pretended || !aa_slots.is_dry))
			usage->limit[AA_LIMIT_STATEMENT] =
				Min(usage->limit[AA_LIMIT_STATEMENT], leaders_limit);
	}
}

/*
 * Fills in how this process stands at its limits.  What other processes hold
 * can be out of date by the width of their windows.
 */
pg_attribute_hot void
aa_usage(AaUsage *usage)
{
	gather_usage(usage, false);
}

/* Like aa_usage(), but as if no process were in a dry run. */
void
aa_usage_if_enforced(AaUsage *usage)
{
	gather_usage(usage, true);
}
