/*
 * guard.c
 *	  Kind guard: alt with red zones, poison and a quarantine.
 *
 * Each chunk rides inside an ordinary alt chunk, its carrier:
 *
 *	carrier header | Guard: bookkeeping, zone, header | data | rear zone
 *
 * The server needs a header right before the data, so that doubles as part of
 * the front zone; its every byte is known.  The rear zone starts at the byte
 * after the size asked for.
 *
 * A freed small chunk is poisoned and detained in a ring of its context's
 * before its carrier is freed.  A freed large chunk, and at reset or delete
 * every block, goes to the process's quarantine (quarantine.c).  Poison is
 * checked on the way out of either.
 *
 * A finding is an ERROR only where the caller passed us the damaged chunk and
 * an ERROR is safe.  The damage is repaired first, so it is reported once.
 */
#include "postgres.h"

#include "allocator/admit.h"
#include "allocator/callers.h"
#include "allocator/guard.h"
#include "allocator/tables.h"
#include "ledger/limits.h"

#define ZONE_WORD UINT64CONST(0xFDFDFDFDFDFDFDFD)
#define POISON_WORD UINT64CONST(0x7F7F7F7F7F7F7F7F)
#define JUNK_BYTE 0xCB
#define REAR_ZONE 16

/* Bytes of freed small chunks that one context detains. */
#define MAX_DETAINED (256 * 1024)

typedef enum GuardState
{
	GUARD_LIVE = 0xA1,
	GUARD_DETAINED,	   /* freed, and in its context's ring */
	GUARD_RELEASED,	   /* its carrier is free too */
	GUARD_QUARANTINED, /* its block is; the context may be gone */
} GuardState;

typedef struct Guard
{
	struct Guard *next; /* in the ring; a free carrier's link replaces it */
	void *caller;
	uint64 state : 8;
	uint64 size : 56; /* bytes asked for */
	uint64 zone;
	AaChunk header;
} Guard;

#define FRONT_ZONE (sizeof(Guard) - offsetof(Guard, zone))
#define PROBLEM_SIZE (128 + AA_FUNCTION_NAME_SIZE)

static const uint64 rear_zone[REAR_ZONE / 8] = {ZONE_WORD, ZONE_WORD};

/* On 15 it stands in as the owner of chunks whose context may be gone. */
static MemoryContextMethods tomb_methods;
static MemoryContextData tomb = {.type = T_AllocSetContext,
								 .methods = &tomb_methods,
								 .name = "freed memory"};

static inline Guard *
guard_of(void *pointer)
{
	Guard *guard = (Guard *) pointer - 1;

	AA_MARK_DEFINED(guard, sizeof(Guard));
	return guard;
}

static inline Guard *
guard_in(AaChunk *carrier)
{
	return guard_of((Guard *) (carrier + 1) + 1);
}

static inline AaChunk *
carrier_of(Guard *guard)
{
	return aa_chunk_of(guard);
}

static inline char *
data_of(Guard *guard)
{
	return (char *) (guard + 1);
}

static inline void
write_front(Guard *guard, MemoryContext owner)
{
	memset(&guard->zone, (uint8) ZONE_WORD, FRONT_ZONE);
	aa_chunk_stamp_payload(&guard->header, owner, AA_TAG_GUARD, ZONE_WORD);
	AA_MARK_DEFINED(&guard->header, sizeof(AaChunk));
}

static inline MemoryContext
expected_owner(Guard *guard)
{
	return guard->state == GUARD_QUARANTINED ?
			   &tomb :
			   aa_chunk_owner(carrier_of(guard));
}

/* False if an underflow has reached even the bookkeeping. */
static inline bool
is_readable(Guard *guard)
{
	AaChunk *carrier = carrier_of(guard);

	return guard->state >= GUARD_LIVE && guard->state <= GUARD_QUARANTINED &&
		   sizeof(AaChunk) + sizeof(Guard) + guard->size + REAR_ZONE <=
			   aa_chunk_span(carrier);
}

static inline bool
is_poisoned(Guard *guard)
{
	const uint64 *words = (const uint64 *) data_of(guard);
	Size count = MAXALIGN(guard->size) / 8;

	/* If each word equals the next, all equal the first. */
	if (count > 8)
		return words[0] == POISON_WORD &&
			   memcmp(words, words + 1, (count - 1) * 8) == 0;
	for (Size i = 0; i < count; i++)
	{
		if (words[i] != POISON_WORD)
			return false;
	}
	return true;
}

