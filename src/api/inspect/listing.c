/*
 * listing.c
 *	  Unpacks a snapshot of this process's tree, or of another's.
 */
#include "postgres.h"

#include "api/inspect/listing.h"

#include "mb/pg_wchar.h"

#include "alloc/table.h"
#include "outside/count.h"
#include "session/mailbox.h"
#include "session/preload.h"
#include "session/snapshot.h"

#define DEFAULT_TIMEOUT_MS 3000

/*
 * Every process has about this much outside contexts, in its stack and the
 * like.  So a picture shows such memory only from this size on.
 */
#define USUAL_OUTSIDE (2 * AA_MB)

MemoryContext
aa_workspace_begin(void)
{
	/*
	 * The workspace is of kind stock, because a guard context would change the
	 * quarantine while verify() reads it.
	 */
	return MemoryContextSwitchTo(
		aa_create_context(AA_KIND_STOCK, CurrentMemoryContext,
						  "aset_alt workspace", ALLOCSET_DEFAULT_SIZES));
}

void
aa_workspace_end(MemoryContext caller)
{
	MemoryContextDelete(MemoryContextSwitchTo(caller));
}

/* Returns the result as a text value in the caller's context. */
Datum
aa_workspace_end_with_text(MemoryContext caller, const char *result)
{
	MemoryContext workspace = MemoryContextSwitchTo(caller);
	Datum value = CStringGetTextDatum(result);

	MemoryContextDelete(workspace);
	return value;
}

/* Put question marks for whatever is not text in our database's encoding. */
static char *
make_valid(char *text, int encoding)
{
	int length = (int) strlen(text);

	for (int i = 0; i < length; i++)
	{
		if (!IS_HIGHBIT_SET(text[i]))
			continue;
		if (encoding == GetDatabaseEncoding())
			i += pg_encoding_verifymbstr(encoding, text + i, length - i);
		if (i < length)
			text[i] = '?';
	}
	return text;
}

static AaListed *
add_entry(AaListing *listing, int parent, const MemoryContextCounters *counters)
{
	AaListed *entry = &listing->entries[listing->count++];

	*entry =
		(AaListed){.id = listing->count,
				   .parent = parent,
				   .level = parent < 0 ? 1 : listing->entries[parent].level + 1,
				   .counters = *counters,
				   .subtree_bytes = (int64) counters->totalspace};
	return entry;
}

#define foreach_record(record, reply)                                          \
	for (AaRecord *record = (AaRecord *) (reply)->records;                     \
		 (char *) record < (reply)->records + (reply)->size;                   \
		 record = (AaRecord *) ((char *) record + record->size))

static AaListing
unpack(const AaReply *reply, bool own)
{
	AaListing listing = {0};
	Size count = 0;

	foreach_record(record, reply)
		count += record->others > 0 ? 2 : 1;
	listing.entries =
		palloc_extended(count * sizeof(AaListed), MCXT_ALLOC_HUGE);

	foreach_record(record, reply)
	{
		AaListed *entry =
			add_entry(&listing, (int) record->parent_number, &record->own);

		entry->kind = record->kind;
		entry->name = make_valid(record->text, reply->encoding);
		if (record->has_ident)
			entry->ident = make_valid(record->text + strlen(record->text) + 1,
									  reply->encoding);
		if (own)
		{
			entry->context = record->context;
			entry->id = aa_id_of(record->context);
		}
	}

	foreach_record(record, reply)
	{
		if (record->others > 0)
		{
			AaListed *entry =
				add_entry(&listing, (int) record->number, &record->of_others);

			entry->name = "(other contexts)";
			entry->summed = record->others;
		}
	}

	for (AaListed *entry = listing.entries + listing.count - 1;
		 entry > listing.entries; entry--)
		listing.entries[entry->parent].subtree_bytes += entry->subtree_bytes;
	return listing;
}

static AaListing
list_own(void)
{
	AaReply reply = {.encoding = GetDatabaseEncoding()};

	aa_ids_refresh();
	reply.size = aa_snapshot_size();
	reply.records = palloc_extended(reply.size, MCXT_ALLOC_HUGE);
	reply.size =
		aa_snapshot_write(reply.records, reply.size, CurrentMemoryContext);
	if (reply.size == 0)
		elog(ERROR, "the context tree grew while it was being listed");
	return unpack(&reply, true);
}

/*
 * Lists a process's contexts, in the current context.  The listing is empty,
 * after a WARNING, if the process is gone or does not answer.  A timeout of 0
 * means the default.
 */
AaListing
aa_list_process(int pid, int timeout_ms)
{
	AaReply reply;

	if (pid == MyProcPid)
		return list_own();
	aa_require_preload("reading another process's contexts");
	if (!aa_mailbox_ask(pid, timeout_ms > 0 ? timeout_ms : DEFAULT_TIMEOUT_MS,
						&reply))
		return (AaListing){0};
	return unpack(&reply, false);
}

static int
add_outside(AaListing *listing, int parent, const char *name, int64 bytes)
{
	MemoryContextCounters counters = {.totalspace = (Size) bytes};

	add_entry(listing, parent, &counters)->name = name;
	return listing->count - 1;
}

/*
 * Lists the contexts of the process whose PID is argument "number", for
 * drawing.  A NULL PID means this backend.  The memory outside contexts gets
 * entries too, but is not added to any subtree_bytes.
 */
AaListing
aa_list_pid_arg(FunctionCallInfo fcinfo, int number)
{
	int pid = PG_ARGISNULL(number) ? MyProcPid : PG_GETARG_INT32(number);
	AaListing listing = aa_list_process(pid, 0);
	AaSlot *slot = pid == MyProcPid ? aa_slots.mine : aa_find_slot(pid);
	int64 shared = slot != NULL ? aa_read(&slot->shared) : 0;
	int64 outside = slot != NULL ? aa_outside_of(slot) : 0;
	int parent;

	if (listing.count == 0 || outside < USUAL_OUTSIDE)
		return listing;
	listing.entries =
		repalloc_huge(listing.entries, (listing.count + 3) * sizeof(AaListed));
	parent = add_outside(&listing, 0, "(outside contexts)", 0);
	(void) add_outside(&listing, parent, "malloc and mmap",
					   Max(outside - shared, 0));
	if (shared > 0)
		(void) add_outside(&listing, parent, "dynamic shared memory", shared);
	return listing;
}
