/*
 * machine.c
 *	  What bounds the server's memory, and how much of that is in use.
 *
 * The bounds are the machine's memory, CommitLimit under strict overcommit, and
 * each control group with a limit, from our own up to the root.  Each is shared
 * with different programs, so the smallest need not be the one with the least
 * room.
 *
 * Inside a container, the path in /proc/self/cgroup may be the host's, of which
 * only the container's part is mounted.  So the search goes up that path,
 * passes over folders that do not exist, and arrives at the container's own.
 *
 * Use is summed from the kinds of memory that cannot be reclaimed.  The
 * kernel's own totals would not do: memory.current includes the page cache, and
 * MemAvailable takes the cache of ZFS to be in use.
 */
#include "postgres.h"

#include <ctype.h>
#include <sys/mman.h>
#include <unistd.h>

#include "storage/fd.h"

#include "account/account.h"
#include "account/kernel.h"
#include "account/machine.h"

#define CGROUP_ROOT "/sys/fs/cgroup"
#define MEMINFO "/proc/meminfo"

/* This is ample for /proc/meminfo, memory.stat and /proc/self/cgroup. */
#define TEXT_SIZE 4096

#define MISSING (-1)

/*
 * The kernel never gives vm.min_free_kbytes to a process, and reclaims without
 * a pause until half as much again is free.  It needs some caches of its own
 * too.
 *
 * So this many times vm.min_free_kbytes counts as the kernel's memory.
 */
#define KEPT_FREE_FACTOR 2

/* aa_touched_part() examines SAMPLES runs of PAGES_PER_SAMPLE pages each. */
#define SAMPLES 256
#define PAGES_PER_SAMPLE 16

/*
 * These files can hold a control group's limit.  memory.limit_in_bytes is that
 * of version 1.  If none exists, the warning names the first.
 */
static const char *const limit_files[] = {"memory.max", "memory.high",
										  "memory.limit_in_bytes"};

/*
 * Returns the bytes on the line "name 123" or "name 123 kB", or MISSING if the
 * text has no such line.
 */
static int64
find_figure(const char *text, const char *name)
{
	Size length = strlen(name);

	for (const char *line = text; *line != '\0';)
	{
		if (strncmp(line, name, length) == 0 && line[length] == ' ')
		{
			char *end;
			int64 value = strtoll(line + length, &end, 10);

			if (end == line + length || value < 0 ||
				value > AA_UNLIMITED / AA_KB)
				return MISSING;
			if (strncmp(end, " kB", 3) == 0)
				return value * AA_KB;
			return *end == '\n' || *end == '\0' ? value : MISSING;
		}
		line += strcspn(line, "\n");
		line += *line == '\n';
	}
	return MISSING;
}

/*
 * Like find_figure(), but returns 0 for a line that this kernel does not have.
 */
static int64
figure_or_zero(const char *text, const char *name)
{
	int64 value = find_figure(text, name);

	return value != MISSING ? value : 0;
}

/* Returns MISSING unless the file exists and begins with a number. */
static int64
read_number(const char *folder, const char *name)
{
	char path[MAXPGPATH];
	char text[32];

	join_path_components(path, folder, name);
	if (!aa_read_small_file(path, text, sizeof(text)) ||
		!isdigit((unsigned char) text[0]))
		return MISSING;
	return strtoll(text, NULL, 10);
}

/* Records a file that could not be used, unless an earlier one is recorded. */
static void
complain(AaBounds *bounds, const char *path, int error)
{
	if (bounds->bad_file[0] != '\0')
		return;
	strlcpy(bounds->bad_file, path, MAXPGPATH);
	bounds->bad_errno = error;
}

static void
add_bound(AaBounds *bounds, const AaBound *bound)
{
	if (bounds->count < AA_MAX_BOUNDS)
		bounds->all[bounds->count++] = *bound;
}

/* ---------- The machine ---------- */