static inline bool
front_is_intact(Guard *guard)
{
	Guard expected;

	write_front(&expected, expected_owner(guard));
	return memcmp(&guard->zone, &expected.zone, FRONT_ZONE) == 0;
}

static pg_attribute_always_inline bool
is_intact(Guard *guard)
{
	bool intact;

	AA_IGNORE_MARKS();
	intact = is_readable(guard) && front_is_intact(guard) &&
			 (guard->state == GUARD_LIVE ? memcmp(data_of(guard) + guard->size,
												  rear_zone, REAR_ZONE) == 0 :
										   is_poisoned(guard));
	AA_HEED_MARKS();
	return intact;
}

static inline void
write_rear(Guard *guard)
{
	AA_MARK_UNDEFINED(data_of(guard) + guard->size, REAR_ZONE);
	memcpy(data_of(guard) + guard->size, rear_zone, REAR_ZONE);
	AA_MARK_NOACCESS(data_of(guard) + guard->size, REAR_ZONE);
}

static inline void
poison(Guard *guard)
{
	AA_MARK_UNDEFINED(data_of(guard), MAXALIGN(guard->size));
	memset(data_of(guard), AA_POISON, MAXALIGN(guard->size));
	AA_MARK_NOACCESS(data_of(guard), MAXALIGN(guard->size));
}

static void
describe(char *text, const char *what, Guard *guard, int64 offset)
{
	char function[AA_FUNCTION_NAME_SIZE];

	aa_name_function(guard->caller, function);
	snprintf(text, PROBLEM_SIZE,
			 "%s at offset %lld of a chunk of %llu bytes allocated by %s", what,
			 (long long) offset, (unsigned long long) guard->size, function);
}

/* Say what is wrong with a chunk that is not intact. */
static pg_noinline void
diagnose(Guard *guard, char *text)
{
	const char *data = data_of(guard);
	bool live = guard->state == GUARD_LIVE;
	int64 offset;

	AA_IGNORE_MARKS();
	if (!is_readable(guard))
		strlcpy(text,
				"underflow or overflow that has destroyed a chunk's header",
				PROBLEM_SIZE);
	else if (!front_is_intact(guard))
	{
		Guard expected;

		write_front(&expected, expected_owner(guard));
		for (offset = -1; data[offset] == data_of(&expected)[offset]; offset--)
			;
		describe(text, live ? "underflow" : "use after free", guard, offset);
	}
	else
	{
		char good = live ? (char) ZONE_WORD : AA_POISON;

		for (offset = live ? (int64) guard->size : 0; data[offset] == good;
			 offset++)
			;
		describe(text, live ? "overflow" : "use after free", guard, offset);
	}
	AA_HEED_MARKS();
}

static void
repair_chunk(Guard *guard)
{
	/* What cannot be read is written off as an empty freed chunk. */
	if (!is_readable(guard))
	{
		guard->state = GUARD_RELEASED;
		guard->size = 0;
		guard->caller = NULL;
	}
	write_front(guard, expected_owner(guard));
	if (guard->state == GUARD_LIVE)
		write_rear(guard);
	else
		poison(guard);
}

static pg_noinline void
report_damage(Guard *guard, const char *context_name, bool repair,
			  AaProblemFn report, void *arg)
{
	char text[PROBLEM_SIZE];

	diagnose(guard, text);
	if (repair)
		repair_chunk(guard);
	report(context_name, text, arg);
}

/* An AaProblemFn for the chunk that the caller has passed us. */
static void
raise_if_safe(const char *context_name, const char *text, void *arg)
{
	if (aa_error_is_safe() && !aa_error_in_flight())
		aa_report_problem(ERROR, context_name, text);
	aa_warn_of_problem(context_name, text, arg);
}

static void
raise_always(const char *context_name, const char *text, void *arg)
{
	aa_report_problem(ERROR, context_name, text);
}

static const char *
context_name_of(Guard *guard)
{
	const char *name = aa_quarantine_context_name(guard);

	if (name != NULL)
		return name;
	return guard->state == GUARD_QUARANTINED || !is_readable(guard) ?
			   "(unknown)" :
			   aa_context_name(aa_chunk_owner(carrier_of(guard)));
}

static pg_noinline void
report_misuse(Guard *guard, const char *what, AaProblemFn report)
{
	char text[PROBLEM_SIZE];

	describe(text, what, guard, 0);
	report(context_name_of(guard), text, NULL);
}

