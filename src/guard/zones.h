/*
 * zones.h
 *	  The layout of a guard chunk, and the checks of its red zones and poison.
 *
 * Each chunk lies inside an ordinary alt chunk, its carrier:
 *
 *	carrier header | AaGuard: bookkeeping, zone, header | data | rear zone
 *
 * The server needs a chunk header right before the data.  Every byte of that
 * header is known, so it also serves as a part of the front red zone.  The rear
 * zone starts at the byte after the size asked for.  The data of a freed chunk
 * is filled with poison.
 */
#ifndef AA_ZONES_H
#define AA_ZONES_H

#include "alloc/problem.h"
#include "alloc/walk.h"
#include "server/unwinder.h"

#define AA_ZONE_WORD UINT64CONST(0xFDFDFDFDFDFDFDFD)
#define AA_POISON_WORD UINT64CONST(0x7F7F7F7F7F7F7F7F)
#define AA_REAR_ZONE 16
#define AA_REAR_ZONE_BYTES ((const uint64[]){AA_ZONE_WORD, AA_ZONE_WORD})

typedef enum AaGuardState
{
	AA_GUARD_LIVE = 0xA1,
	AA_GUARD_IN_RING,  /* freed, and in its context's ring */
	AA_GUARD_RELEASED, /* its carrier is free too */
	AA_GUARD_DETACHED, /* its block is in quarantine; the context may be gone */
} AaGuardState;

typedef struct AaGuard
{
	struct AaGuard *next; /* in the ring; a free carrier's link replaces it */
	void *caller;
	uint64 state : 8;
	uint64 size : 56; /* bytes asked for */
	uint64 zone;
	AaChunk header;
} AaGuard;

#define AA_FRONT_ZONE (sizeof(AaGuard) - offsetof(AaGuard, zone))

/*
 * The owner of all detached chunks, whose real context may be gone.  On 15,
 * pfree() needs a valid context in the header in order to reach our code.
 */
extern AA_HIDDEN MemoryContextData aa_freed_context;

extern void aa_guard_describe(char *text, const char *what, AaGuard *guard,
							  int64 offset);
extern void aa_guard_report_damage(AaGuard *guard, const char *context_name,
								   bool repair, AaProblemFn report, void *arg);
extern void aa_guard_raise(const char *context_name, const char *text,
						   void *arg);
extern void aa_guard_check_block(AaBlock *block, const char *context_name,
								 bool repair, AaProblemFn report, void *arg);

static inline AaGuard *
aa_guard_of(void *pointer)
{
	AaGuard *guard = (AaGuard *) pointer - 1;

	AA_MARK_DEFINED(guard, sizeof(AaGuard));
	return guard;
}

static inline AaGuard *
aa_guard_in(AaChunk *carrier)
{
	return aa_guard_of((AaGuard *) (carrier + 1) + 1);
}

static inline AaChunk *
aa_guard_carrier(AaGuard *guard)
{
	return aa_chunk_of(guard);
}

static inline char *
aa_guard_data(AaGuard *guard)
{
	return (char *) (guard + 1);
}

static inline void
aa_guard_write_front(AaGuard *guard, MemoryContext owner)
{
	memset(&guard->zone, (uint8) AA_ZONE_WORD, AA_FRONT_ZONE);
	aa_chunk_stamp_payload(&guard->header, owner, AA_TAG_GUARD, AA_ZONE_WORD);
	AA_MARK_DEFINED(&guard->header, sizeof(AaChunk));
}

static inline MemoryContext
aa_guard_owner(AaGuard *guard)
{
	return guard->state == AA_GUARD_DETACHED ?
			   &aa_freed_context :
			   aa_chunk_owner(aa_guard_carrier(guard));
}

/* False if an underflow has reached even the bookkeeping. */
static inline bool
aa_guard_is_readable(AaGuard *guard)
{
	AaChunk *carrier = aa_guard_carrier(guard);

	return guard->state >= AA_GUARD_LIVE && guard->state <= AA_GUARD_DETACHED &&
		   sizeof(AaChunk) + sizeof(AaGuard) + guard->size + AA_REAR_ZONE <=
			   aa_chunk_span(carrier);
}

