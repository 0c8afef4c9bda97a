/*
 * groups.c
 *	  The groups that sessions are in, and the list of their limits.
 *
 * A group gets an entry when a session first joins it, whether it is listed or
 * not.  So a reload that lists it finds its idle sessions counted already.
 * There is an entry for each process and each listed name.  When all have been
 * used, an entry that has no members and no limit is given a new name.  Its
 * sums are back at zero by then, so a process that still reads it under the old
 * name gets a wrong figure and nothing worse.
 *
 * Only aa_group_join() takes the lock: shared to find an entry, and exclusively
 * to name one.
 *
 * Only the postmaster writes the list, so that a statement which waits sees a
 * new limit at once.  The postmaster must not take a lock.  Instead the list's
 * version is odd while it writes, and readers look at the version before and
 * afterwards.  Each entry remembers its limit, and the version that it came
 * from.
 *
 * Only aa_groups_copy_list() allocates or throws.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "storage/lwlock.h"
#include "storage/shmem.h"

#include "account/account.h"
#include "account/groups.h"

#define TRANCHE "aset_alt groups"

typedef struct Group
{
	AaTotals totals;
	char name[NAMEDATALEN];
	pg_atomic_uint32 members; /* processes */
	pg_atomic_uint64 limit;	  /* list version << 32 | limit in kB */
} Group;

typedef struct SharedGroups
{
	pg_atomic_uint32 used; /* entries that have a name */
	pg_atomic_uint32 list_version;
	int listed;
	AaGroupLimit list[AA_MOST_LISTED_GROUPS];
	Group entries[FLEXIBLE_ARRAY_MEMBER];
} SharedGroups;

static struct
{
	SharedGroups *shared; /* NULL without preloading */
	LWLock *lock;
	int capacity;
	const AaGroupList *list; /* the postmaster's, for use after a crash */
} state;

static Size
shared_size(int processes)
{
	return add_size(offsetof(SharedGroups, entries),
					mul_size(processes + AA_MOST_LISTED_GROUPS, sizeof(Group)));
}

void
aa_groups_request(int processes)
{
	RequestAddinShmemSpace(shared_size(processes));
	RequestNamedLWLockTranche(TRANCHE, 1);
}

/*
 * Creates the groups' shared memory, or attaches to it.  The caller holds
 * AddinShmemInitLock.  Entries are initialized when they are first used.
 */
void
aa_groups_attach(int processes)
{
	bool found;

	state.lock = &GetNamedLWLockTranche(TRANCHE)->lock;
	state.capacity = processes + AA_MOST_LISTED_GROUPS;
	state.shared = ShmemInitStruct(TRANCHE, shared_size(processes), &found);
	if (found)
		return;
	pg_atomic_init_u32(&state.shared->used, 0);
	pg_atomic_init_u32(&state.shared->list_version, 0);
	aa_groups_publish_list(state.list);
}

/*
 * Copies the list of limits into shared memory.  Does nothing outside the
 * postmaster.  The list must last until the next call, and may be NULL if it is
 * empty.
 */
void
aa_groups_publish_list(const AaGroupList *list)
{
	SharedGroups *shared = state.shared;

	if (IsUnderPostmaster)
		return;
	state.list = list;
	if (shared == NULL)
		return;

	/* Each atomic addition is also a full memory barrier. */
	pg_atomic_fetch_add_u32(&shared->list_version, 1);
	shared->listed = list != NULL ? list->count : 0;
	for (int i = 0; i < shared->listed; i++)
		shared->list[i] = list->entries[i];
	pg_atomic_fetch_add_u32(&shared->list_version, 1);
}

static uint32
begin_reading_list(void)
{
	uint32 version = pg_atomic_read_u32(&state.shared->list_version);

	pg_read_barrier();
	return version;
}

/* Has the postmaster left the list alone while we read it? */
static bool
end_reading_list(uint32 version)
{
	pg_read_barrier();
	return version % 2 == 0 &&
		   version == pg_atomic_read_u32(&state.shared->list_version);
}

/* Returns the list that is in force, in the current context. */
AaGroupList *
aa_groups_copy_list(void)
{
	AaGroupList *copy = palloc(aa_group_list_size(AA_MOST_LISTED_GROUPS));
	uint32 version;

	do
	{
		CHECK_FOR_INTERRUPTS();
		version = begin_reading_list();
		copy->count = state.shared->listed;
		memcpy(copy->entries, state.shared->list,
			   copy->count * sizeof(AaGroupLimit));
	} while (!end_reading_list(version));
	return copy;
}

static inline Group *
entry_of(int group)
{
	Assert(group > AA_NO_GROUP && group <= state.capacity);
	return &state.shared->entries[group - 1];
}

