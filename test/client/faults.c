/*
 * faults.c
 *	  Plants faults in the allocator, to show that stress() and verify() notice.
 */
#include "postgres.h"

#include "extension/aset_alt/aset_alt.h"
#include "fmgr.h"
#include "utils/builtins.h"

PG_FUNCTION_INFO_V1(client_plant_fault);
PG_FUNCTION_INFO_V1(client_damage);

/* Servers before 17 pass no flags; the unused argument does no harm there. */
typedef void *(*AllocMethod)(MemoryContext context, Size size, int flags);

static AllocMethod real_alloc;
static char fault[32];
static int countdown;

static bool
is(const char *name)
{
	return strcmp(fault, name) == 0;
}

/* Misbehaves once, some way into a stress run. */
static void *
faulty_alloc(MemoryContext context, Size size, int flags)
{
	static char *previous;
	static MemoryContext previous_context;
	char *last = previous;
	char *chunk;

	if (strcmp(context->name, "stressed") != 0)
		return real_alloc(context, size, flags);
	if (size < 64 || size > 128 || (--countdown > 0) || countdown < -1000 ||
		(context != previous_context && (is("overlap") || is("scribble"))))
	{
		chunk = real_alloc(context, size, flags);
		previous_context = size >= 128 && size <= 256 ? context : NULL;
		previous = chunk;
		return chunk;
	}

	countdown = -1000;
	if (is("overlap"))
		return last;
	if (is("short"))
		return real_alloc(context, 8, flags);
	if (is("owner"))
		return MemoryContextAlloc(CurrentMemoryContext, size);
	chunk = real_alloc(context, size, flags);
	if (is("misaligned"))
		return chunk + 4;
	if (is("scribble") && last != NULL)
		last[0] ^= 1;
	if (is("accounting"))
		context->mem_allocated += 8;
	return chunk;
}

/* Lasts for the session. */
Datum
client_plant_fault(PG_FUNCTION_ARGS)
{
	MemoryContext context = aa_context_create(AA_KIND_ALT, CurrentMemoryContext,
											  "probe", ALLOCSET_DEFAULT_SIZES);
	void *entry = (void *) &context->methods->alloc;
	AllocMethod replacement = faulty_alloc;

	text_to_cstring_buffer(PG_GETARG_TEXT_PP(0), fault, sizeof(fault));
	countdown = 500;
	if (real_alloc == NULL)
	{
		memcpy(&real_alloc, entry, sizeof(real_alloc));
		memcpy(entry, &replacement, sizeof(replacement));
	}
	PG_RETURN_VOID();
}

/* Damage a context named "damaged", or with undo mend and delete it. */
Datum
client_damage(PG_FUNCTION_ARGS)
{
	static MemoryContext context;
	static uint64 *word;
	static uint64 before;
	uint64 *chunks[3];

	if (PG_GETARG_BOOL(1))
	{
		if (word == NULL)
			elog(ERROR, "nothing has been damaged");
		*word = before;
		word = NULL;
		MemoryContextDelete(context);
		PG_RETURN_VOID();
	}

	text_to_cstring_buffer(PG_GETARG_TEXT_PP(0), fault, sizeof(fault));
	context = aa_context_create(AA_KIND_ALT, TopMemoryContext, "damaged",
								ALLOCSET_DEFAULT_SIZES);
	for (int i = 0; i < 3; i++)
		chunks[i] = MemoryContextAlloc(context, 64);
	pfree(chunks[0]);
	pfree(chunks[1]);

	word = is("header")		   ? &chunks[2][-1] :
		   is("mem_allocated") ? (uint64 *) &context->mem_allocated :
								 &chunks[1][0];
	before = *word;
	*word = is("lost chunk") ? 0 :
			is("cycle")		 ? before + 8 * (chunks[1] - chunks[0]) :
							   0x1000;
	PG_RETURN_VOID();
}