/* Check a chunk that we were passed.  Returns whether it is a live one. */
static inline bool
check_argument(Guard *guard, const char *if_freed, AaProblemFn report_freed)
{
	if (unlikely(guard->state != GUARD_LIVE && is_readable(guard)))
		report_misuse(guard, if_freed, report_freed);
	else if (unlikely(!is_intact(guard)))
		report_damage(guard, context_name_of(guard), true, raise_if_safe, NULL);
	return guard->state == GUARD_LIVE;
}

static void *
tomb_alloc(MemoryContext context, Size size, int flags)
{
	raise_always(tomb.name, "use after free of a chunk's context", NULL);
	return NULL;
}

AA_ALLOC_METHOD(tomb_alloc);

static pg_noinline void
prepare_process(void)
{
	tomb_methods = aa_alt_methods;
	tomb_methods.alloc = tomb_alloc_method;
	aa_guard_catch_faults();
}

/* A new chunk, of which the caller will fill the first "filled" bytes. */
static inline void *
make_chunk(MemoryContext context, Size size, int flags, Size filled)
{
	Guard *guard;

	if (unlikely(tomb_methods.alloc == NULL))
		prepare_process();
	aa_shim_check_size(context, size, flags);
	guard =
		aa_call_alloc(&aa_alt_methods, context,
					  Min(sizeof(Guard) + size + REAR_ZONE, MaxAllocHugeSize),
					  flags | MCXT_ALLOC_HUGE);
	if (unlikely(guard == NULL))
		return NULL;

	AA_MARK_DEFINED(guard, sizeof(Guard));
	guard->caller = aa_find_caller();
	guard->state = GUARD_LIVE;
	guard->size = size;
	write_front(guard, context);
	memset(data_of(guard) + filled, JUNK_BYTE, size - filled);
	AA_MARK_UNDEFINED(data_of(guard), size);
	write_rear(guard);
	return data_of(guard);
}

static inline void *
guard_alloc(MemoryContext context, Size size, int flags)
{
	return make_chunk(context, size, flags, 0);
}

static inline void
quarantine_chunk(Guard *guard)
{
	if (guard->state == GUARD_LIVE)
		poison(guard);
	else if (guard->state == GUARD_RELEASED)
		guard->size = 0;
	guard->state = GUARD_QUARANTINED;
	write_front(guard, &tomb);
}

static void
release_oldest(AaSet *set)
{
	Guard *newest = guard_of(data_of(set->last_freed));
	Guard *oldest = guard_of(data_of(newest->next));

	/* Its link cannot be trusted; leave the ring's chunks until the reset. */
	if (unlikely(!is_readable(oldest)))
	{
		set->last_freed = NULL;
		set->detained = 0;
		return;
	}
	newest->next = oldest->next;
	set->detained -= aa_chunk_span(carrier_of(oldest));
	if (unlikely(!is_intact(oldest)))
		report_damage(oldest, aa_context_name(&set->header), true,
					  aa_warn_of_problem, NULL);
	oldest->state = GUARD_RELEASED;
	aa_chunk_free(oldest);
}

static void
retire(Guard *guard)
{
	AaChunk *carrier = carrier_of(guard);
	AaSet *set = (AaSet *) aa_chunk_owner(carrier);
	Guard *newest = set->last_freed;

	if (aa_chunk_tag(carrier) == AA_TAG_LARGE)
	{
		quarantine_chunk(guard);
		aa_block_unlink(set, aa_large_block(carrier));
		aa_quarantine_add(aa_large_block(carrier),
						  aa_context_name(&set->header));
		return;
	}

	poison(guard);
	guard->state = GUARD_DETAINED;
	if (newest != NULL)
	{
		newest = guard_of(data_of(newest));
		guard->next = newest->next;
		newest->next = guard;
	}
	else
		guard->next = guard;
	set->last_freed = guard;
	set->detained += aa_class_span[aa_chunk_tag(carrier)];
	while (set->detained > MAX_DETAINED)
		release_oldest(set);
}

void
aa_guard_free(void *pointer)
{
	Guard *guard = guard_of(pointer);

	if (check_argument(guard, "double free", raise_if_safe))
		retire(guard);
}

/* Always moves the chunk, so that a stale pointer to it is found. */
void *
aa_guard_realloc(void *pointer, Size size, int flags)
{
	Guard *guard = guard_of(pointer);
	Size kept;
	void *moved;

	if (!check_argument(guard, "use after free", raise_always))
		raise_always("(unknown)", "repalloc of a destroyed chunk", NULL);
	kept = Min(size, guard->size);
	moved = make_chunk(aa_chunk_owner(carrier_of(guard)), size, flags, kept);
	if (moved != NULL)
	{
		memcpy(moved, pointer, kept);
		retire(guard);
	}
	return moved;
}

