/*
 * counted.c
 *	  Counts the contexts that the server's own code runs.
 *
 * Each method calls the server's and counts the change in mem_allocated.  The
 * limits are asked about a large request beforehand.  A new block for small
 * chunks is seen only afterwards, so the size of the context's next block is
 * kept to a quarter of the room that the limits leave for the pool.  If a block
 * still passes a limit, that shuts the account's window, and the next
 * allocation asks the limits.
 */
#include "postgres.h"

#include "alloc/admit.h"
#include "alloc/counted.h"
#include "alloc/reset.h"
#include "outside/count.h"
#include "server/stock_set.h"

static inline const MemoryContextMethods *
stock_methods(MemoryContext context)
{
	return &aa_stock_methods[aa_shim_type(context)];
}

static pg_noinline void
count_change(MemoryContext context, Size before)
{
	if (context->mem_allocated < before)
		aa_uncount(before - context->mem_allocated);
	else
	{
		aa_count(context->mem_allocated - before);
		aa_stock_bound_next_block(context, aa_account.pool_room / 4);
	}
}

static inline void
count_if_changed(MemoryContext context, Size before)
{
	if (unlikely(context->mem_allocated != before))
		count_change(context, before);
}

/* May the context take a chunk of this size, in place of old_space bytes? */
static pg_noinline bool
may_take(MemoryContext context, Size size, Size old_space, int flags)
{
	Size growth =
		size > AA_MAX_SMALL && size > old_space ? size - old_space : 0;

	aa_shim_check_size(context, size, flags);

	/* A real failure here must not be put down to an earlier refusal. */
	if (growth > 0 && context != ErrorContext)
		aa_forget_failure();
	return size >= (Size) AA_UNLIMITED || aa_may_grow(context, growth, flags);
}

static pg_attribute_hot pg_noinline void *
alloc_and_count(MemoryContext context, Size size, int flags)
{
	Size before;
	void *pointer;

	if (unlikely(size > AA_MAX_SMALL || aa_account.must_ask) &&
		!may_take(context, size, 0, flags))
		return aa_fail(context, size, flags);
	before = context->mem_allocated;
	aa_outside.is_admitted = true;
	pointer = aa_call_alloc(stock_methods(context), context, size, flags);
	aa_outside.is_admitted = false;
	count_if_changed(context, before);
	return pointer;
}

/* TopMemoryContext is always counted, and busy, so its common case is cheap. */
static inline void *
counted_alloc(MemoryContext context, Size size, int flags)
{
	if (likely(!aa_account.must_ask && aa_shim_stock_has_room(context, size)))
		return aa_call_alloc(&aa_stock_methods[AA_TYPE_ASET], context, size,
							 flags);
	return alloc_and_count(context, size, flags);
}

/*
 * From 16 on, pfree() and repalloc() choose their method by the chunk's header.
 * So this function and aa_counted_realloc() also get the chunks of unseen
 * contexts, whose changes must not be counted.
 */
static pg_noinline void
free_and_count(void *pointer)
{
	MemoryContext context = GetMemoryChunkContext(pointer);
	Size before = context->mem_allocated;

	aa_call_free(stock_methods(context), pointer);
	if (context->mem_allocated != before && aa_table_of(context) != NULL)
		count_change(context, before);
}

void *
aa_counted_realloc(void *pointer, Size size, int flags)
{
	MemoryContext context = GetMemoryChunkContext(pointer);
	Size before;

	if (unlikely(aa_table_of(context) == NULL))
		return aa_call_realloc(stock_methods(context), pointer, size, flags);
	if (unlikely(size > AA_MAX_SMALL || aa_account.must_ask) &&
		size > GetMemoryChunkSpace(pointer) - sizeof(AaChunk) &&
		!may_take(context, size, GetMemoryChunkSpace(pointer),
				  flags | AA_ALLOC_RESIZE))
		return aa_fail(context, size, flags);
	before = context->mem_allocated;
	aa_outside.is_admitted = true;
	pointer = aa_call_realloc(stock_methods(context), pointer, size, flags);
	aa_outside.is_admitted = false;
	count_if_changed(context, before);
	return pointer;
}

void
aa_counted_free(void *pointer)
{
	if (aa_shim_is_small_stock_chunk(pointer))
		aa_call_free(&aa_stock_methods[AA_TYPE_ASET], pointer);
	else
		free_and_count(pointer);
}

static void
counted_reset(MemoryContext context)
{
	Size before = context->mem_allocated;

	stock_methods(context)->reset(context);
	count_if_changed(context, before);
}

static void
counted_delete(MemoryContext context)
{
	aa_delete_stock(context, aa_shim_type(context));
}

AA_ALLOC_METHOD(counted_alloc);
AA_FREE_METHOD(aa_counted_free);
AA_REALLOC_METHOD(aa_counted_realloc);

const MemoryContextMethods aa_counted_methods = {
	.alloc = counted_alloc_method,
	.free_p = aa_counted_free_method,
	.realloc = aa_counted_realloc_method,
	.reset = counted_reset,
	.delete_context = counted_delete,
};
