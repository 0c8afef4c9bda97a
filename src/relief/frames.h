/*
 * frames.h
 *	  The calls of the planner, the executor and utility statements that are in
 *	  progress.
 *
 * These calls nest in any order.  Each of our hooks keeps a frame in a local
 * variable, and session/frame.h links and unlinks it.  The frames are not
 * entries of error_context_stack, because other extensions read and count
 * those.
 */
#ifndef AA_FRAMES_H
#define AA_FRAMES_H

#include "executor/execdesc.h"

#include "mcxt_shim.h"

/* What the server is going to use work_mem for. */
typedef enum AaWorkMemUse
{
	AA_USE_RUNNING,
	AA_USE_STARTING, /* ExecutorStart() sizes tables from estimates */
	AA_USE_BITMAP,
	AA_USE_PLANNING,
	AA_USE_CHOOSING_HASH /* in the planner, for a table that cannot spill */
} AaWorkMemUse;

#define AA_NUSES (AA_USE_CHOOSING_HASH + 1)

typedef struct AaHookFrame
{
	/* The hook fills in these. */
	QueryDesc *query;	  /* NULL unless a plan has been started */
	const char *text;	  /* of what is being planned, started or run */
	bool uses_plan_cache; /* it is an EXECUTE, or may contain one */

	/* relief/spill.c sets the fields from here to users_hash_mem. */
	bool has_claim;	   /* it has claimed space in /dev/shm */
	bool divides_room; /* it is the outermost parallel plan */
	bool has_workers;  /* it is a parallel plan, and may use them in this run */

	/* Is it a utility statement? */
	bool is_command;

	/* The plan whose JIT has been switched off, or NULL, and its own flags. */
	PlannedStmt *without_jit;
	int jit_flags;

	/* For a utility statement, the held_by_caller of AaNeeds before it. */
	int64 outer_held_by_caller;

	/* The plan's aa_users_hash_mem(). While it is 0, reviews skip the plan. */
	int64 users_hash_mem;

	/*
	 * This is the largest allowance that the last review gave to a consumer
	 * which is yet to read work_mem, because it has not been made or reads the
	 * setting at each batch.  It is in bytes, and 0 if there was none.
	 */
	int64 next_allowance;

	/* These tell how things stood when the call began. */
	AaWorkMemUse outer_use;
	ErrorContextCallback *error_context;
	struct AaHookFrame *outer;
} AaHookFrame;

/* Frames are kept only with aset_alt.spill or aset_alt.count_all on. */
extern AA_HIDDEN AaHookFrame *aa_innermost_frame;

#endif /* AA_FRAMES_H */
