/*
 * problem.h
 *	  Reports damage to a context's memory.
 */
#ifndef AA_PROBLEM_H
#define AA_PROBLEM_H

#include "alloc/set.h"
#include "server/unwinder.h"

/* Room for the text of a finding that names a function. */
#define AA_PROBLEM_SIZE (128 + AA_FUNCTION_NAME_SIZE)

/*
 * A callback that is called for each problem found.  It must not allocate in a
 * context that is being checked.
 */
typedef void (*AaProblemFn)(const char *context_name, const char *problem,
							void *arg);

extern void aa_report_problem(int level, const char *context_name,
							  const char *text);
extern void aa_warn_of_problem(const char *context_name, const char *text,
							   void *arg);

/*
 * Warns of a write past the end of a chunk's data.  Does nothing unless the
 * server is built with MEMORY_CONTEXT_CHECKING.
 */
static inline void
aa_check_chunk_end(AaChunk *chunk, MemoryContext context, Size room)
{
	if (!aa_chunk_end_is_intact(chunk, room))
		aa_warn_of_problem(context->name, "write past chunk end", NULL);
}

#endif /* AA_PROBLEM_H */
