/*
 * mappings.c
 *	  Follows the mappings that the server and its libraries make.
 *
 * A mapping is asked for like a chunk from malloc(); see libc.c.  But a library
 * maps address space as a store for later, and often uses little of it.  So at
 * most USED_AT_ONCE of its mapping is asked for, and the rest counts when it is
 * touched.  That needs the monitor; without one, a writable mapping is asked
 * for whole, unless it has MAP_NORESERVE.
 *
 * A shared mapping is also listed in segments.c.  The server has no hook for
 * dynamic shared memory, and keeps no record of a segment's size or maker.  For
 * each dynamic_shared_memory_type, these calls tell the process that makes a
 * segment from one that attaches to it:
 *
 *	posix	shm_open() with O_CREAT, posix_fallocate(), mmap()
 *	sysv	shmget() with a size, shmat()
 *	mmap	write() of zeros, mmap()
 *
 * test/t/segments.pl tries all three.  The views show these bytes whatever the
 * settings say, so the wrappers are installed at load.
 */
#include "postgres.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/shm.h>
#include <sys/stat.h>
#include <unistd.h>

#include "access/xact.h"
#include "libpq/pqsignal.h"
#include "miscadmin.h"

#include "outside/askers.h"
#include "outside/libc.h"
#include "outside/mappings.h"
#include "outside/segments.h"
#include "pool/pool.h"
#include "server/patch.h"
#include "server/temp_files.h"
#include "server/unwinder.h"

/* Of a library's mapping, this much is taken to be for use at once. */
#define USED_AT_ONCE ((Size) AA_MB)

#define CALLER __builtin_return_address(0)

static struct
{
	void *(*mmap)(void *, size_t, int, int, int, off_t);
	void *(*mremap)(void *, size_t, size_t, int, ...);
	int (*munmap)(void *, size_t);
	int (*memfd_create)(const char *, unsigned int);
	int (*shm_open)(const char *, int, mode_t);
	int (*posix_fallocate)(int, off_t, off_t);
	int (*shmget)(key_t, size_t, int);
	void *(*shmat)(int, const void *, int);
	int (*shmdt)(const void *);
} real;

/* The segment that the server is in the middle of making. */
static struct
{
	int file; /* or -1 */
	int id;	  /* or -1 */
	int64 size;
} making = {.file = -1, .id = -1};

static bool
admit_segment(AaRequester requester, Size size, void *caller)
{
	return !aa_count_all ||
		   aa_libc_ask(requester, (int64) Min(size, (Size) AA_UNLIMITED),
					   caller);
}

/* Takes a mapping off the list in segments.c, and returns its kind. */
static AaSegmentKind
forget(const void *address)
{
	AaSegmentKind kind = aa_segment_forget(address);

	if (kind != AA_NO_SEGMENT)
		aa_outside_note_stale();
	return kind;
}

/*
 * Decides whether a private mapping may be made.  One that a replacement for
 * malloc() makes always may: the chunk behind it has been judged already, and
 * the allocator may be holding its lock.
 */
static bool
admit_private(Size size, void *caller)
{
	return !aa_count_all || size == 0 || aa_is_malloc_code(caller) ||
		   aa_libc_admit(size, caller);
}

/*
 * Returns how much of a new mapping is to be asked for.  For a library's
 * mapping, the rest is noted as reserved.  One that the kernel fills at once is
 * asked for whole.
 */
