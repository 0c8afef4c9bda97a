/*
 * temp_files.c
 *	  Finds the temporary files that are in memory, and whose they are.
 *
 * The server keeps its count of temporary files to itself, but their names tell
 * the owner.  In each tablespace:
 *
 *	pgsql_tmp/pgsql_tmpPID.N			a sort's, a hash table's or a store's
 *	pgsql_tmp/pgsql_tmpPID.N.fileset/	those of a parallel query that PID leads
 *	DATABASE/tBACKEND_N					a temporary table's
 *
 * Files come and go meanwhile, so whatever cannot be read is passed over.
 * test/t/tmpfs.pl tries all three kinds.
 */
#include "postgres.h"

#include "server/compat.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/file_utils.h"
#include "common/relpath.h"
#include "storage/fd.h"
#include "storage/procarray.h"
#include "storage/sinvaladt.h"

#include "server/temp_files.h"

/* From linux/magic.h, which not every system has installed. */
#define TMPFS_TYPE 0x01021994
#define RAMFS_TYPE 0x858458f6

#define TABLESPACES "pg_tblspc"

static bool
is_in_memory(const struct statfs *system)
{
	return (uint32) system->f_type == TMPFS_TYPE ||
		   (uint32) system->f_type == RAMFS_TYPE;
}

static bool
is_on_tmpfs(const char *path)
{
	struct statfs system;

	return statfs(path, &system) == 0 && is_in_memory(&system);
}

/* Does not allocate or throw, but may change errno. */
bool
aa_file_is_on_tmpfs(int file)
{
	struct statfs system;

	return fstatfs(file, &system) == 0 && is_in_memory(&system);
}

/*
 * Adds a tablespace's folder to the list if it is on tmpfs.  Otherwise adds its
 * pgsql_tmp if that is, since an administrator may have put only that there.
 */
static List *
add_if_on_tmpfs(List *folders, char *tablespace)
{
	char *temporary = psprintf("%s/%s", tablespace, PG_TEMP_FILES_DIR);

	if (is_on_tmpfs(tablespace))
		return lappend(folders, tablespace);
	return is_on_tmpfs(temporary) ? lappend(folders, temporary) : folders;
}

/*
 * Returns the folders on tmpfs that can hold temporary files, as paths relative
 * to the data directory.  The list is in the current context.
 */
List *
aa_temp_folders_on_tmpfs(void)
{
	List *folders = add_if_on_tmpfs(NIL, pstrdup("base"));
	DIR *tablespaces = AllocateDir(TABLESPACES);
	struct dirent *entry;

	if (tablespaces == NULL)
		return folders;
	while ((entry = readdir(tablespaces)) != NULL)
	{
		if (entry->d_name[0] != '.')
			folders = add_if_on_tmpfs(
				folders, psprintf(TABLESPACES "/%s/%s", entry->d_name,
								  TABLESPACE_VERSION_DIRECTORY));
	}
	(void) FreeDir(tablespaces);
	return folders;
}

static int
pid_of_backend(int number)
{
#if PG_VERSION_NUM >= 170000
	PGPROC *proc = ProcNumberGetProc(number);
#else
	PGPROC *proc = BackendIdGetProc(number);
#endif

	return proc != NULL ? proc->pid : 0;
}

/* Returns the PID of the process that owns a file of this name, or 0. */
static int
owner_by_name(const char *name)
{
	const Size prefix = strlen(PG_TEMP_FILE_PREFIX);

	if (strncmp(name, PG_TEMP_FILE_PREFIX, prefix) == 0)
		return (int) strtol(name + prefix, NULL, 10);
	if (looks_like_temp_rel_name(name))
		return pid_of_backend((int) strtol(name + 1, NULL, 10));
	return 0;
}

/*
 * Reports the temporary files in a folder.  They all belong to "owner", or if
 * that is 0, to whomever their names tell.  "levels" is how many levels of
 * folders below this one are searched.
 */
static void
search_folder(AaFileFn found, int parent, const char *name, int owner,
			  int levels)
{
	int file = openat(parent, name, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	DIR *folder = file >= 0 ? fdopendir(file) : NULL;
	struct dirent *entry;

	if (folder == NULL)
	{
		if (file >= 0)
			(void) close(file);
		return;
	}
	while ((entry = readdir(folder)) != NULL)
	{
		int pid = owner != 0 ? owner : owner_by_name(entry->d_name);
		struct stat status;

		if (entry->d_type == DT_DIR && entry->d_name[0] != '.' && levels > 0)
			search_folder(found, file, entry->d_name, pid, levels - 1);
		else if (entry->d_type == DT_REG && pid != 0 &&
				 fstatat(file, entry->d_name, &status, 0) == 0)
			found(pid, (int64) status.st_blocks * S_BLKSIZE);
	}
	(void) closedir(folder);
}

/*
 * Calls "found" for each temporary file on tmpfs, with its owner and size.
 * "found" must not throw, or folders would stay open.
 */
void
aa_find_temp_files_on_tmpfs(AaFileFn found)
{
	ListCell *cell;

	foreach(cell, aa_temp_folders_on_tmpfs())
		search_folder(found, AT_FDCWD, lfirst(cell), 0, 2);
}
