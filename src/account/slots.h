/*
 * slots.h
 *	  Each process's counts in shared memory, and the cluster's totals.
 *
 * There are no locks.  A slot's fields are written by its owner alone, except
 * where noted, and read by anyone, one field at a time.  So a reader may see a
 * mix of older and newer values, in any order unless a barrier is there.
 * Nothing here allocates or throws, once shared memory is set up.  All sizes
 * are in bytes.
 */
#ifndef AA_SLOTS_H
#define AA_SLOTS_H

#include "account/groups.h"
#include "server/interrupt.h"

/* Whether the limits are enforced for a process; see aset_alt.enforce. */
typedef enum AaEnforcing
{
	AA_ENFORCE_AS_SERVER, /* as the postmaster's configuration says just now */
	AA_ENFORCE_ON,
	AA_ENFORCE_OFF
} AaEnforcing;

/* Tells at which shared limit a process is waiting, if any. */
typedef enum AaWait
{
	AA_NOT_WAITING,
	AA_WAITING_IN_CLUSTER,
	AA_WAITING_IN_GROUP
} AaWait;

typedef struct AaSlot
{
	pg_atomic_uint32 pid;		 /* 0 while the slot is vacant */
	pg_atomic_uint32 is_client;	 /* a client backend that has logged in? */
	pg_atomic_uint32 is_service; /* see AA_PROCESS_SERVICE */
	pg_atomic_uint32 is_exempt;	 /* is it doing VACUUM's own work just now? */
	AaInterruptTarget interrupt;

	/*
	 * These are in force for the process's statement.  A parallel worker has
	 * the values of its leader.
	 */
	pg_atomic_uint32 group;
	pg_atomic_uint32 priority;	/* an AaPriority */
	pg_atomic_uint32 enforcing; /* an AaEnforcing */

	/*
	 * This rises with each statement and with each new owner, so that a request
	 * meant for one statement never applies to a later one.
	 */
	pg_atomic_uint32 statement_number;

	pg_atomic_uint64 held;
	pg_atomic_uint64 peak;
	pg_atomic_uint64 pooled;
	pg_atomic_uint64 kept;	 /* part of "pooled" that shared limits count */
	pg_atomic_uint64 pinned; /* "pooled" just after it was last emptied */
	pg_atomic_uint64 growth; /* of the statement, in this process */
	pg_atomic_uint64 statement_limit; /* in force; parallel workers obey it */

	/* The parts of "held" and "pooled" that the totals do not have yet. */
	pg_atomic_uint64 held_ahead;
	pg_atomic_uint64 pooled_ahead;

	/* This is the growth that no limit refuses; see publish_growth(). */
	pg_atomic_uint64 spared;

	/*
	 * These are the values of "held" and "files" from which aa_slot_gathered()
	 * counts.  limit/usage.c says when they are taken anew.
	 */
	pg_atomic_uint64 held_before;
	pg_atomic_uint64 files_before;

	/*
	 * Temporary files on tmpfs, those of parallel workers included.  The
	 * monitor writes this, and the owner clears it when a transaction aborts.
	 */
	pg_atomic_uint64 files;

	/*
	 * These tell of memory that is no longer counted, but may not be back with
	 * the kernel yet.  last_fall is the last change of "held", if that was a
	 * fall.  leaver_bytes is what the process with the PID "leaver" had when it
	 * left the slot.  Any process may clear leaver_bytes once that PID is gone.
	 */
	pg_atomic_uint64 last_fall;
	pg_atomic_uint64 leaver_bytes;
	pg_atomic_uint32 leaver;

	/* These are for memory outside contexts; see outside/count.c. */
	pg_atomic_uint64 outside;	/* the part of "held" that is in no context */
	pg_atomic_uint64 inherited; /* from the postmaster, in no context */
	pg_atomic_uint64 shared;	/* in the segments that this process has made */
	pg_atomic_uint64
		library_mapped;			  /* the size of libraries' shared mappings */
	pg_atomic_uint64 other_shmem; /* resident shared memory other than those */
	pg_atomic_uint32 memfds_end; /* above each descriptor from memfd_create() */

	/* The owner's other threads and the monitor also write these three. */
	pg_atomic_uint64 library_shmem;	  /* see aa_library_shmem() */
	pg_atomic_uint64 unseen;		  /* in use, but not in "held" yet */
	pg_atomic_uint64 unseen_in_group; /* see aa_slot_publish_unseen() */

	/*
	 * Both the owner and the monitor write the last three of these; see
	 * monitor/watch.c.
	 */
	pg_atomic_uint64 most;		   /* aa_account.most; 0 without count_all */
	pg_atomic_uint32 has_reserved; /* can it fill reserved memory unasked? */
	pg_atomic_uint32 is_watched;
	pg_atomic_uint32 doomed_pid; /* the owner's PID, if its session must end */

	/* These tell others what the session could shed; see relief/shed.c. */
	pg_atomic_uint32 is_idle; /* true until its next statement is recognized */
	pg_atomic_uint64 sheddable; /* estimate, as of the last statement's end */

	/*
	 * These are requests to end, to shed or to release the pool, and the
	 * answers to them.  Any process may write them; see limit/victims.c and
	 * limit/cluster.c.
	 */
	pg_atomic_uint64 end_request;
	pg_atomic_uint64 refused;
	pg_atomic_uint64 survived_at; /* a TimestampTz */
	pg_atomic_uint64 shed_request;
	pg_atomic_uint32 release_request;

	/* For the running parallel query; see limit/dev_shm.c. */
	pg_atomic_uint64 shm_claim;
	pg_atomic_uint64 shm_allowance;
	pg_atomic_uint64 least_shared; /* see AaNeeds */

	/* Processes that share the statement's room; 0 counts as 1. */
	pg_atomic_uint32 participants;

	/* For the queue; see limit/queue.c. */
	pg_atomic_uint32 leader_number; /* of the leader's slot, or of this one */
	pg_atomic_uint32 waiting;		/* an AaWait */
	pg_atomic_uint64 promised; /* bytes yet to be taken; see aa_promise() */
	pg_atomic_uint64 wanted;   /* by a request that is not counted yet */

	/* Any process of the query writes these in the leader's slot. */
	pg_atomic_uint64 ticket;
	pg_atomic_uint32 needs_check;
	pg_atomic_uint64
		grew_at; /* a TimestampTz; 0 while the statement is small */
	pg_atomic_uint64 first_grew_at; /* the first value of "grew_at" */

	/* Parallel workers add to these in their leader's slot. */
	pg_atomic_uint64 worker_growth;
	pg_atomic_uint64 query_peak;   /* of held + worker_growth */
	pg_atomic_uint64 vacuum_bytes; /* the part of the growth that is exempt */
	pg_atomic_uint64 refusals;
	pg_atomic_uint64 wait_us;

	/*
	 * These are for a dry run; see relief/dry_run.c.  Any process may write
	 * would_refuse and passed_limit.
	 */
	pg_atomic_uint64 needed;
	pg_atomic_uint64 dispensable;
	pg_atomic_uint64 would_refuse;
	pg_atomic_uint64 passed_limit;

	/* For the texts of errors; see limit/holders.c and outside/askers.c. */
	pg_atomic_uint32 viewer;
	pg_atomic_uint32 viewer_sees_all;
	pg_atomic_uint64 library_bytes;
	char library[NAMEDATALEN];
	char kind[NAMEDATALEN];
} AaSlot;

