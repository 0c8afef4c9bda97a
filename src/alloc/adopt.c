/*
 * adopt.c
 *	  Takes a context over at its first allocation.
 *
 * The server has no hook for creating a context, but the "alloc" entry of its
 * tables is ours.  The first call of that for a context gives it one of our
 * tables.  Only a context that holds nothing is adopted, so none ever mixes the
 * server's chunks with ours.  Any other is merely counted.
 */
#include "postgres.h"

#include "alloc/admit.h"
#include "alloc/adopt.h"
#include "alloc/reset.h"
#include "server/events.h"
#include "server/stock_set.h"

/*
 * In a Generation or Bump context, a chunk larger than this always gets a
 * dedicated block.  It is an eighth of MAX_POOLED_BLOCK in block.c.
 */
#define SEQUENTIAL_CHUNK_LIMIT ((Size) 64 * 1024)

static const char *const kind_names[] = {[AA_KIND_STOCK] = "stock",
										 [AA_KIND_ALT] = "alt",
										 [AA_KIND_CLASSIC] = "classic",
										 [AA_KIND_GUARD] = "guard"};

/* NULL if there is no such kind. */
const char *
aa_kind_name(AaKind kind)
{
	return (unsigned) kind < lengthof(kind_names) ? kind_names[kind] : NULL;
}

const char *
aa_context_kind(MemoryContext context)
{
	AaSet *set = aa_set_of(context);

	switch (aa_shim_type(context))
	{
		case AA_TYPE_GENERATION:
			return "generation";
		case AA_TYPE_SLAB:
			return "slab";
		case AA_TYPE_BUMP:
			return "bump";
		case AA_TYPE_ASET:
			break;
	}
	return kind_names[set == NULL					 ? AA_KIND_STOCK :
					  set->table == AA_TABLE_CLASSIC ? AA_KIND_CLASSIC :
					  set->table == AA_TABLE_GUARD	 ? AA_KIND_GUARD :
													   AA_KIND_ALT];
}

/*
 * Returns an AllocSet's chunk limit, by the server's rule: 8 kB, halved until
 * four such chunks fit the largest block.
 */
static inline uint32
chunk_limit_for(Size max_block)
{
	uint32 limit = AA_MAX_SMALL;

	while (4 * (limit + sizeof(AaChunk)) + sizeof(AaBlock) > max_block)
		limit /= 2;
	return limit;
}

static pg_attribute_always_inline AaSet *
adopt(MemoryContext context, AaType type, AaTableId table)
{
	AaSet *set = (AaSet *) context;
	uint32 init_block;
	uint32 max_block;

	Assert(aa_shim_can_adopt(context, type));
	aa_shim_block_sizes(context, type, &init_block, &max_block);

	/* An AllocSet's borrowed words are zero already. */
	aa_shim_borrow_scratch(context, type);
	if (type != AA_TYPE_ASET)
		memset(&set->unused, 0, AA_SCRATCH_SIZE);

	set->keeper_start = aa_shim_keeper_start(type);
	set->keeper_end = context->mem_allocated;
	set->unused = (char *) set + aa_shim_keeper_start(type);
	set->end = (char *) set + context->mem_allocated;
	set->lists = aa_classes.no_lists;
	set->init_block = init_block;
	set->max_block = max_block;
	set->chunk_limit = type == AA_TYPE_ASET ?
						   chunk_limit_for(max_block) :
						   Min(max_block / 8, SEQUENTIAL_CHUNK_LIMIT);
	set->table = table;
	aa_set_choose_paths(set, false);
	context->methods = &aa_tables.all[table].methods;
	AA_MARK_NOACCESS(set->unused, set->end - set->unused);
	return set;
}

/* Returns false if the context has to stay with the server's code. */
static bool
adopt_as(MemoryContext context, AaType type, AaKind kind)
{
	AaChunk **lists;
	AaSet *set;

	if (kind == AA_KIND_STOCK || !aa_shim_can_adopt(context, type) ||
		context == ErrorContext)
		return false;

	if (type != AA_TYPE_ASET)
	{
		if (kind != AA_KIND_ALT)
			return false;
		(void) adopt(context, type,
					 type == AA_TYPE_BUMP ? AA_TABLE_BUMP :
											AA_TABLE_GENERATION);
	}
	else if (kind == AA_KIND_CLASSIC)
	{
		if ((lists = calloc(1, AA_LISTS_SIZE)) == NULL)
			return false;
		set = adopt(context, type, AA_TABLE_CLASSIC);
		set->lists = lists;
		set->next_block = set->init_block;
		aa_set_choose_paths(set, false);
	}
	else if (kind == AA_KIND_GUARD)
	{
		/*
		 * A keeper cannot be put in quarantine, so it stays unused.  Every
		 * reset then retires a block, which should be small.
		 */
		set = adopt(context, type, AA_TABLE_GUARD);
		set->end = set->unused;
		set->init_block = ALLOCSET_SMALL_INITSIZE;
	}
	else
		(void) adopt(context, type, AA_TABLE_ALT);
	return true;
}

static void
choose_methods(MemoryContext context, AaKind kind)
{
	AaType type = aa_shim_type(context);

	if (!adopt_as(context, type, kind))
		context->methods = &aa_tables.all[AA_TABLE_COUNTED + type].methods;
}

