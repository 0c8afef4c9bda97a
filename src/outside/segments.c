/*
 * segments.c
 *	  The shared memory that this process has made.
 *
 * The kernel's figure for a process's shared memory is mostly the server's
 * buffers, so what the process has made itself is listed here.  A segment of
 * the server's counts whole, for the process that made it, while that process
 * has it mapped.  A library's large mapping counts as far as it is touched, and
 * so does a file from memfd_create(), which need not be mapped at all.
 *
 * Asking the kernel which pages of a mapping are touched is slow, and only the
 * process itself can do it.  So all the shared memory that the process has
 * touched since it last asked is taken to be the library's.  Once that guess
 * has moved by RECOUNT_AFTER, the process asks again.
 */
#include "postgres.h"

#include <pthread.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "miscadmin.h"

#include "account/account.h"
#include "account/kernel.h"
#include "outside/segments.h"

/*
 * This is the default of vm.max_map_count.  Unused entries are never touched,
 * and so take no memory.
 */
#define MAX_SEGMENTS 65530

#define RECOUNT_AFTER (2 * AA_MB)

/* mincore() is asked about so many pages at a time, with a byte for each. */
#define PAGES_PER_CALL 4096

typedef struct Segment
{
	char *volatile address; /* NULL if the entry is free */
	int64 size;
	AaSegmentKind kind;
} Segment;

/* Adding an entry takes the mutex.  Reading or clearing one does not. */
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static AA_BULKY struct
{
	Segment all[MAX_SEGMENTS];
	volatile int nused;		/* entries from this index on are free */
	volatile int64 touched; /* bytes, at the last exact count */
} segments;

/*
 * Are this process's segments to be listed?  The postmaster's are not, since
 * they are the server's fixed shared memory, and neither are those of a copy
 * that a library has forked.
 */
static bool
is_backend(void)
{
	return IsUnderPostmaster && aa_slots.are_final && getpid() == MyProcPid;
}

static pg_atomic_uint64 *
sum_of(AaSegmentKind kind)
{
	return kind == AA_WHOLE_SEGMENT ? &aa_slots.mine->shared :
									  &aa_slots.mine->library_mapped;
}

/*
 * Records that so many bytes of the process's resident shared memory are in
 * libraries' mappings, and that the rest is not.
 */
static void
note_touched(int64 bytes)
{
	segments.touched = bytes;
	pg_atomic_write_u64(&aa_slots.mine->other_shmem,
						aa_read_resident_shmem(MyProcPid) - bytes);
}

void
aa_segment_remember(void *address, Size size, AaSegmentKind kind)
{
	int i = 0;

	if (kind == AA_NO_SEGMENT || !is_backend())
		return;
	(void) pthread_mutex_lock(&mutex);
	if (kind == AA_TOUCHED_SEGMENT && aa_read(sum_of(kind)) == 0)
		note_touched(0);
	while (segments.nused > 0 &&
		   segments.all[segments.nused - 1].address == NULL)
		segments.nused--;
	while (i < segments.nused && segments.all[i].address != NULL)
		i++;
	if (i < MAX_SEGMENTS)
	{
		segments.all[i].size = (int64) size;
		segments.all[i].kind = kind;
		pg_write_barrier();
		segments.all[i].address = address;
		segments.nused = Max(segments.nused, i + 1);
		pg_atomic_fetch_add_u64(sum_of(kind), (int64) size);
	}
	(void) pthread_mutex_unlock(&mutex);
}

/*
 * Takes the segment that begins at this address off the list.  Returns its
 * kind, or AA_NO_SEGMENT if none is listed there.
 */
AaSegmentKind
aa_segment_forget(const void *address)
{
	for (int i = 0; i < segments.nused && address != NULL; i++)
	{
		Segment *segment = &segments.all[i];
		AaSegmentKind kind = segment->kind;

		if (segment->address != address || getpid() != MyProcPid)
			continue;
		pg_atomic_fetch_sub_u64(sum_of(kind), segment->size);
		segment->address = NULL;
		return kind;
	}
	return AA_NO_SEGMENT;
}

void
aa_segment_note_memfd(int file)
{
	pg_atomic_uint32 *end = &aa_slots.mine->memfds_end;

	if (!is_backend())
		return;
	(void) pthread_mutex_lock(&mutex);
	pg_atomic_write_u32(end, Max(pg_atomic_read_u32(end), (uint32) file + 1));
	(void) pthread_mutex_unlock(&mutex);
}

static int64
count_touched(char *address, int64 size)
{
	int64 page_size = sysconf(_SC_PAGESIZE);
	int64 step = PAGES_PER_CALL * page_size;
	int64 pages = 0;

	for (int64 at = 0; address != NULL && at < size; at += step)
	{
		unsigned char states[PAGES_PER_CALL] = {0};

		(void) mincore(address + at, Min(size - at, step), states);
		for (int i = 0; i < PAGES_PER_CALL; i++)
			pages += states[i] & 1;
	}
	return pages * page_size;
}

/*
 * Returns how much of their shared mappings a process's libraries have touched.
 * Where the kernel does not tell that, the mappings count whole.
 */
static int64
touched_in_mappings(AaSlot *slot, int pid)
{
	int64 mapped = aa_read(&slot->library_mapped);
	int64 resident = mapped > 0 ? aa_read_resident_shmem(pid) : -1;
	int64 touched = resident - aa_read(&slot->other_shmem);

	if (resident < 0)
		return mapped;
	if (slot == aa_slots.mine &&
		llabs(touched - segments.touched) > RECOUNT_AFTER)
	{
		touched = 0;
		for (int i = 0; i < segments.nused; i++)
		{
			if (segments.all[i].kind == AA_TOUCHED_SEGMENT)
				touched += count_touched(segments.all[i].address,
										 segments.all[i].size);
		}
		note_touched(touched);
	}
	return Max(Min(touched, mapped), 0);
}

/*
 * Returns the memory in a process's open files from memfd_create().  A
 * descriptor may have been closed or reused since, so each is checked through
 * /proc.  One that refers to the same file as the last is passed over.
 */
static int64
touched_in_memfds(AaSlot *slot, int pid)
{
	const char prefix[] = "/memfd:";
	uint32 end = pg_atomic_read_u32(&slot->memfds_end);
	ino_t last = 0;
	int64 touched = 0;

	for (uint32 file = 0; file < end; file++)
	{
		char path[48];
		char target[sizeof(prefix)] = "";
		struct stat status;

		snprintf(path, sizeof(path), "/proc/%d/fd/%u", pid, file);
		if (readlink(path, target, sizeof(target) - 1) < 0 ||
			strcmp(target, prefix) != 0 || stat(path, &status) != 0 ||
			status.st_ino == last)
			continue;
		last = status.st_ino;
		touched += (int64) status.st_blocks * S_BLKSIZE;
	}
	return touched;
}

/*
 * Returns how much the libraries of a process have touched in shared memory of
 * their own, and notes that in its slot.  A file that is both open and mapped
 * must not count twice, so this is the larger of the two sums.  Keeps errno.
 */
int64
aa_library_shmem(AaSlot *slot, int pid)
{
	int saved_errno = errno;
	int64 in_mappings = touched_in_mappings(slot, pid);
	int64 in_memfds = touched_in_memfds(slot, pid);
	int64 bytes = Max(in_mappings, in_memfds);

	if (bytes != aa_read(&slot->library_shmem))
		pg_atomic_write_u64(&slot->library_shmem, bytes);
	errno = saved_errno;
	return bytes;
}
