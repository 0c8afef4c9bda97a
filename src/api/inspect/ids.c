/*
 * ids.c
 *	  Gives this backend's contexts numbers that last, and finds them again.
 *
 * Numbering by position would not do: each query that lists the tree changes
 * it, so an id would mean another context in the next call.  A context gets
 * its id when first listed.  The table is rebuilt at each listing, so it holds
 * only pointers that were live then, and those are never followed.
 */
#include "postgres.h"

#include "api/inspect/listing.h"

#include "common/hashfn.h"

#include "api/built/registry.h"
#include "server/contexts.h"

typedef struct IdEntry
{
	MemoryContext context;
	int32 id;
	uint16 name_hash; /* tells a later context at the same address apart */
	char status;
} IdEntry;

#define SH_PREFIX idmap
#define SH_ELEMENT_TYPE IdEntry
#define SH_KEY_TYPE MemoryContext
#define SH_KEY context
#define SH_HASH_KEY(table, key) murmurhash32((uint32) ((uintptr_t) (key) >> 4))
#define SH_EQUAL(table, a, b) ((a) == (b))
#define SH_SCOPE static inline
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

static idmap_hash *ids;
static int32 last_id;

static uint16
name_hash_of(MemoryContext context)
{
	const char *name = aa_context_name(context);

	return (uint16) hash_bytes((const unsigned char *) name,
							   (int) strlen(name));
}

/* Returns the context's id, or 0 if it has not been listed yet. */
int
aa_id_of(MemoryContext context)
{
	IdEntry *entry = ids != NULL ? idmap_lookup(ids, context) : NULL;

	return entry != NULL && entry->name_hash == name_hash_of(context) ?
			   entry->id :
			   0;
}

/* Give every context an id. */
void
aa_ids_refresh(void)
{
	MemoryContext home = AllocSetContextCreate(
		CurrentMemoryContext, "aset_alt ids", ALLOCSET_SMALL_SIZES);
	idmap_hash *fresh;
	uint32 count = 0;

	aa_foreach_context(context, TopMemoryContext)
		count++;
	fresh = idmap_create(home, count, NULL);

	/* Start over rather than overflow. */
	if (last_id > PG_INT32_MAX - (int32) count)
	{
		idmap_reset(ids);
		last_id = 0;
	}

	aa_foreach_context(context, TopMemoryContext)
	{
		bool found;
		IdEntry *entry = idmap_insert(fresh, context, &found);

		entry->name_hash = name_hash_of(context);
		entry->id =
			aa_id_of(context == home && ids != NULL ? ids->ctx : context);
		if (entry->id == 0)
			entry->id = ++last_id;
	}

	MemoryContextSetParent(home, TopMemoryContext);
	if (ids != NULL)
		MemoryContextDelete(ids->ctx);
	ids = fresh;
}

void
aa_no_such_context(FunctionCallInfo fcinfo, int number, bool by_id)
{
	ereport(ERROR, (errcode(ERRCODE_UNDEFINED_OBJECT),
					by_id ? errmsg("there is no context with id %lld",
								   (long long) PG_GETARG_INT64(number)) :
							errmsg("context \"%s\" does not exist",
								   aa_text_arg(fcinfo, number, "context"))));
}

/*
 * Find a context of this backend by a bigint id, or by name.  A name means the
 * built context if there is one, or else the largest context of that name.
 */
MemoryContext
aa_context_arg(FunctionCallInfo fcinfo, int number, bool by_id)
{
	int64 id = by_id ? DatumGetInt64(aa_arg(fcinfo, number, "context")) : 0;
	char *name = by_id ? NULL : aa_text_arg(fcinfo, number, "context");
	AaBuilt *built = by_id ? NULL : aa_built_find(name);
	MemoryContext found = NULL;

	if (built != NULL)
		return built->context;

	aa_foreach_context(context, TopMemoryContext)
	{
		if (by_id ? id > 0 && aa_id_of(context) == id :
					strcmp(aa_context_name(context), name) == 0)
		{
			if (found == NULL || context->mem_allocated > found->mem_allocated)
				found = context;
		}
	}
	if (found == NULL)
		aa_no_such_context(fcinfo, number, by_id);
	return found;
}
