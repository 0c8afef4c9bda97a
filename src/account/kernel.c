/*
 * kernel.c
 *	  Reads the kernel's figures.
 *
 * These functions run inside malloc(), and in any thread.  So they use neither
 * stdio nor the server's files, and neither allocate nor throw.
 */
#include "postgres.h"

#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "miscadmin.h"

#include "account/kernel.h"

/* The fields of /proc/PID/statm, which are in pages. */
enum
{
	STATM_SIZE = 0,
	STATM_RESIDENT = 1,
	STATM_SHARED = 2,
	STATM_DATA = 5,
	STATM_FIELDS = 6
};

/*
 * Is this the main thread of a server process?  The answer is also false in a
 * child process that a library has forked.
 */
bool
aa_is_main_thread(void)
{
	return syscall(SYS_gettid) == MyProcPid;
}

/*
 * Reads as much of a file as fits into the buffer, and ends it with a zero
 * byte.  On failure, returns false and leaves the reason in errno.
 */
bool
aa_read_small_file(const char *path, char *buffer, Size size)
{
	int file = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t length;
	int read_errno;

	if (file < 0)
		return false;
	length = read(file, buffer, size - 1);
	read_errno = errno;
	(void) close(file);
	errno = read_errno;
	buffer[Max(length, 0)] = '\0';
	return length >= 0;
}

/*
 * Adds up the sizes on those lines of /proc/PID/NAME that begin with the label.
 * Returns false if the file cannot be read to its end or has no such line.
 *
 * The file can have any length, and a thread's stack can be small.  So it is
 * read in pieces, and only the beginning of each line is kept.
 */
static bool
sum_sizes(int pid, const char *name, const char *label, int64 *bytes)
{
	char piece[4096];
	char line[64];
	char path[32];
	Size label_length = strlen(label);
	Size used = 0;
	bool found = false;
	uint64 last_start = 0;
	int64 last_bytes = 0;
	ssize_t length;
	int file;

	*bytes = 0;
	snprintf(path, sizeof(path), "/proc/%d/%s", pid, name);
	file = open(path, O_RDONLY | O_CLOEXEC);
	if (file < 0)
		return false;
	while ((length = read(file, piece, sizeof(piece))) > 0)
	{
		for (ssize_t i = 0; i < length; i++)
		{
			if (piece[i] != '\n')
			{
				if (used < sizeof(line) - 1)
					line[used++] = piece[i];
				continue;
			}
			line[used] = '\0';
			used = 0;
			if (strncmp(line, label, label_length) == 0)
			{
				last_bytes = strtoll(line + label_length, NULL, 10) * AA_KB;
				*bytes += last_bytes;
				found = true;
			}
			else if (line[strspn(line, "0123456789abcdef")] == '-')
			{
				/* A mapping that grows between two reads is listed again. */
				uint64 start = strtoull(line, NULL, 16);

				if (start == last_start)
					*bytes -= last_bytes;
				last_start = start;
			}
		}
	}
	(void) close(file);
	return found && length == 0;
}

/*
 * gVisor's statm has only the size and the resident size, which includes shared
 * buffers and libraries' code.  Its status has VmData but no RssAnon, so the
 * private memory has to be added up from smaps, which takes milliseconds.
 *
 * VmData leaves out the main thread's stack and the private copies of read-only
 * pages, so the mapped size can be some megabytes less than the resident size.
 */
static pg_noinline bool
read_without_statm(int pid, AaProcessMemory *memory)
{
	int64 resident;
	int64 mapped;

	if (!sum_sizes(pid, "status", "RssAnon:", &resident) &&
		!sum_sizes(pid, "smaps", "Anonymous:", &resident))
		return false;
	if (!sum_sizes(pid, "status", "VmData:", &mapped))
		return false;
	memory->resident = resident;
	memory->mapped = mapped;
	return true;
}

/* Returns RssShmem, or -1 if the kernel does not tell it. */
int64
aa_read_resident_shmem(int pid)
{
	int64 bytes;

	return sum_sizes(pid, "status", "RssShmem:", &bytes) ? bytes : -1;
}

/*
 * Fills in *memory for any process.  Returns false if the process is gone, or
 * there is no /proc.  Preserves errno.
 */
bool
aa_read_process_memory(int pid, AaProcessMemory *memory)
{
	int saved_errno = errno;
	int64 page_size = sysconf(_SC_PAGESIZE);
	int64 pages[STATM_FIELDS];
	char path[32];
	char text[160];
	char *next = text;
	bool found;

	snprintf(path, sizeof(path), "/proc/%d/statm", pid);
	found = aa_read_small_file(path, text, sizeof(text));
	if (found)
	{
		for (int i = 0; i < STATM_FIELDS; i++)
			pages[i] = strtoll(next, &next, 10);

		memory->address_space = pages[STATM_SIZE] * page_size;

		/*
		 * On Linux a process with any memory has a data size, so this is
		 * gVisor.
		 */
		if (pages[STATM_RESIDENT] > 0 && pages[STATM_SHARED] == 0 &&
			pages[STATM_DATA] == 0)
			found = read_without_statm(pid, memory);
		else
		{
			memory->resident =
				(pages[STATM_RESIDENT] - pages[STATM_SHARED]) * page_size;
			memory->mapped = pages[STATM_DATA] * page_size;
		}
	}
	errno = saved_errno;
	return found;
}
