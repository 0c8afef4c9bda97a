/*
 * gvisor.c
 *	  For LD_PRELOAD: /proc/PID/statm and /proc/PID/status lack what they lack
 *	  under gVisor.  With KEEP_STATUS set, only statm does.
 *
 * gVisor's statm has the size and the resident size, and zeros for the rest.
 * Its status does not divide VmRSS into parts.  Its smaps is like Linux's.
 */

/* Not <fcntl.h>, which may define open() itself, or rename it. */
#include <linux/fcntl.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

__attribute__((visibility("default"))) int open(const char *path, int flags,
												...);
__attribute__((visibility("default"), alias("open"))) int
open64(const char *path, int flags, ...);

static void
edit_statm(char *text)
{
	static const char zeros[] = " 0 0 0 0 0\n";

	memcpy(strchr(strchr(text, ' ') + 1, ' '), zeros, sizeof(zeros));
}

static void
edit_status(char *text)
{
	char *line;

	while ((line = strstr(text, "\nRss")) != NULL)
	{
		const char *rest = strchr(line + 1, '\n');

		memmove(line, rest, strlen(rest) + 1);
	}
}

/*
 * Closes the file, and returns a pipe that holds an edited copy.  This can run
 * inside malloc(), so it does not allocate.
 */
static int
edited_copy(int file, void (*edit)(char *))
{
	char text[4096];
	ssize_t length = read(file, text, sizeof(text) - 1);
	int ends[2];

	(void) close(file);
	if (length <= 0 || pipe(ends) != 0)
		return -1;
	text[length] = '\0';
	edit(text);
	if (write(ends[1], text, strlen(text)) < 0)
		abort();
	(void) close(ends[1]);
	return ends[0];
}

static int
is_proc_file(const char *path, const char *name)
{
	return strncmp(path, "/proc/", strlen("/proc/")) == 0 &&
		   strcmp(strrchr(path, '/') + 1, name) == 0;
}

int
open(const char *path, int flags, ...)
{
	va_list arguments;
	int mode = 0;
	int file;

	va_start(arguments, flags);
	if ((flags & O_CREAT) != 0 || (flags & O_TMPFILE) == O_TMPFILE)
		mode = va_arg(arguments, int);
	va_end(arguments);

	file = (int) syscall(SYS_openat, AT_FDCWD, path, flags, mode);
	if (file >= 0 && is_proc_file(path, "statm"))
		return edited_copy(file, edit_statm);
	if (file >= 0 && is_proc_file(path, "status") &&
		getenv("KEEP_STATUS") == NULL)
		return edited_copy(file, edit_status);
	return file;
}