/* With this value, cluster_limit is worked out from the container's size. */
#define AA_AUTOMATIC (-1)
#define AA_NO_MONITOR PG_UINT32_MAX

/* The shared state that belongs to no single process. */
typedef struct AaCluster
{
	AaTotals totals;
	pg_atomic_uint32 waiters;

	/*
	 * The postmaster's values of cluster_limit, of enforce and of the hash of
	 * cgroup_path, which only it writes.  The limit may be AA_AUTOMATIC.
	 */
	pg_atomic_uint32 enforces;
	pg_atomic_uint64 limit;
	pg_atomic_uint64 path_hash;

	/* From the last look of any process; see limit/automatic.c. */
	pg_atomic_uint64 automatic_limit; /* what AA_AUTOMATIC stands for */
	pg_atomic_uint64 foreign_bytes;	  /* held by other programs and tmpfs */
	pg_atomic_uint64 full_at;
	pg_atomic_uint64 least_culprit;
	pg_atomic_uint64 stale_at; /* a TimestampTz */
	pg_atomic_uint64 shared_touched;
	pg_atomic_uint64 shmem_when_sampled;
	pg_atomic_uint64 logged_hash;

	/* The number of the monitor's slot, or AA_NO_MONITOR if none has run. */
	pg_atomic_uint32 monitor;
	pg_atomic_uint32 watches_commit; /* has it found overcommit to be strict? */
	pg_atomic_uint32 files_written;	 /* to tmpfs, since it last counted them */

	pg_atomic_uint64 shm_claims; /* counts them */

	/* For the queue; see limit/queue.c. */
	pg_atomic_uint64 last_ticket;
} AaCluster;

