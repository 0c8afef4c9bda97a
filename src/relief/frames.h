/*
 * frames.h
 *	  The calls of the planner, the executor and utility statements that are in
 *	  progress.
 *
 * They nest in any order.  Each hook keeps a frame on its own stack, and
 * session/frame.h links and unlinks it.  The frames are not entries of
 * error_context_stack, because other extensions read and count those.
 */
#ifndef AA_FRAMES_H
#define AA_FRAMES_H

#include "executor/execdesc.h"

#include "mcxt_shim.h"

/* What the server is going to use work_mem for. */
typedef enum AaWorkMemUse
{
	AA_FOR_RUNNING,
	AA_FOR_PLANNING,
	AA_FOR_HASHING_SUBPLAN /* which the planner does only if it fits */
} AaWorkMemUse;

typedef struct AaHookFrame
{
	/* The hook fills in these. */
	QueryDesc *query;	  /* NULL unless a plan is being run */
	const char *text;	  /* of what is being planned, started or run */
	bool uses_plan_cache; /* it is an EXECUTE, or may contain one */

	bool has_claim; /* on /dev/shm */

	/* These tell how things stood when the call began. */
	AaWorkMemUse outer_use;
	ErrorContextCallback *error_context;
	struct AaHookFrame *outer;
} AaHookFrame;

/* Frames are kept only with aset_alt.spill or aset_alt.count_all on. */
extern AA_HIDDEN AaHookFrame *aa_innermost_frame;

#endif /* AA_FRAMES_H */