/*
 * Adopts a stock context as this kind, or else gives it the methods of a
 * counted context.  The caller must add the context's bytes to the account.
 */
void
aa_start_using(MemoryContext context, AaKind kind)
{
	choose_methods(context, kind);
	if (aa_events.first_use != NULL)
		aa_events.first_use(context);
}

/* Give a context that has just been reset another kind. */
void
aa_restart_using(MemoryContext context, AaKind kind)
{
	AaSet *set = aa_set_of(context);

	if (set != NULL)
		aa_set_hand_back(set);
	choose_methods(context, kind);
}

/*
 * The "alloc" method of a pending context, which is one whose first block is
 * counted but which has not been used yet.
 */
static pg_noinline void *
pending_alloc(MemoryContext context, Size size, int flags)
{
	aa_start_using(context, aa_allocator);
	if (unlikely(context == MessageContext))
	{
		/*
		 * MessageContext needs its own "reset" method from now on.  The reset
		 * before the first message was skipped, as the context was still
		 * unused, so announce that message boundary here.
		 */
		aa_table_assign_own(context, AA_TABLE_MESSAGE);
		if (aa_events.between_messages != NULL)
			aa_events.between_messages();
	}

	if (unlikely(!aa_account_has_room(0)))
	{
		aa_note_growth();
		if (!aa_admit(context, 0, flags))
			return aa_fail(context, size, flags);
	}
	return aa_call_alloc(context->methods, context, size, flags);
}

static pg_noinline void *
count_and_alloc(MemoryContext context, Size size, int flags)
{
	AaType type = aa_shim_type(context);

	/* Another library may call us through a copy of the table. */
	if (unlikely(context->methods != aa_server_table[type]))
		return aa_call_alloc(&aa_stock_methods[type], context, size, flags);

	aa_account_add((int64) context->mem_allocated);
	return pending_alloc(context, size, flags);
}

/*
 * The "alloc" entry that we write into the server's own tables, so it gets each
 * unseen context's first allocation.  Most statements come here several times,
 * so the usual case, an AllocSet that becomes alt, has a shorter path.
 */
static inline void *
unseen_alloc(MemoryContext context, Size size, int flags)
{
	int64 bytes = (int64) context->mem_allocated;

	if (unlikely(context->methods != aa_server_table[AA_TYPE_ASET] ||
				 aa_allocator != AA_KIND_ALT || !aa_account_has_room(bytes) ||
				 context == MessageContext || aa_events.first_use != NULL ||
				 !aa_shim_can_adopt(context, AA_TYPE_ASET)))
		return count_and_alloc(context, size, flags);
	aa_account_add(bytes);
	(void) adopt(context, AA_TYPE_ASET, AA_TABLE_ALT);
	return aa_call_alloc(context->methods, context, size, flags);
}

/*
 * The "delete" entry that we write into the server's own tables.  A context
 * that was never used must not be adopted after its deletion; see deleted.c.
 */
static pg_attribute_hot void
unseen_delete(MemoryContext context)
{
	aa_let_server_delete(context, aa_shim_type(context));
}

AA_ALLOC_METHOD(pending_alloc);
AA_ALLOC_METHOD(unseen_alloc);

const MemoryContextMethods aa_pending_methods = {.alloc = pending_alloc_method};
const MemoryContextMethods aa_unseen_methods = {
	.alloc = unseen_alloc_method,
	.delete_context = unseen_delete,
};

static void
check_block_size(const char *what, Size size, Size least, Size most)
{
	if (size < least || size > most || size != MAXALIGN(size))
		ereport(ERROR,
				(errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				 errmsg("invalid %s: %lld", what, (long long) size),
				 errdetail("It must be a multiple of %d from %zu to %zu.",
						   MAXIMUM_ALIGNOF, least, most)));
}

/* See aa_context_create() in aset_alt.h. */
MemoryContext
aa_create_context(AaKind kind, MemoryContext parent, const char *name,
				  Size min_size, Size init_block, Size max_block)
{
	MemoryContext context;

	if (aa_kind_name(kind) == NULL)
		ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE),
						errmsg("invalid context kind %d", (int) kind)));
	check_block_size("max_block", max_block, 1024, AA_MAX_BLOCK_SIZE);
	check_block_size("init_block", init_block, 1024, max_block);
	if (min_size != 0)
		check_block_size("min_size", min_size, 1024, max_block);
	if (kind != AA_KIND_STOCK)
		aa_require_active();

	if (aa_tables.inactive_reason == NULL &&
		!aa_may_grow(parent != NULL ? parent : TopMemoryContext,
					 min_size != 0 ? min_size : init_block, 0))
		(void) aa_fail(CurrentMemoryContext, 0, 0);

	context = AllocSetContextCreateInternal(parent, name, min_size, init_block,
											max_block);
	if (aa_tables.inactive_reason != NULL)
		return context;

	/*
	 * A context that the server has taken from its cache of empty contexts
	 * keeps the chunk limit that it had before, whatever max_block is now.
	 */
	aa_stock_set_chunk_limit(context, chunk_limit_for(max_block));
	aa_start_using(context, kind);
	aa_count(context->mem_allocated);
	return context;
}