/* Adds the machine's bound, and under strict overcommit that of CommitLimit. */
static void
read_machine(AaBounds *bounds)
{
	AaBound bound = {.kind = AA_BOUND_MACHINE};
	char text[TEXT_SIZE] = "";
	bool is_read = aa_read_small_file(MEMINFO, text, sizeof(text));
	int error = is_read ? 0 : errno;
	int64 least_free_kb;

	/* Huge pages that are set aside can serve for nothing else. */
	bound.size =
		find_figure(text, "MemTotal:") - figure_or_zero(text, "Hugetlb:");
	bound.is_measured =
		bound.size > 0 && find_figure(text, "AnonPages:") != MISSING;
	if (bound.size <= 0)
		bound.size = (int64) sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
	if (!bound.is_measured)
	{
		complain(bounds, MEMINFO, error);
		add_bound(bounds, &bound);
		return;
	}

	bound.anonymous = find_figure(text, "AnonPages:");
	bound.shmem = figure_or_zero(text, "Shmem:");
	bound.kernel = figure_or_zero(text, "PageTables:") +
				   figure_or_zero(text, "KernelStack:") +
				   figure_or_zero(text, "Percpu:") +
				   figure_or_zero(text, "SUnreclaim:");
	least_free_kb = read_number("/proc/sys/vm", "min_free_kbytes");
	bound.kernel += KEPT_FREE_FACTOR * Max(least_free_kb, 0) * AA_KB;
	bound.free_swap = figure_or_zero(text, "SwapFree:");
	add_bound(bounds, &bound);

	if (find_figure(text, "CommitLimit:") > 0 && aa_overcommit_is_strict())
		add_bound(bounds,
				  &(AaBound){.kind = AA_BOUND_COMMIT,
							 .size = find_figure(text, "CommitLimit:"),
							 .is_measured = true,
							 .anonymous = figure_or_zero(text, "Committed_AS:"),
							 .shmem = bound.shmem});
}

/*
 * Is vm.overcommit_memory 2?  This takes three system calls, and does not
 * allocate or throw.
 */
bool
aa_overcommit_is_strict(void)
{
	char mode[2];

	return aa_read_small_file("/proc/sys/vm/overcommit_memory", mode,
							  sizeof(mode)) &&
		   mode[0] == '2';
}

/*
 * Returns how much more a process can commit, or AA_UNLIMITED unless overcommit
 * is strict.  The kernel holds back vm.admin_reserve_kbytes, and also a 32nd of
 * the process's size up to vm.user_reserve_kbytes.
 */
int64
aa_free_to_commit(void)
{
	char text[TEXT_SIZE] = "";
	AaProcessMemory memory = {0};
	int64 for_admin;
	int64 for_user;

	if (!aa_overcommit_is_strict())
		return AA_UNLIMITED;
	(void) aa_read_small_file(MEMINFO, text, sizeof(text));
	(void) aa_read_process_memory(getpid(), &memory);
	for_admin = read_number("/proc/sys/vm", "admin_reserve_kbytes") * AA_KB;
	for_user = read_number("/proc/sys/vm", "user_reserve_kbytes") * AA_KB;
	for_user = Min(for_user, memory.address_space / 32);
	return figure_or_zero(text, "CommitLimit:") -
		   figure_or_zero(text, "Committed_AS:") - Max(for_admin, 0) -
		   Max(for_user, 0);
}

/* ---------- Control groups ---------- */

/*
 * Finds the folder of this process's control group.  Its line in
 * /proc/self/cgroup is "4:memory:/path" in version 1, and "0::/path" in version
 * 2.  Returns false if the process is in no group that could have a limit.
 */
static bool
find_own_group(char folder[MAXPGPATH])
{
	char groups[TEXT_SIZE] = "\n";
	const char *line;

	(void) aa_read_small_file("/proc/self/cgroup", groups + 1,
							  sizeof(groups) - 1);
	if ((line = strstr(groups, ":memory:")) != NULL)
		snprintf(folder, MAXPGPATH, CGROUP_ROOT "/memory%s",
				 line + strlen(":memory:"));
	else if ((line = strstr(groups, "\n0::")) != NULL)
		snprintf(folder, MAXPGPATH, CGROUP_ROOT "%s", line + strlen("\n0::"));
	else
		strlcpy(folder, CGROUP_ROOT, MAXPGPATH);
	folder[strcspn(folder, "\n")] = '\0';
	return line != NULL;
}

static void
lower_to(AaBound *bound, int64 bytes, const char *file)
{
	if (bytes <= 0 || bytes >= bound->size)
		return;
	bound->size = bytes;
	bound->file = file;
}

/*
 * Lowers the bound's size to the limit in a file.  Returns whether the file
 * exists.
 */
