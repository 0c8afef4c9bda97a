/*
 * no_mprotect.c
 *	  For LD_PRELOAD: a system whose policy forbids making pages writable.
 */
#include <errno.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

__attribute__((visibility("default"))) int
mprotect(void *addr, size_t len, int prot)
{
	if ((prot & PROT_WRITE) == 0)
		return (int) syscall(SYS_mprotect, addr, len, prot);
	errno = EACCES;
	return -1;
}