/* Returns the highest number of a group. */
int
aa_group_count(void)
{
	int count = (int) pg_atomic_read_u32(&state.shared->used);

	pg_read_barrier(); /* pairs with name_entry() */
	return count;
}

/*
 * Returns the group's name.  Unless the caller is a member, the name can change
 * while it is read.
 */
const char *
aa_group_name(int group)
{
	return entry_of(group)->name;
}

bool
aa_group_has_members(int group)
{
	return pg_atomic_read_u32(&entry_of(group)->members) > 0;
}

AaTotals *
aa_group_totals(int group)
{
	return &entry_of(group)->totals;
}

/*
 * Looks the entry's name up in the list, and returns its updated "limit" word.
 * If the postmaster is writing the list just now, returns the old word.
 */
static pg_noinline uint64
look_up_limit(Group *entry)
{
	uint32 version = begin_reading_list();
	uint64 limit = (uint64) version << 32;

	for (int i = 0; i < state.shared->listed; i++)
	{
		if (strncmp(state.shared->list[i].name, entry->name, NAMEDATALEN) == 0)
			limit |= (uint32) state.shared->list[i].kb;
	}
	if (end_reading_list(version))
		pg_atomic_write_u64(&entry->limit, limit);
	return pg_atomic_read_u64(&entry->limit);
}

/*
 * Returns the group's limit in bytes, or AA_UNLIMITED.  Any thread of any
 * process may call this.
 */
int64
aa_group_limit(int group)
{
	uint64 limit = pg_atomic_read_u64(&entry_of(group)->limit);

	if (limit >> 32 != pg_atomic_read_u32(&state.shared->list_version))
		limit = look_up_limit(entry_of(group));
	return (uint32) limit != 0 ? (uint32) limit * AA_KB : AA_UNLIMITED;
}

/* Returns AA_NO_GROUP if no entry has this name. */
int
aa_find_group(const char *name)
{
	for (int group = aa_group_count(); group > AA_NO_GROUP; group--)
	{
		if (strcmp(aa_group_name(group), name) == 0)
			return group;
	}
	return AA_NO_GROUP;
}

/*
 * Returns an entry without members, preferably one without a limit.  All may
 * seem to have a limit while a new list is being written, because entries then
 * keep the limits of the old one.
 */
static int
find_spare_entry(void)
{
	int vacant = AA_NO_GROUP;

	for (int group = 1; group <= state.capacity; group++)
	{
		if (aa_group_has_members(group))
			continue;
		if (aa_group_limit(group) == AA_UNLIMITED)
			return group;
		vacant = group;
	}
	return vacant;
}

/*
 * Gives the name to an unused entry, or else to a spare one.  Returns its
 * number.
 */
static int
name_entry(const char *name)
{
	bool is_new = aa_group_count() < state.capacity;
	int group = is_new ? aa_group_count() + 1 : find_spare_entry();
	Group *entry = entry_of(group);

	Assert(LWLockHeldByMeInMode(state.lock, LW_EXCLUSIVE));
	if (is_new)
	{
		aa_init_totals(&entry->totals);
		pg_atomic_init_u32(&entry->members, 0);
	}
	for (int i = 0; i < AA_NCOUNTERS; i++)
		pg_atomic_write_u64(&entry->totals.counters[i], 0);
	strlcpy(entry->name, name, NAMEDATALEN);
	pg_atomic_init_u64(&entry->limit, 0);
	pg_write_barrier();
	if (is_new)
		pg_atomic_write_u32(&state.shared->used, group);
	return group;
}

/*
 * Joins the group of this name, and returns its number.  The process must be in
 * no other group.
 */
int
aa_group_join(const char *name)
{
	int group;

	LWLockAcquire(state.lock, LW_SHARED);
	group = aa_find_group(name);
	if (group == AA_NO_GROUP)
	{
		LWLockRelease(state.lock);
		LWLockAcquire(state.lock, LW_EXCLUSIVE);
		group = aa_find_group(name);
	}
	if (group == AA_NO_GROUP)
		group = name_entry(name);
	aa_group_join_beside(group);
	LWLockRelease(state.lock);
	return group;
}

/*
 * Joins a group without taking the lock.  The caller must know that the entry
 * cannot be renamed meanwhile, as a parallel worker does whose leader is a
 * member.
 */
void
aa_group_join_beside(int group)
{
	pg_atomic_fetch_add_u32(&entry_of(group)->members, 1);
}

void
aa_group_leave(int group)
{
	Assert(aa_group_has_members(group));
	pg_atomic_fetch_sub_u32(&entry_of(group)->members, 1);
}