/* This process's private view of the slots.  aa_slots is the only instance. */
typedef struct AaSlots
{
	/* This points to private_slot while the process has no shared slot. */
	AaSlot *mine;

	/* This is the leader's slot in a parallel worker, and otherwise "mine". */
	AaSlot *leader;

	/* Is aa_slots_claim() done, so that "mine" and "leader" are settled? */
	bool are_final;

	/* This process's own parts of the totals. */
	int64 given[AA_NSUMS];

	/* Does this process have a group, or a priority other than normal? */
	bool is_set_apart;

	/* Is this process in a dry run?  limit/in_force.c maintains this. */
	bool is_dry;

	/* The rest belongs to slots.c and publish.c. */
	struct AaSharedSlots *shared;
	AaSlot private_slot;
	int64 cluster_limit;
	bool server_enforces;
	int64 held_at_claim;
	int64 growth_given_to_leader;
	int64 vacuum_bytes_given_to_leader;
} AaSlots;

extern AA_HIDDEN AaSlots aa_slots;

static inline bool
aa_has_shared_slot(void)
{
	return aa_slots.mine != &aa_slots.private_slot;
}

static inline int
aa_slot_group(AaSlot *slot)
{
	return (int) pg_atomic_read_u32(&slot->group);
}

/*
 * Does the slot have an owner in this group?  AA_NO_GROUP matches any owner,
 * since all are under the cluster's limit.
 */
static inline bool
aa_slot_is_in(AaSlot *slot, int group)
{
	return pg_atomic_read_u32(&slot->pid) != 0 &&
		   (group == AA_NO_GROUP || aa_slot_group(slot) == group);
}

static inline AaPriority
aa_slot_priority(AaSlot *slot)
{
	return (AaPriority) (int32) pg_atomic_read_u32(&slot->priority);
}

static inline bool
aa_slot_is_waiting(AaSlot *slot)
{
	return pg_atomic_read_u32(&slot->waiting) != AA_NOT_WAITING;
}

/* The growth of a slot's statement, its parallel workers included. */
static inline int64
aa_slot_statement_bytes(AaSlot *slot)
{
	return aa_read(&slot->growth) + aa_read(&slot->worker_growth);
}

/*
 * Returns what a slot's process has gathered, which is its size at a shared
 * limit.  That is the growth of its statement, or its growth since held_before
 * was taken if that is more.  Its new files on tmpfs, its memory that is not
 * counted yet and its workers' growth are added.  VACUUM's own memory is not.
 */
static inline int64
aa_slot_gathered(AaSlot *slot)
{
	int64 growth = aa_read(&slot->growth);
	int64 added = aa_read(&slot->held) - aa_read(&slot->held_before);
	int64 files = aa_read(&slot->files) - aa_read(&slot->files_before);

	return Max(growth, added) + Max(files, 0) + aa_read(&slot->unseen) +
		   aa_read(&slot->worker_growth) - aa_read(&slot->vacuum_bytes);
}

/*
 * Returns cluster_limit in bytes, with AA_AUTOMATIC resolved, or AA_UNLIMITED.
 * Any thread may call this.
 */
static inline int64
aa_cluster_limit(AaCluster *cluster)
{
	int64 limit = aa_read(&cluster->limit);

	if (limit != AA_AUTOMATIC)
		return limit;
	pg_read_barrier(); /* pairs with aa_cluster_publish_limit() */
	return aa_read(&cluster->automatic_limit);
}

extern void aa_slots_init(void);
extern int aa_slots_needed(void);
extern void aa_slots_request(void);
extern void aa_slots_attach(void);
extern void aa_slot_reset(AaSlot *slot, uint32 statement_number);

extern int64 aa_query_shared_bytes(void);
extern int64 aa_slot_rest_of_query(void);
extern int64 aa_slot_take_query_peak(void);

extern int aa_slot_count(void);
extern AaSlot *aa_slot(int number);
extern AaSlot *aa_find_slot(int pid);
extern AaSlot *aa_slot_leader(AaSlot *slot);
extern bool aa_slot_is_dry(AaSlot *slot);
extern void aa_slot_interrupt(AaSlot *slot, bool resend);
extern void aa_wake_monitor(void);
extern bool aa_has_monitor(void);
extern AaCluster *aa_cluster(void);
extern AaTotals *aa_totals(int group);
extern void aa_exact_totals(int group, int64 *held, int64 *pooled);
extern void aa_count_event(AaCounter counter, int64 amount);
extern AaCluster *aa_cluster_in_postmaster(void);
extern void aa_cluster_publish_limit(int64 bytes);
extern void aa_cluster_publish_enforce(bool on);
extern int64 aa_cluster_held(void);

#endif /* AA_SLOTS_H */
