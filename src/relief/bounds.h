/*
 * bounds.h
 *	  Keeps work_mem and its kin at what a new consumer may start with.
 *
 * Only aa_bounds_note_plan() allocates or throws.
 */
#ifndef AA_BOUNDS_H
#define AA_BOUNDS_H

#include "limit/share.h"
#include "relief/frames.h"
#include "server/plan_memory.h"

/* Only bounds.c and this header change "room" and "use". */
typedef struct AaBounding
{
	AaRoom room; /* as of the last aa_limit_sync() */
	AaWorkMemUse use;
	AaNeeds needs; /* call aa_bounds_update() after a change */
} AaBounding;

extern AA_HIDDEN AaBounding aa_bounds;

static inline bool
aa_is_planning(void)
{
	return aa_bounds.use == AA_USE_PLANNING ||
		   aa_bounds.use == AA_USE_CHOOSING_HASH;
}

extern void aa_bounds_follow(const AaUsage *usage);
extern AaRoom aa_bounds_undivided_room(void);
extern void aa_bounds_update(void);
extern void aa_bounds_change_use(AaWorkMemUse use);
extern void aa_bounds_switch_to_starting(void);
extern void aa_bounds_set_held_by_caller(int64 bytes);
extern void aa_bounds_choose_hash(int64 bytes);
extern void aa_bounds_note_plan(const AaPlanSurvey *survey, EState *estate);
extern void aa_bounds_raise_needs(const AaPlanNeeds *needs);
extern void aa_bounds_pretend_room(int64 bytes);

/* Returns the innermost frame's next_allowance, or 0 without a frame. */
static inline int64
aa_next_allowance(void)
{
	return aa_innermost_frame != NULL ? aa_innermost_frame->next_allowance : 0;
}

/*
 * Applies the bounds for this use.  Call it also when the innermost frame has
 * changed, since they depend on that frame's next_allowance.
 */
static inline void
aa_bounds_switch_to(AaWorkMemUse use)
{
	if (unlikely(aa_bounds.needs.next_allowance != aa_next_allowance()))
	{
		aa_bounds.use = use;
		aa_bounds_update();
	}
	else if (use != aa_bounds.use)
		aa_bounds_change_use(use);
}

#endif /* AA_BOUNDS_H */