static Size
part_to_ask_for(Size size, int protection, int flags, void *caller)
{
	bool is_writable = (protection & PROT_WRITE) != 0;
	Size part = is_writable && (flags & MAP_NORESERVE) == 0 ? size : 0;
	int64 reserved;

	if (aa_is_allocator_code(caller) || aa_is_server_code(caller) ||
		aa_is_malloc_code(caller) ||
		(!is_writable && (flags & MAP_ANONYMOUS) == 0))
		return part;
	if (is_writable && (flags & (MAP_POPULATE | MAP_LOCKED)) != 0)
		return size;

	if (aa_has_monitor())
		part = Min(part, USED_AT_ONCE);
	reserved = (int64) Min(size - part, (Size) AA_UNLIMITED);
	aa_outside_note_reserved(reserved);
	if (aa_count_all && reserved >= AA_MOST_BUDGET && getpid() == MyProcPid &&
		!aa_is_loader_code(caller) && !aa_is_libc_code(caller))
		aa_askers_note_growth(reserved);
	return part;
}

/*
 * Can a library take memory by touching this shared mapping?  It can if the
 * mapping is anonymous, or of a file on tmpfs.  But a file that has all its
 * pages already was filled by someone else, unless it has no name.
 */
static bool
takes_memory(int flags, int file)
{
	int saved_errno = errno;
	struct stat status;
	bool result = (flags & MAP_ANONYMOUS) != 0 ||
				  (aa_file_is_on_tmpfs(file) && fstat(file, &status) == 0 &&
				   S_ISREG(status.st_mode) &&
				   (status.st_nlink == 0 ||
					status.st_blocks * S_BLKSIZE < status.st_size));

	errno = saved_errno;
	return result;
}

static void *
watched_mmap(void *start, size_t size, int protection, int flags, int file,
			 off_t offset)
{
	AaSegmentKind kind = AA_NO_SEGMENT;
	bool is_admitted = true;
	void *address;

	if ((flags & MAP_SHARED) == 0)
		is_admitted = admit_private(
			part_to_ask_for(size, protection, flags, CALLER), CALLER);
	else if ((flags & MAP_ANONYMOUS) == 0 && aa_is_server_code(CALLER))
	{
		if (file == making.file)
			kind = AA_WHOLE_SEGMENT;
		else if ((protection & PROT_WRITE) != 0 && lseek(file, 0, SEEK_CUR) > 0)
		{
			kind = AA_WHOLE_SEGMENT;
			is_admitted = admit_segment(AA_FOR_SEGMENT, size, CALLER);
		}
		making.file = -1;
	}
	else if (takes_memory(flags, file))
	{
		Size part = part_to_ask_for(size, protection, flags, CALLER);

		if ((flags & MAP_ANONYMOUS) != 0 || (protection & PROT_WRITE) != 0)
			kind = part == size ? AA_WHOLE_SEGMENT : AA_TOUCHED_SEGMENT;
		is_admitted = part == 0 || admit_segment(AA_FOR_LIBRARY, part, CALLER);
	}
	if (!is_admitted)
		return MAP_FAILED;

	aa_libc_make_room(size, CALLER);
	address = real.mmap(start, size, protection, flags, file, offset);
	if (address != MAP_FAILED)
		aa_segment_remember(address, size, kind);
	return address;
}

static void *
watched_mremap(void *start, size_t old_size, size_t size, int flags, ...)
{
	void *destination = NULL;
	va_list arguments;
	AaSegmentKind kind;
	void *address;

	va_start(arguments, flags);
	if ((flags & MREMAP_FIXED) != 0)
		destination = va_arg(arguments, void *);
	va_end(arguments);

	if (size > old_size &&
		!admit_private(part_to_ask_for(size - old_size, PROT_WRITE, 0, CALLER),
					   CALLER))
		return MAP_FAILED;
	if (size > old_size)
		aa_libc_make_room(size - old_size, CALLER);
	kind = forget(start);
	address = real.mremap(start, old_size, size, flags, destination);
	if (address == MAP_FAILED)
		aa_segment_remember(start, old_size, kind);
	else if (kind != AA_NO_SEGMENT)
		aa_segment_remember(address, size,
							size > USED_AT_ONCE ? AA_TOUCHED_SEGMENT : kind);
	return address;
}

static int
watched_munmap(void *start, size_t size)
{
	(void) forget(start);
	return real.munmap(start, size);
}

