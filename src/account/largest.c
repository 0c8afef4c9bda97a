/*
 * largest.c
 *	  Finds and describes the contexts that hold the most.
 *
 * The search runs inside the allocator, so it sums by name in a hash table of
 * fixed size.  When there are too many names, the smaller sums are forgotten.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "lib/stringinfo.h"
#include "utils/builtins.h"

#include "account/largest.h"
#include "server/contexts.h"

#define NSUMS 256
#define MAX_PROBES 8

typedef struct Sum
{
	const char *name;
	int64 contexts;
	int64 bytes;
} Sum;

/*
 * Adds a context to the sum for its name.  If none of the probed entries has
 * that name, the context replaces the smallest of them, provided that it is
 * larger.
 */
static void
add_context(Sum sums[NSUMS], MemoryContext context)
{
	const char *name = aa_context_name(context);
	uint32 hash = hash_bytes((const unsigned char *) name, (int) strlen(name));
	Sum *smallest = NULL;

	for (uint32 i = 0; i < MAX_PROBES; i++)
	{
		Sum *sum = &sums[(hash + i) % NSUMS];

		if (sum->name != NULL && strcmp(sum->name, name) == 0)
		{
			sum->contexts++;
			sum->bytes += (int64) context->mem_allocated;
			return;
		}
		if (smallest == NULL || sum->bytes < smallest->bytes)
			smallest = sum;
	}
	if ((int64) context->mem_allocated > smallest->bytes)
		*smallest = (Sum){name, 1, (int64) context->mem_allocated};
}

/* Fills in *largest by walking all contexts.  Does not allocate or throw. */
void
aa_find_largest(AaLargest *largest)
{
	Sum sums[NSUMS] = {0};

	aa_foreach_context(context, TopMemoryContext)
		add_context(sums, context);

	for (largest->count = 0; largest->count < AA_NLARGEST; largest->count++)
	{
		Sum *best = &sums[0];

		for (int i = 1; i < NSUMS; i++)
		{
			if (sums[i].bytes > best->bytes)
				best = &sums[i];
		}
		if (best->bytes == 0)
			break;
		aa_copy_name(largest->entries[largest->count].name, NAMEDATALEN,
					 best->name);
		largest->entries[largest->count].contexts = best->contexts;
		largest->entries[largest->count].bytes = best->bytes;
		best->bytes = 0;
	}
}

char *
aa_pretty_bytes(int64 bytes)
{
	return TextDatumGetCString(
		DirectFunctionCall1(pg_size_pretty, Int64GetDatum(bytes)));
}

char *
aa_describe_largest(const AaLargest *largest)
{
	StringInfoData text;

	initStringInfo(&text);
	for (int i = 0; i < largest->count; i++)
	{
		appendStringInfo(&text, "%s\"%s\" (%s", i > 0 ? ", " : "",
						 largest->entries[i].name,
						 aa_pretty_bytes(largest->entries[i].bytes));
		if (largest->entries[i].contexts > 1)
			appendStringInfo(&text, " in %lld contexts",
							 (long long) largest->entries[i].contexts);
		appendStringInfoChar(&text, ')');
	}
	return text.data;
}