static inline bool
aa_guard_is_poisoned(AaGuard *guard)
{
	const uint64 *words = (const uint64 *) aa_guard_data(guard);
	Size count = MAXALIGN(guard->size) / 8;

	/* If each word equals the next, all equal the first. */
	if (count > 8)
		return words[0] == AA_POISON_WORD &&
			   memcmp(words, words + 1, (count - 1) * 8) == 0;
	for (Size i = 0; i < count; i++)
	{
		if (words[i] != AA_POISON_WORD)
			return false;
	}
	return true;
}

static inline bool
aa_guard_front_is_intact(AaGuard *guard)
{
	AaGuard expected;

	aa_guard_write_front(&expected, aa_guard_owner(guard));
	return memcmp(&guard->zone, &expected.zone, AA_FRONT_ZONE) == 0;
}

static pg_attribute_always_inline bool
aa_guard_is_intact(AaGuard *guard)
{
	bool intact;

	AA_IGNORE_MARKS();
	intact = aa_guard_is_readable(guard) && aa_guard_front_is_intact(guard) &&
			 (guard->state == AA_GUARD_LIVE ?
				  memcmp(aa_guard_data(guard) + guard->size, AA_REAR_ZONE_BYTES,
						 AA_REAR_ZONE) == 0 :
				  aa_guard_is_poisoned(guard));
	AA_HEED_MARKS();
	return intact;
}

static inline void
aa_guard_write_rear(AaGuard *guard)
{
	AA_MARK_UNDEFINED(aa_guard_data(guard) + guard->size, AA_REAR_ZONE);
	memcpy(aa_guard_data(guard) + guard->size, AA_REAR_ZONE_BYTES,
		   AA_REAR_ZONE);
	AA_MARK_NOACCESS(aa_guard_data(guard) + guard->size, AA_REAR_ZONE);
}

static inline void
aa_guard_poison(AaGuard *guard)
{
	AA_MARK_UNDEFINED(aa_guard_data(guard), MAXALIGN(guard->size));
	memset(aa_guard_data(guard), AA_POISON, MAXALIGN(guard->size));
	AA_MARK_NOACCESS(aa_guard_data(guard), MAXALIGN(guard->size));
}

/* Prepares a chunk for its block's quarantine. */
static inline void
aa_guard_detach(AaGuard *guard)
{
	if (guard->state == AA_GUARD_LIVE)
		aa_guard_poison(guard);
	else if (guard->state == AA_GUARD_RELEASED)
		guard->size = 0;
	guard->state = AA_GUARD_DETACHED;
	aa_guard_write_front(guard, &aa_freed_context);
}

/* Checks the chunks of one block, and detaches them if asked. */
static pg_attribute_always_inline void
aa_guard_check_chunks(const AaBlockInfo *block, const char *context_name,
					  bool repair, bool detach, AaProblemFn report, void *arg)
{
	for (AaChunk *carrier = aa_next_chunk(block, NULL); carrier != NULL;
		 carrier = aa_next_chunk(block, carrier))
	{
		AaGuard *guard = aa_guard_in(carrier);

		if (aa_chunk_is_free(carrier) || !aa_chunk_is_data(carrier))
		{
			/* A stale pointer to a free chunk must not lead to its context. */
			if (detach && aa_chunk_is_free(carrier) &&
				aa_chunk_span(carrier) > sizeof(AaChunk) + sizeof(AaGuard))
			{
				guard->state = AA_GUARD_RELEASED;
				aa_guard_detach(guard);
			}
			continue;
		}
		if (unlikely(!aa_guard_is_intact(guard)))
			aa_guard_report_damage(guard, context_name, repair, report, arg);
		if (detach)
			aa_guard_detach(guard);
	}
}

/* Describes a block that is not a set's active one. */
static inline AaBlockInfo
aa_guard_block_info(AaBlock *block)
{
	bool dedicated = block->live == AA_DEDICATED;

	return (AaBlockInfo){.start = (char *) (block + 1),
						 .unused = (char *) block +
								   (dedicated ? block->size : block->used),
						 .dedicated = dedicated};
}

#endif /* AA_ZONES_H */