static bool
read_limit(AaBounds *bounds, const char *folder, const char *name,
		   AaBound *bound)
{
	char path[MAXPGPATH];
	char text[32];
	char *end;
	int64 bytes;

	snprintf(path, sizeof(path), "%s/%s", folder, name);
	if (!aa_read_small_file(path, text, sizeof(text)))
	{
		if (errno == ENOENT || errno == ENOTDIR)
			return false;
		complain(bounds, path, errno);
		return true;
	}

	text[strcspn(text, "\n")] = '\0';
	if (strcmp(text, "max") == 0)
		return true;
	bytes = strtoll(text, &end, 10);
	if (bytes <= 0 || *end != '\0')
		complain(bounds, path, 0);
	else
		lower_to(bound, bytes, name);
	return true;
}

/*
 * Are control groups charged for huge pages?  From Linux 6.7 on a mount option
 * makes them so, but memory.stat shows that only from 6.13 on.  The answer is
 * cached for the life of the process.
 */
static bool
mount_charges_huge_pages(void)
{
	static int answer = MISSING;
	char mounts[4 * TEXT_SIZE];

	if (answer == MISSING)
		answer =
			aa_read_small_file("/proc/self/mounts", mounts, sizeof(mounts)) &&
			strstr(mounts, "memory_hugetlb_accounting") != NULL;
	return answer;
}

/*
 * Fills in a group's use from its memory.stat.  Returns false unless that file
 * has the lines of version 2.
 */
static bool
parse_version_2(const char *stat, AaBound *bound)
{
	/* The line "kernel" sums these and more, from Linux 5.18. */
	int64 parts = figure_or_zero(stat, "pagetables") +
				  figure_or_zero(stat, "kernel_stack") +
				  figure_or_zero(stat, "percpu") +
				  figure_or_zero(stat, "slab_unreclaimable");
	int64 whole = figure_or_zero(stat, "kernel") -
				  figure_or_zero(stat, "slab_reclaimable");

	if (find_figure(stat, "anon") == MISSING ||
		find_figure(stat, "shmem") == MISSING)
		return false;
	bound->anonymous = find_figure(stat, "anon");
	bound->shmem = find_figure(stat, "shmem");
	bound->kernel = Max(parts, whole) + figure_or_zero(stat, "sock");
	bound->huge = figure_or_zero(stat, "hugetlb");
	bound->charges_huge_pages =
		find_figure(stat, "hugetlb") != MISSING || mount_charges_huge_pages();
	return true;
}

/*
 * Like parse_version_2(), for version 1.  That reports the kernel's reclaimable
 * caches and its other memory as one figure.  So the figure is capped at what
 * the kernel cannot reclaim on the whole machine.
 */
static bool
parse_version_1(const char *stat, const char *folder, const AaBound *machine,
				AaBound *bound)
{
	int64 kernel;

	if (find_figure(stat, "total_rss") == MISSING ||
		find_figure(stat, "total_shmem") == MISSING)
		return false;
	bound->anonymous = find_figure(stat, "total_rss");
	bound->shmem = find_figure(stat, "total_shmem");
	kernel = read_number(folder, "memory.kmem.usage_in_bytes");
	bound->kernel = Max(Min(kernel, machine->kernel), 0);
	return true;
}

/* Returns how much more the group may put into swap. */
static int64
free_swap_of(const char *stat, const char *folder, const AaBound *machine,
			 int64 size)
{
	int64 with_swap = find_figure(stat, "hierarchical_memsw_limit");
	int64 most = machine->free_swap;

	if (most > 0 && with_swap != MISSING)
		most = with_swap - size - figure_or_zero(stat, "total_swap");
	else if (most > 0 && read_number(folder, "memory.swap.max") != MISSING)
		most = read_number(folder, "memory.swap.max") -
			   read_number(folder, "memory.swap.current");
	return Max(Min(most, machine->free_swap), 0);
}

/*
 * Adds the group's bound if it has one.  Returns whether the folder has any of
 * a group's files.
 */
