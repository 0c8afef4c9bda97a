/*
 * mappings.c
 *	  Follows the mappings that the server and its libraries make.
 *
 * A private mapping is asked for like a chunk from malloc(); see libc.c.  A
 * shared one does not show in the kernel's figure for private memory, so those
 * that this process has made are listed here.  The server has no hook for
 * dynamic shared memory, and keeps no record of a segment's size or maker.
 * The maker is told from one who attaches by the calls that it makes:
 *
 *	posix	shm_open() with O_CREAT, posix_fallocate(), mmap()
 *	sysv	shmget() with a size, shmat()
 *	mmap	write() of zeros, mmap()
 *
 * test/t/segments.pl tries all three.  The views show these bytes whatever the
 * settings say, so the wrappers are installed at load.
 */
#include "postgres.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/shm.h>
#include <unistd.h>

#include "miscadmin.h"

#include "account/kernel.h"
#include "outside/libc.h"
#include "outside/mappings.h"
#include "server/callers.h"
#include "server/patch.h"

/* The kernel's usual bound on mappings.  Unused entries take no memory. */
#define MAX_SEGMENTS 65530

#define CALLER __builtin_return_address(0)

static struct
{
	void *(*mmap)(void *, size_t, int, int, int, off_t);
	void *(*mremap)(void *, size_t, size_t, int, ...);
	int (*munmap)(void *, size_t);
	int (*shm_open)(const char *, int, mode_t);
	int (*posix_fallocate)(int, off_t, off_t);
	int (*shmget)(key_t, size_t, int);
	void *(*shmat)(int, const void *, int);
	int (*shmdt)(const void *);
} real;

/* Only the main thread adds an entry, but any may clear one. */
static AA_BULKY struct
{
	struct
	{
		const void *volatile address; /* NULL if the entry is free */
		int64 size;
	} all[MAX_SEGMENTS];
	int nused; /* the entries from here on are free */
} segments;

/* The segment that the server is in the middle of making. */
static struct
{
	int file; /* or -1 */
	int id;	  /* or -1 */
	int64 size;
} making = {.file = -1, .id = -1};

/* The postmaster's segments are the server's fixed shared memory. */
static bool
is_main_thread_of_backend(void)
{
	return IsUnderPostmaster && aa_slots.are_final && aa_is_main_thread();
}

static bool
admit_segment(AaRequester requester, Size size, void *caller)
{
	return !aa_count_all ||
		   aa_libc_ask(requester, (int64) Min(size, (Size) AA_UNLIMITED),
					   caller);
}

static void
remember(const void *address, Size size)
{
	int i = 0;

	if (address == MAP_FAILED || !is_main_thread_of_backend())
		return;
	while (segments.nused > 0 &&
		   segments.all[segments.nused - 1].address == NULL)
		segments.nused--;
	while (i < segments.nused && segments.all[i].address != NULL)
		i++;
	if (i == MAX_SEGMENTS)
		return;
	segments.all[i].size = (int64) size;
	segments.all[i].address = address;
	segments.nused = Max(segments.nused, i + 1);
	pg_atomic_fetch_add_u64(&aa_slots.mine->shared, (int64) size);
}

static void
forget(const void *address)
{
	for (int i = 0; i < segments.nused && address != NULL; i++)
	{
		if (segments.all[i].address != address || getpid() != MyProcPid)
			continue;
		pg_atomic_fetch_sub_u64(&aa_slots.mine->shared, segments.all[i].size);
		segments.all[i].address = NULL;
		aa_outside_note_stale();
	}
}

/*
 * A replacement for malloc() may hold its lock here, and it has been asked for
 * the chunk already.
 */
static bool
admit_private(Size size, void *caller)
{
	return !aa_count_all || aa_is_malloc_code(caller) ||
		   aa_libc_admit(size, caller);
}

static void *
watched_mmap(void *start, size_t size, int protection, int flags, int file,
			 off_t offset)
{
	bool is_new_segment = false;
	bool is_admitted = true;
	void *address;

	/* What cannot be written, or is only reserved, takes no memory yet. */
	if ((protection & PROT_WRITE) == 0 || (flags & MAP_NORESERVE) != 0)
		return real.mmap(start, size, protection, flags, file, offset);

	if ((flags & MAP_SHARED) == 0)
		is_admitted = admit_private(size, CALLER);
	else if ((flags & MAP_ANONYMOUS) != 0)
		is_admitted = is_new_segment =
			admit_segment(AA_FOR_LIBRARY, size, CALLER);
	else if (aa_is_server_code(CALLER))
	{
		is_new_segment = file == making.file;
		making.file = -1;
		if (!is_new_segment && lseek(file, 0, SEEK_CUR) > 0)
			is_admitted = is_new_segment =
				admit_segment(AA_FOR_SEGMENT, size, CALLER);
	}
	if (!is_admitted)
		return MAP_FAILED;

	address = real.mmap(start, size, protection, flags, file, offset);
	if (is_new_segment)
		remember(address, size);
	return address;
}

static void *
watched_mremap(void *start, size_t old_size, size_t size, int flags, ...)
{
	void *destination = NULL;
	va_list arguments;

	va_start(arguments, flags);
	if ((flags & MREMAP_FIXED) != 0)
		destination = va_arg(arguments, void *);
	va_end(arguments);

	if (size > old_size && !admit_private(size - old_size, CALLER))
		return MAP_FAILED;
	forget(start);
	return real.mremap(start, old_size, size, flags, destination);
}

static int
watched_munmap(void *start, size_t size)
{
	forget(start);
	return real.munmap(start, size);
}

static int
watched_shm_open(const char *name, int flags, mode_t mode)
{
	int file = real.shm_open(name, flags, mode);

	if (aa_is_server_code(CALLER))
		making.file = (flags & O_CREAT) != 0 ? file : -1;
	return file;
}

/* This is where a segment takes its memory. */
static int
watched_posix_fallocate(int file, off_t offset, off_t size)
{
	int result;

	if (file != making.file || !aa_is_server_code(CALLER))
		return real.posix_fallocate(file, offset, size);
	result = admit_segment(AA_FOR_SEGMENT, size, CALLER) ?
				 real.posix_fallocate(file, offset, size) :
				 ENOMEM;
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
	making.size = (int64) size;
	return making.id = real.shmget(key, size, flags);
}

static void *
watched_shmat(int id, const void *start, int flags)
{
	void *address = real.shmat(id, start, flags);

	if (id == making.id)
	{
		making.id = -1;
		remember(address, making.size);
	}
	return address;
}

static int
watched_shmdt(const void *start)
{
	forget(start);
	return real.shmdt(start);
}

/* Call this once, after aa_libc_init(). */
const char *
aa_mappings_watch(void)
{
	/* Those that forget come first, in case a later one fails. */
	void *const pairs[][2] = {
		{real.munmap = munmap, watched_munmap},
		{real.shmdt = shmdt, watched_shmdt},
		{real.mremap = mremap, watched_mremap},
		{real.mmap = mmap, watched_mmap},
		{real.shmat = shmat, watched_shmat},
		{real.shmget = shmget, watched_shmget},
		{real.posix_fallocate = posix_fallocate, watched_posix_fallocate},
		{posix_fallocate64, watched_posix_fallocate},
		{real.shm_open = shm_open, watched_shm_open}};
	const char *problem = NULL;

	for (Size i = 0; i < lengthof(pairs) && problem == NULL; i++)
		problem = aa_redirect(pairs[i][0], pairs[i][1]);
	return problem;
}
