/*
 * stress.c
 *	  stress(): seeded random operations, checked against a shadow model.
 *
 * The model is a small forest of contexts and a fixed array of chunk slots.
 * Each chunk is filled with a pattern that depends on its tag and position.
 * A chunk is checked whenever it is touched, and everything at checkpoints.
 * The run stops at its first failure, since memory may be damaged by then.
 */
#include "postgres.h"

#include "api/args.h"

#include "common/pg_prng.h"
#include "lib/ilist.h"

#include "alloc/admit.h"
#include "alloc/compact.h"
#include "debug/check.h"
#include "server/contexts.h"

#define NCONTEXTS 16
#define NSLOTS 2048
#define CHECKPOINT_EVERY 8192

#define KIND_GENERATION AA_FIRST_EXTRA_KIND

typedef struct Shadow
{
	MemoryContext context; /* NULL if the entry is unused */
	struct Shadow *parent; /* NULL under the run's root */
	dlist_head chunks;
} Shadow;

typedef struct Slot
{
	char *data; /* NULL if the slot is unused */
	Size size;
	uint64 tag;
	Shadow *owner;
	dlist_node node;
} Slot;

typedef struct Run
{
	pg_prng_state generator;
	int kind;
	MemoryContext root;
	int64 unseen_bytes; /* in the account but not in the tree */
	char failure[256];	/* empty while all is well */
	Shadow shadows[NCONTEXTS];
	Slot slots[NSLOTS];
	Slot *sorted[NSLOTS];
} Run;

static inline uint64
below(Run *run, uint64 bound)
{
	return pg_prng_uint64(&run->generator) % bound;
}

static inline bool
expect(Run *run, bool condition, const char *failure)
{
	if (unlikely(!condition) && run->failure[0] == '\0')
		strlcpy(run->failure, failure, sizeof(run->failure));
	return condition;
}

/* Mostly small, often at a class boundary, now and then a big block. */
static Size
random_size(Run *run)
{
	uint64 dice = below(run, 10000);

	if (dice < 7000)
		return below(run, 160);
	if (dice < 8800)
		return below(run, 1200);
	if (dice < 9600)
		return ((Size) 1 << below(run, 14)) + below(run, 3) - 1;
	if (dice < 9980)
		return below(run, 12000);
	return below(run, dice < 9999 ? 200000 : 5000000);
}

/* Byte i of a chunk is a byte of tag + i / 8. */
static void
fill(const Slot *slot)
{
	Size words = slot->size / 8;
	uint64 last = slot->tag + words;

	for (Size i = 0; i < words; i++)
		((uint64 *) slot->data)[i] = slot->tag + i;
	memcpy(slot->data + words * 8, &last, slot->size % 8);
}

static bool
check_contents(Run *run, const Slot *slot, Size size)
{
	Size words = size / 8;
	uint64 last = slot->tag + words;
	uint64 differences = 0;

	for (Size i = 0; i < words; i++)
		differences |= ((uint64 *) slot->data)[i] ^ (slot->tag + i);
	return expect(run,
				  differences == 0 &&
					  memcmp(slot->data + words * 8, &last, size % 8) == 0,
				  "a chunk's contents have changed");
}

static bool
check_placement(Run *run, const Slot *slot)
{
	return expect(run, (uintptr_t) slot->data == MAXALIGN(slot->data),
				  "a chunk is misaligned") &&
		   expect(run,
				  GetMemoryChunkContext(slot->data) == slot->owner->context,
				  "a chunk has the wrong owner") &&
		   expect(run, GetMemoryChunkSpace(slot->data) > slot->size,
				  "a chunk is smaller than was asked");
}

static void
refill(Run *run, Slot *slot, Size size)
{
	slot->size = size;
	slot->tag = pg_prng_uint64(&run->generator);
	if (check_placement(run, slot))
		fill(slot);
}

static void
forget_chunk(Slot *slot)
{
	dlist_delete(&slot->node);
	slot->data = NULL;
}

