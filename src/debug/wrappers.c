/*
 * wrappers.c
 *	  Puts the debugging tools on the allocation path.
 *
 * Only the entries that a feature needs are replaced, and only while it is on.
 */
#include "postgres.h"

#include "alloc/alt.h"
#include "alloc/counted.h"
#include "alloc/table.h"
#include "debug/fault.h"
#include "debug/pressure.h"
#include "debug/profile.h"
#include "debug/trace.h"
#include "debug/wrappers.h"

/*
 * Returns the context's methods without the wrappers.  A wrapper is reached
 * only through one of our tables, so context->methods points to an AaTable.
 */
static inline const MemoryContextMethods *
unwrapped(MemoryContext context)
{
	return &((const AaTable *) context->methods)->unwrapped;
}

/* Returns whether this allocation is to be sampled. */
static inline bool
count_down(Size size)
{
	return (aa_sampler.countdown -= (int64) size) < 0;
}

static pg_noinline void *
alloc_and_sample(MemoryContext context, Size size, int flags)
{
	void *pointer;

	aa_profile_restart_countdown();
	pointer = aa_call_alloc(unwrapped(context), context, size, flags);
	if (pointer != NULL)
		aa_profile_sample(context, pointer, size);
	return pointer;
}

static inline void *
profiled_alloc(MemoryContext context, Size size, int flags)
{
	if (unlikely(count_down(size)))
		return alloc_and_sample(context, size, flags);
	return aa_call_alloc(unwrapped(context), context, size, flags);
}

static inline void *
disturbed_alloc(MemoryContext context, Size size, int flags)
{
	aa_pressure_at_allocation(context, size);
	if (aa_fault_fires(context, size))
		return aa_fault_fail(flags);
	return profiled_alloc(context, size, flags);
}

static inline void
forget_chunk(void *pointer)
{
	if (unlikely(aa_sampler.by_pointer[aa_profile_hash(pointer)] != 0))
		aa_profile_forget_chunk(pointer);
}

static inline void
adopted_free(void *pointer)
{
	forget_chunk(pointer);
	aa_chunk_free(pointer);
}

static inline void
counted_free(void *pointer)
{
	forget_chunk(pointer);
	aa_counted_free(pointer);
}

static inline void *
wrapped_realloc(void *(*resize)(void *, Size, int), void *pointer, Size size,
				int flags)
{
	void *moved;

	if (aa_fault_fires(GetMemoryChunkContext(pointer), size))
		return aa_fault_fail(flags);
	moved = resize(pointer, size, flags);
	if (moved != NULL)
	{
		forget_chunk(pointer);
		if (unlikely(count_down(size)))
		{
			aa_profile_restart_countdown();
			aa_profile_sample(GetMemoryChunkContext(moved), moved, size);
		}
	}
	return moved;
}

static inline void *
adopted_realloc(void *pointer, Size size, int flags)
{
	return wrapped_realloc(aa_chunk_realloc, pointer, size, flags);
}

static inline void *
counted_realloc(void *pointer, Size size, int flags)
{
	return wrapped_realloc(aa_counted_realloc, pointer, size, flags);
}

static inline void
forget_context(MemoryContext context)
{
	if (unlikely(aa_sampler.by_context[aa_profile_hash(context)] != 0))
		aa_profile_forget_context(context);
}

static void
wrapped_reset(MemoryContext context)
{
	if (aa_trace_is_on())
		aa_trace_reset(context);
	forget_context(context);
	unwrapped(context)->reset(context);
}

static void
wrapped_delete(MemoryContext context)
{
	if (aa_trace_is_on())
		aa_trace_delete(context);
	forget_context(context);
	unwrapped(context)->delete_context(context);
}

AA_ALLOC_METHOD(profiled_alloc);
AA_ALLOC_METHOD(disturbed_alloc);
AA_FREE_METHOD(adopted_free);
AA_FREE_METHOD(counted_free);
AA_REALLOC_METHOD(adopted_realloc);
AA_REALLOC_METHOD(counted_realloc);

/*
 * Installs the wrappers that are needed now.  Call this after switching the
 * trace, the profiler, fault injection or aset_alt.debug_pressure on or off.
 * It raises at most a WARNING.
 */
void
aa_wrappers_update(void)
{
	AaWrappers wrappers = {0};
	const char *problem;

	if (aa_tables.inactive_reason != NULL)
		return;

	if (aa_trace_is_on() || aa_sampler.on)
	{
		wrappers.adopted.reset = wrapped_reset;
		wrappers.adopted.delete_context = wrapped_delete;
	}
	if (aa_faults_are_on() || aa_debug_pressure > 0)
		wrappers.adopted.alloc = disturbed_alloc_method;
	else if (aa_sampler.on)
		wrappers.adopted.alloc = profiled_alloc_method;
	wrappers.counted = wrappers.adopted;

	if (aa_sampler.on)
	{
		wrappers.adopted.free_p = adopted_free_method;
		wrappers.counted.free_p = counted_free_method;
	}
	if (aa_sampler.on || aa_faults_are_on())
	{
		wrappers.adopted.realloc = adopted_realloc_method;
		wrappers.counted.realloc = counted_realloc_method;
	}

	if (memcmp(&wrappers, &aa_tables.wrappers, sizeof(wrappers)) == 0)
		return;
	problem = aa_tables_wrap(&wrappers);
	if (problem != NULL)
		ereport(WARNING,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("aset_alt cannot watch pfree() and repalloc(): %s",
						problem)));
}