/*
 * A file from memfd_create() can grow by write(), without a bound and without
 * asking.  So it counts as an unlimited reservation.
 */
static int
watched_memfd_create(const char *name, unsigned int flags)
{
	int file = real.memfd_create(name, flags);

	if (file >= 0)
	{
		aa_segment_note_memfd(file);
		aa_outside_note_reserved(AA_UNLIMITED);
	}
	return file;
}

static int
watched_shm_open(const char *name, int flags, mode_t mode)
{
	int file = real.shm_open(name, flags, mode);

	if (aa_is_server_code(CALLER))
		making.file = (flags & O_CREAT) != 0 ? file : -1;
	return file;
}

/*
 * This is where a POSIX segment takes its memory.  The server has blocked its
 * signals so that they do not interrupt the call.  But a parallel query may
 * wait for memory here, and needs the signals meanwhile.
 */
static int
watched_posix_fallocate(int file, off_t offset, off_t size)
{
	sigset_t blocked;
	bool is_admitted;
	int result;

	if (file != making.file || !aa_is_server_code(CALLER))
		return real.posix_fallocate(file, offset, size);
	sigprocmask(SIG_SETMASK, IsInParallelMode() ? &UnBlockSig : NULL, &blocked);
	is_admitted = admit_segment(AA_FOR_SEGMENT, size, CALLER);
	sigprocmask(SIG_SETMASK, &blocked, NULL);

	if (is_admitted)
		aa_libc_make_room(size, CALLER);
	result = is_admitted ? real.posix_fallocate(file, offset, size) : ENOMEM;
	if (result != 0 && result != EINTR)
		making.file = -1;
	return result;
}

static int
watched_shmget(key_t key, size_t size, int flags)
{
	if (size == 0 || !aa_is_server_code(CALLER))
		return real.shmget(key, size, flags);
	if (!admit_segment(AA_FOR_SEGMENT, size, CALLER))
		return -1;
	aa_libc_make_room(size, CALLER);
	making.size = (int64) size;
	return making.id = real.shmget(key, size, flags);
}

static void *
watched_shmat(int id, const void *start, int flags)
{
	struct shmid_ds status;
	void *address;

	if (aa_pool_is_capped() && shmctl(id, IPC_STAT, &status) == 0)
		aa_libc_make_room(status.shm_segsz, CALLER);
	address = real.shmat(id, start, flags);
	if (id == making.id)
	{
		making.id = -1;
		if (address != MAP_FAILED)
			aa_segment_remember(address, making.size, AA_WHOLE_SEGMENT);
	}
	return address;
}

static int
watched_shmdt(const void *start)
{
	(void) forget(start);
	return real.shmdt(start);
}

/* Call this once, after aa_libc_init(). */
const char *
aa_mappings_watch(void)
{
	/*
	 * The functions that unmap are wrapped first.  If a later redirection
	 * fails, no segment can then stay counted after it is gone.
	 */
	void *const pairs[][2] = {
		{real.munmap = munmap, watched_munmap},
		{real.shmdt = shmdt, watched_shmdt},
		{real.mremap = mremap, watched_mremap},
		{real.mmap = mmap, watched_mmap},
		{real.memfd_create = dlsym(RTLD_DEFAULT, "memfd_create"),
		 watched_memfd_create},
		{real.shmat = shmat, watched_shmat},
		{real.shmget = shmget, watched_shmget},
		{real.posix_fallocate = posix_fallocate, watched_posix_fallocate},
		{posix_fallocate64, watched_posix_fallocate},
		{real.shm_open = shm_open, watched_shm_open}};
	const char *problem = NULL;

	for (Size i = 0; i < lengthof(pairs) && problem == NULL; i++)
	{
		/* glibc has memfd_create() only from 2.27. */
		if (pairs[i][0] != NULL)
			problem = aa_redirect(pairs[i][0], pairs[i][1]);
	}
	return problem;
}
