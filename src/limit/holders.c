/*
 * holders.c
 *	  Finds and describes the processes that hold the most under a shared limit.
 *
 * A client is told the kind and the size of each.  It gets the PID only of its
 * own role's sessions, unless it has the privileges of pg_read_all_stats.  The
 * server's log gets everything.
 *
 * A refusal can come in the middle of a catalog lookup, so it must make none.
 * The privileges are looked up beforehand instead, and kept in the slot, where
 * the parallel workers find them too.
 */
#include "postgres.h"

#include "server/compat.h"

#include "access/xact.h"
#include "catalog/pg_authid.h"
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/backend_status.h"
#include "utils/inval.h"
#include "utils/syscache.h"

#include "account/largest.h"
#include "limit/holders.h"
#include "limit/policy.h"

static struct
{
	Oid published; /* the user that the slot tells of, or InvalidOid */

	/* These are the subject and the result of the last catalog lookup. */
	Oid user;
	bool sees_all;
	bool is_stale;
} viewer;

static void
forget_privileges(Datum arg, AaSysCacheId cache, uint32 hash)
{
	viewer.published = InvalidOid;
	viewer.is_stale = true;
}

static void
look_up(Oid user)
{
	if (!OidIsValid(viewer.user))
	{
		CacheRegisterSyscacheCallback(AUTHOID, forget_privileges, 0);
		CacheRegisterSyscacheCallback(AUTHMEMROLEMEM, forget_privileges, 0);
	}
	viewer.user = user;
	viewer.is_stale = viewer.sees_all = false;
	viewer.sees_all = has_privs_of_role(user, ROLE_PG_READ_ALL_STATS);
}

/*
 * Writes to our slot who the user is, and whether that user may see all PIDs.
 * Some clients change their role in each transaction block, and must not pay
 * for a lookup each time.  So a role that is taken on there counts as
 * unprivileged.
 */
static pg_noinline void
publish_viewer(Oid user)
{
	bool is_known;

	if (aa_cluster() != NULL && IsTransactionState() &&
		(user == viewer.user ? viewer.is_stale : !IsTransactionBlock()))
		look_up(user);
	is_known = user == viewer.user && !viewer.is_stale;
	if (is_known || aa_cluster() == NULL)
		viewer.published = user;
	else
		viewer.published = InvalidOid;
	pg_atomic_write_u32(&aa_slots.mine->viewer, user);
	pg_atomic_write_u32(&aa_slots.mine->viewer_sees_all,
						is_known && viewer.sees_all);
}

/*
 * Notes whose privileges decide which PIDs an error shows.  Call this before
 * each top-level statement runs.  It can throw.
 */
void
aa_holders_note_user(Oid user)
{
	if (unlikely(user != viewer.published))
		publish_viewer(user);
}

/*
 * Copies the name of the library that has asked for at least half of a
 * process's "outside" bytes.  The name is empty if there is no such library, or
 * those bytes are too few to matter.
 */
void
aa_copy_library_name(AaSlot *slot, int64 outside, char name[NAMEDATALEN])
{
	name[0] = '\0';
	if (outside > AA_SMALL_STATEMENT &&
		aa_read(&slot->library_bytes) >= outside / 2)
		strlcpy(name, slot->library, NAMEDATALEN);
}

/* Returns what a process holds.  A worker's growth counts for its leader. */
static int64
bytes_of(AaSlot *slot)
{
	int64 bytes = aa_read(&slot->held) + aa_read(&slot->unseen);

	if (aa_slot_leader(slot) != slot)
		return bytes - aa_read(&slot->growth);
	return bytes + aa_read(&slot->worker_growth);
}

static AaHolder
read_holder(int number, int64 bytes)
{
	AaSlot *slot = aa_slot(number);
	AaHolder holder = {.pid = (int) pg_atomic_read_u32(&slot->pid),
					   .role = GetPGProcByNumber(number)->roleId,
					   .database = GetPGProcByNumber(number)->databaseId,
					   .group = aa_slot_group(slot),
					   .priority = aa_slot_priority(slot),
					   .is_idle = pg_atomic_read_u32(&slot->is_client) != 0 &&
								  pg_atomic_read_u32(&slot->is_idle) != 0 &&
								  aa_proc_is_blocked(number),
					   .bytes = bytes,
					   .outside =
						   aa_read(&slot->outside) + aa_read(&slot->unseen)};

	strlcpy(holder.kind, slot->kind, sizeof(holder.kind));
	aa_copy_library_name(slot, holder.outside, holder.library);
	return holder;
}

