/*
 * registry.c
 *	  Keeps names and handles in step with the contexts behind them.
 *
 * A built context is one that SQL has made with create_context(), and a handle
 * is the number by which SQL names a chunk in it.
 *
 * Only the functions here create, reset or delete a built context.  An entry is
 * made before the memory it describes and removed before that is freed, so no
 * error can leave a name or handle that leads to freed memory.  Handles are
 * never reused.
 *
 * Built contexts hang below one root.  The bookkeeping is in a context beside
 * it, and both go when the last built context does.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "utils/hsearch.h"

#include "alloc/adopt.h"
#include "alloc/table.h"
#include "api/built/registry.h"

typedef struct NameEntry
{
	const char *name;
	AaBuilt *built;
} NameEntry;

static struct
{
	MemoryContext bookkeeping;
	MemoryContext root; /* the two tables are valid while this is not NULL */
	HTAB *names;
	HTAB *handles;
	int64 last_handle;
} registry;

static uint32
hash_name(const void *key, Size size)
{
	const char *name = *(const char *const *) key;

	return hash_bytes((const unsigned char *) name, (int) strlen(name));
}

static int
compare_names(const void *a, const void *b, Size size)
{
	return strcmp(*(const char *const *) a, *(const char *const *) b);
}

/* The parent of the built contexts that were given none. */
MemoryContext
aa_built_root(void)
{
	if (registry.root != NULL)
		return registry.root;

	/* An earlier attempt may have run out of memory halfway. */
	if (registry.bookkeeping != NULL)
		MemoryContextReset(registry.bookkeeping);
	else
		registry.bookkeeping = AllocSetContextCreate(
			TopMemoryContext, "aset_alt registry", ALLOCSET_DEFAULT_SIZES);
	registry.names =
		hash_create("aset_alt names", 64,
					&(HASHCTL){.keysize = sizeof(char *),
							   .entrysize = sizeof(NameEntry),
							   .hash = hash_name,
							   .match = compare_names,
							   .hcxt = registry.bookkeeping},
					HASH_ELEM | HASH_FUNCTION | HASH_COMPARE | HASH_CONTEXT);
	registry.handles = hash_create("aset_alt handles", 64,
								   &(HASHCTL){.keysize = sizeof(int64),
											  .entrysize = sizeof(AaHandle),
											  .hcxt = registry.bookkeeping},
								   HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	registry.root = AllocSetContextCreate(
		TopMemoryContext, "aset_alt built contexts", ALLOCSET_SMALL_SIZES);
	return registry.root;
}

static void
drop_registry_if_empty(void)
{
	if (registry.root->firstchild != NULL)
		return;
	MemoryContextDelete(registry.root);
	MemoryContextDelete(registry.bookkeeping);
	registry.root = registry.bookkeeping = NULL;
}

int64
aa_built_count(void)
{
	return registry.root != NULL ? hash_get_num_entries(registry.names) : 0;
}

AaBuilt *
aa_built_find(const char *name)
{
	NameEntry *entry = registry.root != NULL ?
						   hash_search(registry.names, &name, HASH_FIND, NULL) :
						   NULL;

	return entry != NULL ? entry->built : NULL;
}

AaBuilt *
aa_built_get(const char *name)
{
	AaBuilt *built = aa_built_find(name);

	if (built == NULL)
		ereport(
			ERROR,
			(errcode(ERRCODE_UNDEFINED_OBJECT),
			 errmsg("built context \"%s\" does not exist", name),
			 errhint(
				 "Only contexts made by aset_alt.create_context() in this session can be changed.")));
	return built;
}

static void
forget_name(AaBuilt *built)
{
	const char *name = built->name;

	(void) hash_search(registry.names, &name, HASH_REMOVE, NULL);
}

/*
 * Creates a built context.  The name must not be in use, and the parent must be
 * a built context or aa_built_root().
 */
void
aa_built_create(const char *name, MemoryContext parent, AaKind kind,
				Size min_size, Size init_block, Size max_block)
{
	Size name_size = strlen(name) + 1;
	AaBuilt *built = MemoryContextAlloc(registry.bookkeeping,
										offsetof(AaBuilt, name) + name_size);
	const char *key = memcpy(built->name, name, name_size);

	dlist_init(&built->chunks);
	PG_TRY();
	{
		NameEntry *entry = hash_search(registry.names, &key, HASH_ENTER, NULL);

		entry->built = built;
		built->context = aa_create_context(kind, parent, built->name, min_size,
										   init_block, max_block);
	}
	PG_CATCH();
	{
		forget_name(built);
		pfree(built);
		drop_registry_if_empty();
		PG_RE_THROW();
	}
	PG_END_TRY();
}

static void
forget_handles(AaBuilt *built)
{
	while (!dlist_is_empty(&built->chunks))
		aa_handle_forget(dlist_head_element(AaHandle, node, &built->chunks));
}

void
aa_built_reset_only(AaBuilt *built)
{
	forget_handles(built);
	MemoryContextResetOnly(built->context);
}

/*
 * Deletes a built context and its descendants, children first as the server
 * does.  They are deleted one at a time, because each context's name lies in
 * its AaBuilt, which can be freed only after the context.
 */
void
aa_built_delete(AaBuilt *built)
{
	MemoryContext context = built->context;
	MemoryContext above = context->parent;

	while (context != above)
	{
		MemoryContext parent;

		while (context->firstchild != NULL)
			context = context->firstchild;
		parent = context->parent;
		built = aa_built_of(context);
		forget_handles(built);
		forget_name(built);
		MemoryContextDelete(context);
		pfree(built);
		context = parent;
	}
	drop_registry_if_empty();
}

AaHandle *
aa_handle_create(AaBuilt *built, Size size)
{
	int64 number = registry.last_handle + 1;
	AaHandle *handle = hash_search(registry.handles, &number, HASH_ENTER, NULL);

	handle->built = built;
	handle->data = NULL;
	handle->size = size;
	dlist_push_tail(&built->chunks, &handle->node);
	PG_TRY();
	{
		handle->data = MemoryContextAllocZero(built->context, size);
	}
	PG_CATCH();
	{
		aa_handle_forget(handle);
		PG_RE_THROW();
	}
	PG_END_TRY();
	registry.last_handle = number;
	return handle;
}

AaHandle *
aa_handle_get(int64 number)
{
	AaHandle *handle =
		registry.root != NULL ?
			hash_search(registry.handles, &number, HASH_FIND, NULL) :
			NULL;

	if (handle == NULL)
		ereport(
			ERROR,
			(errcode(ERRCODE_UNDEFINED_OBJECT),
			 errmsg("chunk %lld does not exist", (long long) number),
			 number > 0 && number <= registry.last_handle ?
				 errdetail(
					 "It has been freed, or its context reset or deleted.") :
				 0));
	return handle;
}

void
aa_handle_forget(AaHandle *handle)
{
	int64 number = handle->number;

	dlist_delete(&handle->node);
	(void) hash_search(registry.handles, &number, HASH_REMOVE, NULL);
}