static bool
read_group(AaBounds *bounds, const char *folder, bool is_innermost)
{
	const AaBound *machine = &bounds->all[0];
	AaBound bound = {.kind = AA_BOUND_GROUP,
					 .size = machine->size,
					 .folder_length = (int) strlen(folder)};
	char path[MAXPGPATH];
	char stat[TEXT_SIZE] = "";
	bool found = false;
	int error = 0;

	for (Size i = 0; i < lengthof(limit_files); i++)
		found |= read_limit(bounds, folder, limit_files[i], &bound);

	/*
	 * Read memory.stat only where it is needed, since the kernel is slow to
	 * produce it for a group with many descendants.
	 */
	if (!found || (bound.file == NULL && !is_innermost))
		return found;
	join_path_components(path, folder, "memory.stat");
	if (!aa_read_small_file(path, stat, sizeof(stat)))
		error = errno;

	/* Version 1 also tells of the ancestors that a container cannot see. */
	lower_to(&bound, find_figure(stat, "hierarchical_memory_limit"),
			 "memory.stat");
	if (bound.file == NULL)
		return true;

	bound.is_measured = parse_version_2(stat, &bound) ||
						parse_version_1(stat, folder, machine, &bound);
	if (bound.is_measured)
		bound.free_swap = free_swap_of(stat, folder, machine, bound.size);
	else
		complain(bounds, path, error);
	add_bound(bounds, &bound);
	return true;
}

/*
 * Finds the bounds, of which the machine's is the first.  An empty path stands
 * for this process's own group.  Neither allocates nor throws, and keeps errno.
 */
void
aa_find_bounds(const char *cgroup_path, AaBounds *bounds)
{
	bool is_given = cgroup_path[0] != '\0';
	bool is_expected = is_given;
	int saved_errno = errno;
	char folder[MAXPGPATH];
	char *slash;
	bool found;
	int count;

	bounds->count = 0;
	bounds->bad_file[0] = '\0';
	read_machine(bounds);
	count = bounds->count;

	if (is_given)
		strlcpy(folder, cgroup_path, sizeof(folder));
	else
		is_expected = find_own_group(folder);
	canonicalize_path(folder);
	strlcpy(bounds->folder, folder, MAXPGPATH);

	found = read_group(bounds, folder, true);
	while ((found || !is_given) && (slash = strrchr(folder, '/')) != NULL &&
		   slash != folder)
	{
		*slash = '\0';
		found |= read_group(bounds, folder, !found);
	}

	/* In version 2, the root and groups with no controller have no limit. */
	if (!found && is_expected &&
		(is_given || access(CGROUP_ROOT "/cgroup.controllers", F_OK) != 0))
	{
		join_path_components(folder, bounds->folder, limit_files[0]);
		complain(bounds, folder, ENOENT);
	}

	/* A group whose size is unknown is taken to be as large as the machine. */
	if (bounds->bad_file[0] != '\0' && bounds->count == count)
		add_bound(bounds, &(AaBound){.kind = AA_BOUND_MACHINE,
									 .size = bounds->all[0].size});
	errno = saved_errno;
}

/* ---------- A mapping ---------- */

/*
 * Fills in *mapping for the mapping that contains an address.  Returns false if
 * none is found.
 */
bool
aa_find_mapping(const void *address, AaMapping *mapping)
{
	FILE *file = AllocateFile("/proc/self/smaps", "r");
	char line[256];

	*mapping = (AaMapping){0};
	while (file != NULL && mapping->page_size == 0 &&
		   fgets(line, sizeof(line), file) != NULL)
	{
		char *rest;
		uintptr_t start = strtoull(line, &rest, 16);
		uintptr_t end = *rest == '-' ? strtoull(rest + 1, NULL, 16) : 0;

		if (start <= (uintptr_t) address && (uintptr_t) address < end)
			*mapping = (AaMapping){.start = (char *) start,
								   .size = (int64) (end - start)};
		else if (mapping->size > 0)
			mapping->page_size = figure_or_zero(line, "KernelPageSize:");
	}
	if (file != NULL)
		(void) FreeFile(file);
	return mapping->page_size > 0;
}

/*
 * Returns how much of a shared mapping of ordinary pages any process has
 * touched.  Asking about each page would take seconds on a large server, so
 * this is from evenly spaced samples.  Neither allocates nor throws.
 */
int64
aa_touched_part(const AaMapping *mapping)
{
	int64 pages = mapping->size / mapping->page_size;
	int64 run = Min(pages / SAMPLES, PAGES_PER_SAMPLE);
	int saved_errno = errno;
	int64 touched = 0;

	for (int64 sample = 0; sample < SAMPLES; sample++)
	{
		unsigned char states[PAGES_PER_SAMPLE] = {0};

		(void) mincore(mapping->start +
						   pages * sample / SAMPLES * mapping->page_size,
					   run * mapping->page_size, states);
		for (int i = 0; i < run; i++)
			touched += states[i] & 1;
	}
	errno = saved_errno;
	return run > 0 ? mapping->size / (SAMPLES * run) * touched : 0;
}