/* Keeps the list in descending order, and adds what drops out to the rest. */
static void
add_holder(AaHolders *holders, int number, int64 bytes)
{
	int place = holders->count;

	while (place > 0 && holders->largest[place - 1].bytes < bytes)
		place--;
	if (holders->count < AA_NHOLDERS)
		holders->count++;
	else
	{
		holders->rest++;
		holders->rest_bytes +=
			Min(bytes, holders->largest[AA_NHOLDERS - 1].bytes);
	}
	if (place == AA_NHOLDERS)
		return;
	for (int i = holders->count - 1; i > place; i--)
		holders->largest[i] = holders->largest[i - 1];
	holders->largest[place] = read_holder(number, bytes);
}

/*
 * Fills in *holders.  Looks at the processes of a group, or with AA_NO_GROUP at
 * all.  It reads only shared memory, so any thread and any signal handler may
 * call it.
 */
void
aa_find_holders(int group, AaHolders *holders)
{
	*holders = (AaHolders){0};
	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);
		int64 bytes = bytes_of(slot);
		int64 running = 0;

		if (!aa_slot_is_in(slot, group))
			continue;
		add_holder(holders, i, bytes);
		if (aa_slot_leader(slot) == aa_slots.leader)
		{
			holders->own += bytes;
			continue;
		}
		if (pg_atomic_read_u32(&slot->is_client) != 0)
			running = aa_slot_statement_bytes(slot) + aa_read(&slot->unseen);
		holders->running += running;
		holders->lasting += bytes - running;
		if (aa_slot_priority(slot) > aa_slot_priority(aa_slots.leader))
			holders->running_higher += running;
	}
}

static bool
is_own(const AaHolder *holder)
{
	return holder->pid == (int) pg_atomic_read_u32(&aa_slots.leader->pid);
}

static bool
may_see(const AaHolder *holder)
{
	return is_own(holder) ||
		   pg_atomic_read_u32(&aa_slots.leader->viewer_sees_all) != 0 ||
		   (OidIsValid(holder->role) &&
			holder->role == pg_atomic_read_u32(&aa_slots.leader->viewer));
}

static void
append_holder(StringInfo text, const AaHolder *holder, bool is_visible)
{
	if (is_own(holder))
		appendStringInfoString(text, "this session");
	else
		appendStringInfo(text, "%s%s", holder->is_idle ? "idle " : "",
						 holder->kind);
	if (is_visible && !is_own(holder))
		appendStringInfo(text, " with PID %d", holder->pid);
	appendStringInfo(text, " (%s", aa_pretty_bytes(holder->bytes));
	if (is_visible && !is_own(holder) && holder->library[0] != '\0')
		appendStringInfo(text, ", with %s outside contexts, mostly for %s",
						 aa_pretty_bytes(holder->outside), holder->library);
	appendStringInfoChar(text, ')');
}

static char *
describe(const AaHolders *holders, bool is_for_log)
{
	StringInfoData text;

	initStringInfo(&text);
	appendStringInfoString(&text, " The memory was held by ");
	for (int i = 0; i < holders->count; i++)
	{
		if (i > 0)
			appendStringInfoString(
				&text,
				i == holders->count - 1 && holders->rest == 0 ? " and " : ", ");
		append_holder(&text, &holders->largest[i],
					  is_for_log || may_see(&holders->largest[i]));
	}
	if (holders->rest > 0)
		appendStringInfo(&text, " and %d more %s (%s)", holders->rest,
						 holders->rest == 1 ? "process" : "processes",
						 aa_pretty_bytes(holders->rest_bytes));
	appendStringInfoChar(&text, '.');
	return holders->count > 0 ? text.data : "";
}

/*
 * Returns a sentence for the client that names the largest holders, with a
 * space before it.  The result is empty if none was found.
 */
char *
aa_describe_holders(const AaHolders *holders)
{
	return describe(holders, false);
}

/* Like aa_describe_holders(), but shows every PID. */
char *
aa_describe_holders_for_log(const AaHolders *holders)
{
	return describe(holders, true);
}

/* Returns a line on each other holder, with a line break before it. */
char *
aa_list_holders_for_log(const AaHolders *holders)
{
	StringInfoData text;

	initStringInfo(&text);

	/* Reading an activity may check for interrupts, which is not safe here. */
	HOLD_INTERRUPTS();
	for (const AaHolder *each = holders->largest;
		 each < holders->largest + holders->count; each++)
	{
		if (is_own(each) || !OidIsValid(each->database) ||
			each->bytes <= AA_SMALL_STATEMENT)
			continue;
		appendStringInfo(&text, "\nProcess %d (role %u, database %u, ",
						 each->pid, each->role, each->database);
		if (each->group != AA_NO_GROUP)
			appendStringInfo(&text, "group \"%s\", ",
							 aa_group_name(each->group));
		appendStringInfo(&text, "%s priority): %s",
						 aa_priority_name(each->priority),
						 pgstat_get_backend_current_activity(each->pid, false));
	}
	RESUME_INTERRUPTS();
	return text.data;
}
