/*
 * consumers.c
 *	  Lists this process's sorts, hash tables and tuple stores.
 *
 * Sorts and stores are found here, in the context tree, whoever owns them.
 * The rest, and the planner's estimates, are added by a survey of the running
 * plans.
 */
#include "postgres.h"

#include "alloc/compact.h"
#include "alloc/stores.h"
#include "alloc/table.h"
#include "alloc/view.h"
#include "guard/zones.h"
#include "relief/consumers.h"
#include "server/contexts.h"

AaConsumers aa_consumers;

/*
 * Adds a consumer to the list, or merges it with the entry for the same object.
 * If the list cannot grow for lack of memory, the consumer is left out.
 */
void
aa_note_consumer(const AaConsumer *consumer)
{
	for (int i = 0; consumer->object != NULL && i < aa_consumers.count; i++)
	{
		AaConsumer *same = &aa_consumers.all[i];

		if (same->object == consumer->object)
		{
			same->expected = Max(same->expected, consumer->expected);
			same->is_rescanned |= consumer->is_rescanned;
			same->is_serial |= consumer->is_serial;
			if (consumer->phase == AA_CONSUMER_FINISHED)
				same->phase = AA_CONSUMER_FINISHED;
			return;
		}
	}

	if (aa_consumers.count == aa_consumers.capacity)
	{
		int length = Max(2 * aa_consumers.capacity, 16);
		AaConsumer *longer =
			realloc(aa_consumers.all, length * sizeof(AaConsumer));

		if (longer == NULL)
			return;
		aa_consumers.all = longer;
		aa_consumers.capacity = length;
	}
	aa_consumers.all[aa_consumers.count++] = *consumer;
}

/* Lists the sort whose state is the first chunk of this context, if any. */
static void
find_sort(MemoryContext context)
{
	AaView view = {.context = context};
	AaSet *set = aa_set_of(context);
	bool is_guarded = set != NULL && set->table == AA_TABLE_GUARD;
	AaBlockInfo oldest = {0};
	AaConsumer consumer;
	char *data;

	/*
	 * Find the block with the first chunk.  That is the keeper, except in a
	 * guard context, which leaves its keeper empty.  There it is the oldest
	 * other block, and blocks come newest first.
	 */
	while (aa_view_next_block(&view))
	{
		if (!view.block.dedicated && view.block.keeper != is_guarded)
			oldest = view.block;
	}
	if (oldest.start == oldest.unused)
		return;

	data = oldest.start + sizeof(AaChunk);
	if (is_guarded)
		data = aa_guard_data((AaGuard *) data);
	if (aa_describe_sort(context, data, oldest.unused - data, &consumer))
		aa_note_consumer(&consumer);
}

/* Lists the stores whose arrays are in this set; see alloc/stores.c. */
static void
find_stores(AaSet *set)
{
	for (AaBlock *block = set->blocks; block != NULL; block = block->next)
	{
		void *store = aa_store_of(block);
		AaConsumer consumer;

		if (store != NULL && aa_describe_store(store, &consumer))
			aa_note_consumer(&consumer);
	}
}

static void
search_context(MemoryContext context)
{
	if (aa_is_sort_context(context) && aa_can_view(context))
		find_sort(context);
	else if (aa_set_of(context) != NULL)
		find_stores(aa_set_of(context));
}

/* Empties the list, and fills it with the sorts and stores that it finds. */
void
aa_list_sorts_and_stores(void)
{
	aa_consumers.count = 0;
	aa_visit_working_contexts(search_context);
}

/*
 * Gives back the blocks that the listed consumers have emptied.  A context of
 * up to 1 MB is not worth compacting.
 */
void
aa_compact_consumers(void)
{
	MemoryContext last = NULL;

	for (int i = 0; i < aa_consumers.count; i++)
	{
		AaConsumer *consumer = &aa_consumers.all[i];
		MemoryContext context = consumer->to_compact;

		if (context == NULL || context == last ||
			context->mem_allocated <= AA_MB)
			continue;
		aa_compact(last = context);
		consumer->used = Min(consumer->used, (int64) context->mem_allocated);
	}
}
