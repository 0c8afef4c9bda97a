/*
 * overcommit.c
 *	  For LD_PRELOAD: makes the server see another policy of overcommit.
 *
 * /proc/sys/vm/overcommit_memory and /proc/meminfo read as the files that
 * OVERCOMMIT_FILE and MEMINFO_FILE name, and the kernel seems to hold back no
 * reserves.  Its real policy stays as it is.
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

int
open(const char *path, int flags, ...)
{
	const char *substitute = NULL;
	va_list arguments;
	int mode = 0;

	va_start(arguments, flags);
	if ((flags & O_CREAT) != 0 || (flags & O_TMPFILE) == O_TMPFILE)
		mode = va_arg(arguments, int);
	va_end(arguments);

	if (strcmp(path, "/proc/sys/vm/overcommit_memory") == 0)
		substitute = getenv("OVERCOMMIT_FILE");
	else if (strcmp(path, "/proc/meminfo") == 0)
		substitute = getenv("MEMINFO_FILE");
	else if (strstr(path, "_reserve_kbytes") != NULL)
		substitute = "/dev/null";
	if (substitute != NULL)
		path = substitute;
	return (int) syscall(SYS_openat, AT_FDCWD, path, flags, mode);
}
