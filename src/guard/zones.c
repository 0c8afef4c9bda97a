/*
 * zones.c
 *	  Says what is wrong with a damaged guard chunk, and repairs it.
 */
#include "postgres.h"

#include "guard/zones.h"

/* guard.c sets this context's methods before it makes the first chunk. */
MemoryContextData aa_freed_context = {.type = T_AllocSetContext,
									  .name = "freed memory"};

/* Writes a finding to text, which has room for AA_PROBLEM_SIZE bytes. */
void
aa_guard_describe(char *text, const char *what, AaGuard *guard, int64 offset)
{
	char function[AA_FUNCTION_NAME_SIZE];

	aa_name_function(guard->caller, function);
	snprintf(text, AA_PROBLEM_SIZE,
			 "%s at offset %lld of a chunk of %llu bytes allocated by %s", what,
			 (long long) offset, (unsigned long long) guard->size, function);
}

/* Say what is wrong with a chunk that is not intact. */
static pg_noinline void
diagnose(AaGuard *guard, char *text)
{
	const char *data = aa_guard_data(guard);
	bool live = guard->state == AA_GUARD_LIVE;
	int64 offset;

	AA_IGNORE_MARKS();
	if (!aa_guard_is_readable(guard))
		strlcpy(text,
				"underflow or overflow that has destroyed a chunk's header",
				AA_PROBLEM_SIZE);
	else if (!aa_guard_front_is_intact(guard))
	{
		AaGuard expected;

		aa_guard_write_front(&expected, aa_guard_owner(guard));
		for (offset = -1; data[offset] == aa_guard_data(&expected)[offset];
			 offset--)
			;
		aa_guard_describe(text, live ? "underflow" : "use after free", guard,
						  offset);
	}
	else
	{
		char good = live ? (char) AA_ZONE_WORD : AA_POISON;

		for (offset = live ? (int64) guard->size : 0; data[offset] == good;
			 offset++)
			;
		aa_guard_describe(text, live ? "overflow" : "use after free", guard,
						  offset);
	}
	AA_HEED_MARKS();
}

static void
repair_chunk(AaGuard *guard)
{
	/* A chunk whose bookkeeping is destroyed becomes an empty, freed one. */
	if (!aa_guard_is_readable(guard))
	{
		guard->state = AA_GUARD_RELEASED;
		guard->size = 0;
		guard->caller = NULL;
	}
	aa_guard_write_front(guard, aa_guard_owner(guard));
	if (guard->state == AA_GUARD_LIVE)
		aa_guard_write_rear(guard);
	else
		aa_guard_poison(guard);
}

/*
 * Reports what is wrong with a chunk that is not intact, and repairs it if
 * asked.  The repair comes before the report, so that the damage is reported
 * only once even if report() raises an ERROR.
 */
pg_noinline void
aa_guard_report_damage(AaGuard *guard, const char *context_name, bool repair,
					   AaProblemFn report, void *arg)
{
	char text[AA_PROBLEM_SIZE];

	diagnose(guard, text);
	if (repair)
		repair_chunk(guard);
	report(context_name, text, arg);
}

/* An AaProblemFn that raises an ERROR. */
void
aa_guard_raise(const char *context_name, const char *text, void *arg)
{
	aa_report_problem(ERROR, context_name, text);
}

/* Checks a block in quarantine. */
void
aa_guard_check_block(AaBlock *block, const char *context_name, bool repair,
					 AaProblemFn report, void *arg)
{
	AaBlockInfo info = aa_guard_block_info(block);

	aa_guard_check_chunks(&info, context_name, repair, false, report, arg);
}
