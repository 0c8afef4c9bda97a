/*
 * catalog_cache.c
 *	  Drops the entries of the server's catalog caches that no one is using.
 *
 * InvalidateSystemCaches() would do, but only where the server expects a
 * catalog to be read: it also rebuilds the open relations and closes files.
 * And it would make every plan invalid.  This touches only entries without a
 * reference, so it can run at any check for interrupts.
 *
 * The relation cache's table is private.  test/t/shed.pl checks that we find
 * it.
 */
#include "postgres.h"

#include "server/compat.h"

#include "access/transam.h"
#include "storage/lmgr.h"
#include "utils/catcache.h"
#include "utils/rel.h"

#include "server/catalog_cache.h"
#include "server/contexts.h"

#define RELATION_TABLE "Relcache by OID"

typedef struct RelationEntry
{
	Oid id;
	Relation relation;
} RelationEntry;

#if PG_VERSION_NUM < 160000
#define rd_firstRelfilelocatorSubid rd_firstRelfilenodeSubid
#endif

/*
 * Is this the entry of a user's relation that no one has open, and that can be
 * rebuilt?  It cannot be if this transaction has created or dropped the
 * relation, or given it new storage.
 */
static bool
is_droppable(const RelationEntry *entry)
{
	Relation relation = entry->relation;

	return entry->id >= FirstNormalObjectId &&
		   RelationGetRelid(relation) == entry->id &&
		   RelationHasReferenceCountZero(relation) &&
		   relation->rd_createSubid == InvalidSubTransactionId &&
		   relation->rd_firstRelfilelocatorSubid == InvalidSubTransactionId &&
		   relation->rd_droppedSubid == InvalidSubTransactionId;
}

/*
 * Drops the unused entries of the catalog caches and of the relation cache.
 * Relations that this backend has locked are the likeliest to be opened again,
 * so their entries go only with "also_locked".  The memory stays in
 * CacheMemoryContext as free chunks.
 */
void
aa_drop_catalog_entries(bool also_locked)
{
	HTAB *relations = aa_find_hash_table(RELATION_TABLE);
	HASH_SEQ_STATUS scan;
	RelationEntry *entry;

	ResetCatalogCaches();
	if (relations == NULL)
		return;
	hash_seq_init(&scan, relations);
	while ((entry = hash_seq_search(&scan)) != NULL)
	{
		if (is_droppable(entry) &&
			(also_locked ||
			 !CheckRelationLockedByMe(entry->relation, AccessShareLock, true)))
			RelationCacheInvalidateEntry(entry->id);
	}
}
