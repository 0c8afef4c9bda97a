/*
 * files.c
 *	  Stops a temporary file on tmpfs before it fills the container.
 *
 * The monitor counts such files, and their owner is normally refused at its
 * next check for interrupts.  But a sort writes a whole run, and a hash join a
 * whole batch, without a check, and holds its memory meanwhile.  So a wrapper
 * of pwrite() asks the limits now and then.  The server raises an ERROR for
 * any failed write to such a file, so ours can be raised from inside the call.
 */
#include "postgres.h"

#include <unistd.h>

#include "utils/wait_event.h"

#include "limit/limit.h"
#include "outside/files.h"
#include "server/patch.h"
#include "server/temp_files.h"
#include "server/unwinder.h"

/*
 * The limits are asked whenever so many bytes have been written to temporary
 * files.  Asking takes a system call, which is too much for each block.
 */
#define ASK_EVERY AA_MB

static ssize_t (*real_pwrite)(int, const void *, size_t, off_t);

/* The bytes written to temporary files since the limits were last asked. */
static int64 written;

/*
 * Raises an ERROR if the file is on tmpfs and the limits refuse it more room.
 */
static pg_noinline void
ask(int file)
{
	int saved_errno = errno;

	written = 0;
	if (aa_limits_in_force()[AA_LIMIT_CLUSTER] != AA_UNLIMITED &&
		aa_file_is_on_tmpfs(file))
	{
		AaDescribeFn refusal;

		/* Files can grow faster than the monitor expects, so wake it. */
		if (aa_has_monitor() &&
			pg_atomic_exchange_u32(&aa_cluster()->files_written, true) == 0)
			aa_wake_monitor();
		refusal = aa_limit_file_request(ASK_EVERY);
		if (refusal != NULL)
		{
			pgstat_report_wait_end();
			(void) aa_fail_with(refusal, 0);
		}
	}
	errno = saved_errno;
}

/* The server's wait event tells a temporary file's write from all others. */
static ssize_t
watched_pwrite(int file, const void *data, size_t size, off_t offset)
{
	if (*my_wait_event_info == WAIT_EVENT_BUFFILE_WRITE &&
		aa_is_server_code(__builtin_return_address(0)))
	{
		written += (int64) size;
		if (written >= ASK_EVERY)
			ask(file);
	}
	return real_pwrite(file, data, size, offset);
}

/* Call this once, in the postmaster. */
const char *
aa_files_watch(void)
{
	real_pwrite = pwrite;
	return aa_redirect(real_pwrite, watched_pwrite);
}