MemoryContext
aa_guard_owner(void *pointer)
{
	return expected_owner(guard_of(pointer));
}

Size
aa_guard_size(void *pointer)
{
	return guard_of(pointer)->size;
}

/* The data of the chunk in a carrier, or NULL if it has been freed. */
void *
aa_guard_live_data(AaChunk *carrier)
{
	return !aa_chunk_is_free(carrier) &&
				   guard_in(carrier)->state == GUARD_LIVE ?
			   data_of(guard_in(carrier)) :
			   NULL;
}

/* Check the chunks of one block, and if asked prepare them for quarantine. */
static pg_attribute_always_inline void
check_chunks(const AaBlockWalk *walk, const char *context_name, bool repair,
			 bool quarantine, AaProblemFn report, void *arg)
{
	for (AaChunk *carrier = aa_next_chunk(walk, NULL); carrier != NULL;
		 carrier = aa_next_chunk(walk, carrier))
	{
		Guard *guard = guard_in(carrier);

		if (aa_chunk_is_free(carrier) || !aa_chunk_is_data(carrier))
		{
			/* A stale pointer to it must not lead to the context. */
			if (quarantine && aa_chunk_is_free(carrier) &&
				aa_chunk_span(carrier) > sizeof(AaChunk) + sizeof(Guard))
			{
				guard->state = GUARD_RELEASED;
				quarantine_chunk(guard);
			}
			continue;
		}
		if (unlikely(!is_intact(guard)))
			report_damage(guard, context_name, repair, report, arg);
		if (quarantine)
			quarantine_chunk(guard);
	}
}

void
aa_guard_verify(AaSet *set, AaProblemFn report, void *arg)
{
	AaBlockWalk walk = {0};

	while (aa_next_block(set, &walk))
		check_chunks(&walk, aa_context_name(&set->header), false, false, report,
					 arg);
}

static inline AaBlockWalk
walk_of_idle_block(AaBlock *block)
{
	bool dedicated = block->live == AA_DEDICATED;

	return (AaBlockWalk){.start = (char *) (block + 1),
						 .unused = (char *) block +
								   (dedicated ? block->size : block->used),
						 .dedicated = dedicated};
}

/* Check a block in quarantine. */
void
aa_guard_check_block(AaBlock *block, const char *context_name, bool repair,
					 AaProblemFn report, void *arg)
{
	AaBlockWalk walk = walk_of_idle_block(block);

	check_chunks(&walk, context_name, repair, false, report, arg);
}

static void
guard_reset(MemoryContext context)
{
	AaSet *set = (AaSet *) context;
	const char *name = aa_context_name(context);
	AaBlock *block = aa_active_block(set);

	if (block != NULL)
		block->used = set->unused - (char *) block;
	set->unused = set->end = (char *) set + set->keeper_start;
	set->lists = aa_no_lists;
	set->loose = NULL;
	set->last_freed = NULL;
	set->detained = 0;

	while ((block = set->blocks) != NULL)
	{
		AaBlockWalk walk = walk_of_idle_block(block);

		aa_block_unlink(set, block);
		check_chunks(&walk, name, true, true, aa_warn_of_problem, NULL);
		aa_quarantine_add(block, name);
	}
}

/* If a live chunk's header has lost its owner, repair it and raise an error. */
void
aa_guard_raise_lost_owner(void)
{
	aa_foreach_context(context, TopMemoryContext)
	{
		AaSet *set = aa_set_of(context);
		AaBlockWalk walk = {0};

		while (set != NULL && set->table == AA_TABLE_GUARD &&
			   aa_next_block(set, &walk))
		{
			for (AaChunk *carrier = aa_next_chunk(&walk, NULL); carrier != NULL;
				 carrier = aa_next_chunk(&walk, carrier))
			{
				if (aa_chunk_is_data(carrier) && !aa_chunk_is_free(carrier) &&
					aa_chunk_owner(&guard_in(carrier)->header) != context)
					report_damage(guard_in(carrier), aa_context_name(context),
								  true, raise_always, NULL);
			}
		}
	}
}

AA_ALLOC_METHOD(guard_alloc);

const MemoryContextMethods aa_guard_methods = {
	.alloc = guard_alloc_method,
	.reset = guard_reset,
	.delete_context = aa_set_delete,
};
