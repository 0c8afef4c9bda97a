/*
 * census.c
 *	  Finds the contexts that we have not seen, and the largest ones.
 *
 * We hear of a context at its first allocation, but one that is never used
 * still holds its first block; every open cursor has a few.  So the tree is
 * walked whenever the process has grown by a step that is proportional to the
 * number of contexts, which keeps the cost per byte constant.  What a
 * statement's first census finds may be its predecessors', so it is not held
 * against that statement.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "mb/pg_wchar.h"

#include "allocator/census.h"
#include "allocator/tables.h"

#define MIN_STEP AA_MB
#define STEP_PER_CONTEXT 256

/* With more names than slots, the smaller ones are forgotten. */
#define NTALLIES 256
#define MAX_PROBES 8

typedef struct Tally
{
	const char *name;
	int64 contexts;
	int64 bytes;
} Tally;

static Tally tallies[NTALLIES];
static int64 step = MIN_STEP;
static int64 due_at;
static bool taken_in_statement;
static AaLargest *statement_largest;

/* Copy as many whole characters as fit. */
void
aa_copy_name(char *buffer, Size buffer_size, const char *name)
{
	int length = (int) strnlen(name, buffer_size);

	if (length == (int) buffer_size)
		length = pg_mbcliplen(name, length, length - 1);
	memcpy(buffer, name, length);
	buffer[length] = '\0';
}

/* Returns the bytes for the ledger. */
static int64
enroll(MemoryContext context, AaType type)
{
	/* Those two are never adopted. */
	bool unused = context->isReset && context != ErrorContext &&
				  context != TopMemoryContext;

	context->methods =
		&aa_tables[(unused ? AA_TABLE_PENDING : AA_TABLE_COUNTED) + type]
			 .methods;
	return (int64) context->mem_allocated;
}

static void
tally(MemoryContext context)
{
	const char *name = aa_context_name(context);
	uint32 hash = hash_bytes((const unsigned char *) name, (int) strlen(name));
	Tally *smallest = NULL;

	for (uint32 i = 0; i < MAX_PROBES; i++)
	{
		Tally *slot = &tallies[(hash + i) % NTALLIES];

		if (slot->name != NULL && strcmp(slot->name, name) == 0)
		{
			slot->contexts++;
			slot->bytes += (int64) context->mem_allocated;
			return;
		}
		if (smallest == NULL || slot->bytes < smallest->bytes)
			smallest = slot;
	}
	if ((int64) context->mem_allocated > smallest->bytes)
		*smallest = (Tally){name, 1, (int64) context->mem_allocated};
}

static void
pick_largest(AaLargest *largest)
{
	for (largest->count = 0; largest->count < AA_NLARGEST; largest->count++)
	{
		Tally *best = &tallies[0];

		for (int i = 1; i < NTALLIES; i++)
		{
			if (tallies[i].bytes > best->bytes)
				best = &tallies[i];
		}
		if (best->bytes == 0)
			break;
		aa_copy_name(largest->entries[largest->count].name, NAMEDATALEN,
					 best->name);
		largest->entries[largest->count].contexts = best->contexts;
		largest->entries[largest->count].bytes = best->bytes;
		best->bytes = 0;
	}
	memset(tallies, 0, sizeof(tallies));
}

/* Count every context in the tree, and fill *largest unless it is NULL. */
void
aa_census(AaLargest *largest)
{
	int64 count = 0;
	int64 found = 0;

	aa_foreach_context(context, TopMemoryContext)
	{
		AaType type = aa_shim_type(context);

		if (context->methods == aa_server_table[type])
			found += enroll(context, type);
		if (largest != NULL)
			tally(context);
		count++;
	}
	if (taken_in_statement)
		aa_ledger_add(found);
	else
		aa_ledger_add_old(found);
	taken_in_statement = true;

	if (largest != NULL)
		pick_largest(largest);
	step = Max(count * STEP_PER_CONTEXT, MIN_STEP);
}

void
aa_census_if_due(void)
{
	if (aa_ledger.held <= due_at || aa_inactive_reason != NULL)
		return;
	aa_census(statement_largest);
	due_at = aa_ledger.held + step;
}

/* Unless near_peak is NULL, keep it filled as the statement grows. */
void
aa_census_begin_statement(AaLargest *near_peak)
{
	due_at = Min(due_at, aa_ledger.held + step);
	taken_in_statement = false;
	statement_largest = near_peak;
}