static void
create_context(Run *run, Shadow *shadow)
{
	Shadow *parent = &run->shadows[below(run, NCONTEXTS)];
	Size init_block = (Size) 1024 << below(run, 4);
	Size max_block = init_block << below(run, 11);
	Size min_size = below(run, 4) == 0 ? init_block + 8 * below(run, 512) : 0;
	MemoryContext above;

	min_size = Min(min_size, max_block);
	shadow->parent = parent->context != NULL ? parent : NULL;
	above = parent->context != NULL ? parent->context : run->root;
	if (run->kind == KIND_GENERATION)
	{
		shadow->context = GenerationContextCreate(above, "stressed", min_size,
												  init_block, max_block);
		aa_start_using(shadow->context, AA_KIND_ALT);
		aa_count(shadow->context->mem_allocated);
	}
	else
		shadow->context = aa_create_context(run->kind, above, "stressed",
											min_size, init_block, max_block);
}

static void
chunk_operation(Run *run)
{
	Slot *slot = &run->slots[below(run, NSLOTS)];
	Size size = random_size(run);

	if (slot->data == NULL)
	{
		slot->owner = &run->shadows[below(run, NCONTEXTS)];
		if (slot->owner->context == NULL)
			create_context(run, slot->owner);
		slot->data = MemoryContextAlloc(slot->owner->context, size);
		dlist_push_head(&slot->owner->chunks, &slot->node);
		refill(run, slot, size);
	}
	else if (!check_contents(run, slot, slot->size))
		return;
	else if (below(run, 3) > 0)
	{
		pfree(slot->data);
		forget_chunk(slot);
	}
	else
	{
		/* Growing from the present size reaches the paths that do not copy. */
		if (below(run, 2) == 0 && slot->size < 4000000)
			size = slot->size + below(run, slot->size + 16);
		slot->data = repalloc(slot->data, size);
		if (check_contents(run, slot, Min(size, slot->size)))
			refill(run, slot, size);
	}
}

static bool
is_within(const Shadow *shadow, const Shadow *root)
{
	while (shadow != NULL && shadow != root)
		shadow = shadow->parent;
	return shadow != NULL;
}

static void
forget_chunks(Run *run, Shadow *shadow)
{
	while (!dlist_is_empty(&shadow->chunks))
	{
		Slot *slot = dlist_head_element(Slot, node, &shadow->chunks);

		(void) check_contents(run, slot, slot->size);
		forget_chunk(slot);
	}
}

static void
forget_descendants(Run *run, const Shadow *root)
{
	for (Shadow *shadow = run->shadows; shadow < run->shadows + NCONTEXTS;
		 shadow++)
	{
		if (shadow != root && shadow->context != NULL &&
			is_within(shadow, root))
		{
			forget_chunks(run, shadow);
			shadow->context = NULL;
		}
	}
}

static void
tree_operation(Run *run)
{
	Shadow *shadow = &run->shadows[below(run, NCONTEXTS)];
	Shadow *other = &run->shadows[below(run, NCONTEXTS)];
	MemoryContext context = shadow->context;

	if (context == NULL)
	{
		create_context(run, shadow);
		return;
	}
	switch (below(run, 6))
	{
		case 0:
			forget_chunks(run, shadow);
			MemoryContextResetOnly(context);
			break;
		case 1:
			forget_descendants(run, shadow);
			forget_chunks(run, shadow);
			MemoryContextReset(context);
			(void) expect(run, MemoryContextIsEmpty(context),
						  "a context is not empty after a reset");
			break;
		case 2:
			forget_descendants(run, shadow);
			MemoryContextDeleteChildren(context);
			break;
		case 3:
			forget_descendants(run, shadow);
			forget_chunks(run, shadow);
			MemoryContextDelete(context);
			shadow->context = NULL;
			break;
		case 4:
			aa_compact(context);
			break;
		default:
			shadow->parent =
				other->context == NULL || is_within(other, shadow) ? NULL :
																	 other;
			MemoryContextSetParent(
				context, shadow->parent != NULL ? other->context : run->root);
			break;
	}
}

static void
note_problem(const char *context_name, const char *problem, void *run)
{
	(void) expect(run, false, problem);
}

/*
 * Returns the bytes that the account has for contexts outside the tree, such as
 * those without a parent.  A run must not change this figure.
 */
