/*
 * profile.c
 *	  A sampling heap profiler.
 *
 * Samples fall on allocated bytes as a Poisson process, so a chunk of s bytes
 * is sampled with probability p = 1 - exp(-s / interval), and stands for s / p
 * bytes.  That makes the estimates unbiased for chunks of every size.
 *
 * Unwinding is what costs.  A loop samples the same stack again and again, so
 * we remember where on the stack its return addresses lay; if they are all
 * still there, it is the same stack.
 *
 * This runs inside allocator methods, so the tables have a fixed size and are
 * in no context.  Index 0 in any of them means "none".
 */
#include "postgres.h"

#include <math.h>

#include "common/hashfn.h"
#include "common/pg_prng.h"
#include "miscadmin.h"

#include "debug/profile.h"
#include "server/contexts.h"
#include "server/unwinder.h"

#define MAX_SAMPLES 65536
#define MAX_STACKS 16384
#define NRECENT 64

/* Room for the allocator's own frames, which are dropped. */
#define UNWIND_DEPTH (AA_PROFILE_DEPTH + 16)

/* A sampled chunk that is still live. */
typedef struct Sample
{
	void *pointer;
	MemoryContext context;
	int64 weight; /* bytes that it stands for */
	uint16 stack;
	uint16 next_by_pointer; /* also links the unused samples */
	uint16 next_by_context;
	uint16 prev_by_context;
} Sample;

typedef struct RecentStack
{
	void *frame; /* of find_stack(), when it unwound this stack */
	uint16 stack;
	void **slots[AA_PROFILE_DEPTH];
} RecentStack;

typedef struct Profile
{
	int nsamples; /* ever used */
	uint16 unused_sample;
	int nstacks;
	uint16 stack_index[2 * MAX_STACKS]; /* open addressing */
	RecentStack recent[NRECENT];
	Sample samples[MAX_SAMPLES];
	AaProfileEntry stacks[MAX_STACKS]; /* 0 takes what does not fit */
} Profile;

AA_BULKY AaSampler aa_sampler;

static struct
{
	Profile *profile; /* NULL before the first one */
	double mean_interval;
	pg_prng_state generator;
} state;

/* Draws the distance to the next sample. */
void
aa_profile_restart_countdown(void)
{
	aa_sampler.countdown =
		aa_sampler.on ? (int64) (-log1p(-pg_prng_double(&state.generator)) *
								 state.mean_interval) :
						PG_INT64_MAX;
}

/* Is the present stack the one that was unwound for this entry? */
static bool
is_on_stack(const RecentStack *recent, void *frame, const char *context_name)
{
	const AaProfileEntry *entry = &state.profile->stacks[recent->stack];

	if (recent->frame != frame || strcmp(entry->context, context_name) != 0)
		return false;
	for (int i = 0; i < entry->depth; i++)
	{
		if (recent->slots[i] == NULL ||
			aa_read_slot(recent->slots[i]) != entry->addresses[i])
			return false;
	}
	return true;
}

/* Finds or adds a stack.  Returns its index, or 0 if the table is full. */
static uint16
intern_stack(const AaProfileEntry *key)
{
	Size length = offsetof(AaProfileEntry, samples);
	uint32 position = hash_bytes((const unsigned char *) key, (int) length);

	for (;; position++)
	{
		uint16 *index =
			&state.profile->stack_index[position % (2 * MAX_STACKS)];

		if (*index == 0 && state.profile->nstacks < MAX_STACKS - 1)
		{
			*index = ++state.profile->nstacks;
			state.profile->stacks[*index] = *key;
		}
		if (*index == 0 ||
			memcmp(&state.profile->stacks[*index], key, length) == 0)
			return *index;
	}
}

static pg_noinline uint16
find_stack(MemoryContext context)
{
	void *frame = __builtin_frame_address(0);
	RecentStack *recent =
		&state.profile
			 ->recent[murmurhash32((uint32) ((uintptr_t) frame ^
											 (uintptr_t) aa_find_caller())) %
					  NRECENT];
	AaFrame frames[UNWIND_DEPTH];
	AaProfileEntry key;
	int count;
	int first = 0;

	memset(&key, 0, sizeof(key));
	aa_copy_name(key.context, sizeof(key.context), aa_context_name(context));
	if (is_on_stack(recent, frame, key.context))
		return recent->stack;

	count = aa_unwind(frames, lengthof(frames));
	while (first < count && aa_is_allocator_code(frames[first].address))
		first++;
	key.depth = Min(count - first, AA_PROFILE_DEPTH);
	for (int i = 0; i < key.depth; i++)
	{
		key.addresses[i] = frames[first + i].address;
		recent->slots[i] = frames[first + i].slot;
	}
	recent->stack = intern_stack(&key);
	recent->frame = recent->stack != 0 ? frame : NULL;
	return recent->stack;
}

