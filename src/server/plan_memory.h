/*
 * plan_memory.h
 *	  Tells what the nodes of a running plan hold, and are yet to take.
 *
 * All sizes are in bytes.
 */
#ifndef AA_PLAN_MEMORY_H
#define AA_PLAN_MEMORY_H

#include "nodes/execnodes.h"

#include "server/consumer.h"

/* Where a walk of the plan is. */
typedef struct AaPlanPosition
{
	PlanState *node;
	bool is_rescanned;
	bool is_serial;	  /* the same as in AaConsumer */
	int shared_above; /* shared tables that are being filled from here */
} AaPlanPosition;

typedef struct AaPlanSurvey
{
	/* Unless NULL, called for each consumer, and again if nodes share it. */
	void (*found)(const AaConsumer *consumer);

	/* The user's work_mem times hash_mem_multiplier, for this plan. */
	int64 users_hash_mem;

	/*
	 * Set this in a review that finds the statement above half of its room.
	 * The survey then frees the hash aggregates' tables that the plan is done
	 * with.
	 */
	bool is_short;

	/* Is it the plan that launches the workers, and not one that it calls? */
	bool is_leaders_plan;

	/* May its Gather nodes launch workers in this run? */
	bool has_workers;

	/*
	 * Set these only for a plan that has just been started, to the results of
	 * aa_estimate_bound() and aa_is_crowded().  The survey then prepares the
	 * plan for its run; see estimates.c.
	 */
	int64 estimate_bound;
	bool is_crowded;

	/* These are the results. A survey of several plans only raises them. */
	bool gathers;		   /* some node collects rows and cannot spill them */
	bool has_hash_agg;	   /* some node is a hash aggregate */
	int64 hashed_gathered; /* the most that one hash aggregate should gather */
	int participants;	   /* processes planned for the widest Gather */
	int launched;		   /* those of them that could be launched */
	int shared_tables;	   /* hash tables and bitmaps in shared memory */
	int shared_at_once;	   /* the most of them that grow at the same time */
	AaPlanNeeds needs;

	AaPlanPosition position; /* belongs to the walk */
} AaPlanSurvey;

extern bool aa_plan_only_passes_rows(PlanState *plan);
extern void aa_survey_plan(PlanState *plan, AaPlanSurvey *survey);

#endif /* AA_PLAN_MEMORY_H */