static int64
unseen_bytes(void)
{
	int64 bytes = aa_account.held - aa_account.outside;

	aa_foreach_context(context, TopMemoryContext)
	{
		if (aa_table_of(context) != NULL)
			bytes -= (int64) context->mem_allocated;
	}
	return bytes;
}

static void
check_context(Run *run, Shadow *shadow)
{
	MemoryContext context = shadow->context;
	MemoryContextCounters counters = {0};
	Size live_space = 0;
	dlist_iter iter;

	aa_verify_context(context, note_problem, run);
	if (run->failure[0] != '\0')
		return;
	dlist_foreach(iter, &shadow->chunks)
		live_space +=
			GetMemoryChunkSpace(dlist_container(Slot, node, iter.cur)->data);
	context->methods->stats(context, NULL, NULL, &counters, false);

	(void) expect(
		run,
		context->parent ==
			(shadow->parent != NULL ? shadow->parent->context : run->root),
		"a context has the wrong parent");
	(void) expect(run, counters.totalspace == context->mem_allocated,
				  "a context's statistics disagree with mem_allocated");
	(void) expect(run, live_space + counters.freespace <= counters.totalspace,
				  "a context accounts for less than its live chunks");
	(void) expect(run, live_space == 0 || !MemoryContextIsEmpty(context),
				  "a context with live chunks claims to be empty");
}

static int
compare_addresses(const void *a, const void *b)
{
	const char *left = (*(Slot *const *) a)->data;
	const char *right = (*(Slot *const *) b)->data;

	return left < right ? -1 : left > right;
}

static void
checkpoint(Run *run)
{
	int count = 0;

	for (Slot *slot = run->slots; slot < run->slots + NSLOTS; slot++)
	{
		if (slot->data != NULL)
			run->sorted[count++] = slot;
	}
	qsort(run->sorted, count, sizeof(Slot *), compare_addresses);
	for (int i = 0; i < count; i++)
	{
		const Slot *slot = run->sorted[i];

		if (!expect(run,
					i + 1 == count ||
						slot->data + slot->size < run->sorted[i + 1]->data,
					"two chunks overlap") ||
			!check_contents(run, slot, slot->size) ||
			!check_placement(run, slot))
			return;
	}

	for (int i = 0; i < NCONTEXTS; i++)
	{
		if (run->shadows[i].context != NULL)
			check_context(run, &run->shadows[i]);
	}
	aa_verify_process(note_problem, run);
	(void) expect(run, unseen_bytes() == run->unseen_bytes,
				  "the count has drifted from the contexts");
}

AA_FUNCTION(aa_sql_stress)
{
	static const char *const extra_kinds[] = {"generation"};
	int64 seed = DatumGetInt64(aa_arg(fcinfo, 0, "seed"));
	int64 operations = aa_bigint_arg(fcinfo, 1, "operations", 0, PG_INT64_MAX);
	Run *run = palloc0(sizeof(Run));
	int64 step = 0;
	bool failed = false;
	AaRow row = {0};

	run->kind = aa_kind_arg(fcinfo, 2, extra_kinds, lengthof(extra_kinds));
	pg_prng_seed(&run->generator, (uint64) seed);
	for (int i = 0; i < NCONTEXTS; i++)
		dlist_init(&run->shadows[i].chunks);

	/* The root is below the current context, so an error deletes it too. */
	run->root = AllocSetContextCreate(CurrentMemoryContext, "aset_alt stress",
									  ALLOCSET_SMALL_SIZES);
	run->unseen_bytes = unseen_bytes();

	while (step < operations && !failed)
	{
		CHECK_FOR_INTERRUPTS();
		if (below(run, 400) == 0)
			tree_operation(run);
		else
			chunk_operation(run);
		step++;
		if (run->failure[0] == '\0' &&
			(step % CHECKPOINT_EVERY == 0 || step == operations))
			checkpoint(run);
		failed = run->failure[0] != '\0';
	}
	MemoryContextDelete(run->root);

	aa_add_bigint(&row, step);
	aa_add_bigint(&row, failed);
	aa_add_text(&row, failed ?
						  psprintf("seed %lld, step %lld: %s", (long long) seed,
								   (long long) step, run->failure) :
						  NULL);
	pfree(run);
	return aa_return_row(fcinfo, &row);
}