static void
keep_sample(Sample sample)
{
	uint16 *by_pointer =
		&aa_sampler.by_pointer[aa_profile_hash(sample.pointer)];
	uint16 *by_context =
		&aa_sampler.by_context[aa_profile_hash(sample.context)];
	uint16 index = state.profile->unused_sample;

	if (index != 0)
		state.profile->unused_sample =
			state.profile->samples[index].next_by_pointer;
	else if (state.profile->nsamples < MAX_SAMPLES - 1)
		index = ++state.profile->nsamples;
	else
		return;

	sample.next_by_pointer = *by_pointer;
	sample.next_by_context = *by_context;
	state.profile->samples[*by_context].prev_by_context = index;
	state.profile->samples[index] = sample;
	*by_pointer = *by_context = index;
	state.profile->stacks[sample.stack].live_bytes += sample.weight;
}

/* Records a sample for a new chunk, in which the countdown has run out. */
void
aa_profile_sample(MemoryContext context, void *pointer, Size size)
{
	Sample sample = {.pointer = pointer, .context = context};

	if (!aa_sampler.on || size == 0)
		return;
	sample.weight =
		llround((double) size / -expm1(-(double) size / state.mean_interval));
	sample.stack = find_stack(sample.context);
	state.profile->stacks[sample.stack].samples++;
	state.profile->stacks[sample.stack].total_bytes += sample.weight;
	keep_sample(sample);
}

void
aa_profile_forget_chunk(void *pointer)
{
	uint16 *link = &aa_sampler.by_pointer[aa_profile_hash(pointer)];
	Sample *sample;
	uint16 index;

	while (*link != 0 && state.profile->samples[*link].pointer != pointer)
		link = &state.profile->samples[*link].next_by_pointer;
	if ((index = *link) == 0)
		return;
	sample = &state.profile->samples[index];
	*link = sample->next_by_pointer;

	if (sample->prev_by_context != 0)
		state.profile->samples[sample->prev_by_context].next_by_context =
			sample->next_by_context;
	else
		aa_sampler.by_context[aa_profile_hash(sample->context)] =
			sample->next_by_context;
	state.profile->samples[sample->next_by_context].prev_by_context =
		sample->prev_by_context;

	state.profile->stacks[sample->stack].live_bytes -= sample->weight;
	sample->next_by_pointer = state.profile->unused_sample;
	state.profile->unused_sample = index;
}

void
aa_profile_forget_context(MemoryContext context)
{
	uint16 index = aa_sampler.by_context[aa_profile_hash(context)];

	while (index != 0)
	{
		Sample *sample = &state.profile->samples[index];

		index = sample->next_by_context;
		if (sample->context == context)
			aa_profile_forget_chunk(sample->pointer);
	}
}

static void
forget_live_samples(void)
{
	memset(aa_sampler.by_pointer, 0, sizeof(aa_sampler.by_pointer));
	memset(aa_sampler.by_context, 0, sizeof(aa_sampler.by_context));
}

static void
replace_profile(bool wanted)
{
	forget_live_samples();
	free(state.profile);
	state.profile = wanted ? calloc(1, sizeof(Profile)) : NULL;
	aa_sampler.on = state.profile != NULL;

	/* The same work in a new profile gets the same samples. */
	pg_prng_seed(&state.generator, 1);
	aa_profile_restart_countdown();
}

void
aa_profile_clear(void)
{
	replace_profile(aa_sampler.on);
}

/* Switching on starts a new profile; switching off keeps it for reading. */
void
aa_profile_switch(int interval)
{
	if (interval == (int) state.mean_interval)
		return;
	state.mean_interval = interval;
	if (interval > 0 && !aa_sampler.on)
		replace_profile(true);
	else if (interval == 0)
	{
		aa_sampler.on = false;
		forget_live_samples();
	}
	aa_profile_restart_countdown();
}

/*
 * Returns a copy of the profile's entries in the current context, and their
 * number in *count.  Entry 0 sums up the stacks that did not fit the table.
 */
AaProfileEntry *
aa_profile_copy(int *count)
{
	int64 countdown = aa_sampler.countdown;
	AaProfileEntry *entries;

	*count = state.profile != NULL ? state.profile->nstacks + 1 : 0;

	/* The copy should not appear in itself. */
	aa_sampler.countdown = PG_INT64_MAX;
	entries =
		palloc_extended(*count * sizeof(AaProfileEntry), MCXT_ALLOC_NO_OOM);
	aa_sampler.countdown = countdown;
	if (entries == NULL)
		ereport(ERROR,
				(errcode(ERRCODE_OUT_OF_MEMORY), errmsg("out of memory")));

	if (state.profile != NULL)
		memcpy(entries, state.profile->stacks, *count * sizeof(AaProfileEntry));
	return entries;
}
