/*
 * taps.c
 *	  The methods that stand in while tracing, profiling or failing.
 *
 * Only the entries that a feature needs are replaced, and only while it is on.
 */
#include "postgres.h"

#include "allocator/tables.h"
#include "debug/debug.h"

/* The taps are only in our tables, so the context has one. */
static inline const MemoryContextMethods *
untapped(MemoryContext context)
{
	return &((const AaTable *) context->methods)->untapped;
}

/* Returns whether this allocation is to be sampled. */
static inline bool
count_down(Size size)
{
	return (aa_profile_countdown -= (int64) size) < 0;
}

static pg_noinline void *
alloc_and_sample(MemoryContext context, Size size, int flags)
{
	void *pointer;

	aa_profile_restart_countdown();
	pointer = aa_call_alloc(untapped(context), context, size, flags);
	if (pointer != NULL)
		aa_profile_sample(context, pointer, size);
	return pointer;
}

static inline void *
profiled_alloc(MemoryContext context, Size size, int flags)
{
	if (unlikely(count_down(size)))
		return alloc_and_sample(context, size, flags);
	return aa_call_alloc(untapped(context), context, size, flags);
}

static inline void *
failing_alloc(MemoryContext context, Size size, int flags)
{
	if (aa_fault_fires(context, size))
		return aa_fault_fail(flags);
	return profiled_alloc(context, size, flags);
}

static inline void
forget_chunk(void *pointer)
{
	if (unlikely(aa_profile_by_pointer[aa_profile_hash(pointer)] != 0))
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
tapped_realloc(void *(*resize)(void *, Size, int), void *pointer, Size size,
			   int flags)
{
	void *moved;

	if (unlikely(aa_faults_enabled) &&
		aa_fault_fires(GetMemoryChunkContext(pointer), size))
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
	return tapped_realloc(aa_chunk_realloc, pointer, size, flags);
}

static inline void *
counted_realloc(void *pointer, Size size, int flags)
{
	return tapped_realloc(aa_counted_realloc, pointer, size, flags);
}

static inline void
forget_context(MemoryContext context)
{
	if (unlikely(aa_profile_by_context[aa_profile_hash(context)] != 0))
		aa_profile_forget_context(context);
}

static void
tapped_reset(MemoryContext context)
{
	if (unlikely(aa_tracing))
		aa_trace_reset(context);
	forget_context(context);
	untapped(context)->reset(context);
}

static void
tapped_delete(MemoryContext context)
{
	if (unlikely(aa_tracing))
		aa_trace_delete(context);
	forget_context(context);
	untapped(context)->delete_context(context);
}

AA_ALLOC_METHOD(profiled_alloc);
AA_ALLOC_METHOD(failing_alloc);
AA_FREE_METHOD(adopted_free);
AA_FREE_METHOD(counted_free);
AA_REALLOC_METHOD(adopted_realloc);
AA_REALLOC_METHOD(counted_realloc);

/* Call after switching a feature.  This never raises an error. */
void
aa_taps_update(void)
{
	AaTaps taps = {0};
	const char *problem;

	if (aa_inactive_reason != NULL)
		return;

	if (aa_tracing || aa_profiling)
	{
		taps.adopted.reset = tapped_reset;
		taps.adopted.delete_context = tapped_delete;
	}
	if (aa_profiling || aa_faults_enabled)
		taps.adopted.alloc =
			aa_faults_enabled ? failing_alloc_method : profiled_alloc_method;
	taps.counted = taps.adopted;

	if (aa_profiling)
	{
		taps.adopted.free_p = adopted_free_method;
		taps.counted.free_p = counted_free_method;
	}
	if (aa_profiling || aa_faults_enabled)
	{
		taps.adopted.realloc = adopted_realloc_method;
		taps.counted.realloc = counted_realloc_method;
	}

	problem = aa_tables_tap(&taps);
	if (problem != NULL)
		ereport(WARNING,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("aset_alt cannot watch pfree() and repalloc(): %s",
						problem)));
}
