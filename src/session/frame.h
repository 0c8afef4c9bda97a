/*
 * frame.h
 *	  Keeps a hook's frame linked for as long as the hook's call lasts.
 *
 *	AA_FRAME_BEGIN(&frame);
 *	{
 *		call the next hook
 *	}
 *	AA_FRAME_END(&frame);
 *
 * The rules of PG_TRY() apply to the block.
 */
#ifndef AA_FRAME_H
#define AA_FRAME_H

#include "account/account.h"
#include "limit/usage.h"
#include "outside/library.h"
#include "relief/spill.h"

/*
 * Must the hooks keep frames?  They do only for the settings that need them,
 * because a frame takes stack, and so lowers the depth that a recursion can
 * reach.
 */
static inline bool
aa_needs_frames(void)
{
	return aa_spill || aa_count_all;
}

static inline void
aa_frame_link(AaHookFrame *frame)
{
	frame->outer_use = aa_bounds.use;
	frame->error_context = error_context_stack;
	frame->outer = aa_innermost_frame;
	aa_innermost_frame = frame;
}

static inline void
aa_frame_unlink(AaHookFrame *frame)
{
	Assert(aa_innermost_frame == frame);
	aa_innermost_frame = frame->outer;
	aa_spill_restore(frame);
}

/*
 * Unlinks a frame while an error passes through its hook, and rewords the error
 * if one of our limits caused it.  Rewording can raise another error.  So the
 * frame is unlinked first, or else it would stay in the list after its part of
 * the stack is gone.
 */
static inline void
aa_frame_unlink_after_error(AaHookFrame *frame)
{
	bool was_lowered = aa_spill_has_lowered_maintenance(frame);

	aa_frame_unlink(frame);
	if (was_lowered)
		aa_spill_reword_caught_error();
	aa_library_reword_caught_error();
}

/* clang-format off */
#define AA_FRAME_BEGIN(frame) \
	aa_frame_link(frame); \
	PG_TRY()

#define AA_FRAME_END(frame) \
	PG_CATCH(); \
	{ \
		aa_frame_unlink_after_error(frame); \
		PG_RE_THROW(); \
	} \
	PG_END_TRY(); \
	aa_frame_unlink(frame)
/* clang-format on */

#endif /* AA_FRAME_H */
