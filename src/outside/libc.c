/*
 * libc.c
 *	  Puts the C library's ways of getting memory under the limits.
 *
 * Once aset_alt.count_all has been on, malloc() and its kin are reached through
 * the wrappers here.  A wrapper takes the size from a budget and calls the real
 * function.  When the budget is used up, it has the account corrected from the
 * kernel's figures, and asks the limits.  If they refuse, it fails as the real
 * function would without memory.  free() is left alone.
 *
 * Under a cap on address space the wrappers are there whatever the settings
 * say, since they also have the pool make room for a request.
 *
 * A limit on the data segment would need no wrappers.  But child programs would
 * inherit it, threads' stacks would count against it, and it could not wait for
 * a turn, spare a commit, or know what other processes have taken meanwhile.
 */
#include "postgres.h"

#include <malloc.h>
#include <pthread.h>
#include <unistd.h>

#include "miscadmin.h"
#include "storage/ipc.h"

#include "account/kernel.h"
#include "account/publish.h"
#include "limit/limit.h"
#include "outside/askers.h"
#include "outside/libc.h"
#include "outside/library.h"
#include "pool/address_space.h"
#include "pool/pool.h"
#include "server/callers.h"
#include "server/patch.h"

/*
 * What is requested within the budget stays uncounted until the next look.  So
 * the budget is an eighth of the room under the process's own limits, and at
 * most AA_MOST_BUDGET.  Every process has a budget, so it is also at most a
 * 512th of a shared limit.  It is at least LEAST_BUDGET, so that looks stay
 * rare near a limit.
 *
 * When a request from a library's own thread is granted, the new budget is
 * simply THREADS_BUDGET.
 */
#define OWN_ROOM_DIVISOR 8
#define SHARED_DIVISOR 512
#define LEAST_BUDGET (64 * AA_KB)
#define THREADS_BUDGET (256 * AA_KB)

/* Every page size is a multiple of this. */
#define SMALLEST_PAGE 4096

static struct
{
	void *(*malloc)(size_t);
	void *(*calloc)(size_t, size_t);
	void *(*realloc)(void *, size_t);
	void *(*memalign)(size_t, size_t);
	void *(*aligned_alloc)(size_t, size_t);
	int (*posix_memalign)(void **, size_t, size_t);
	int (*pthread_create)(pthread_t *, const pthread_attr_t *,
						  void *(*) (void *), void *);
	FILE *(*popen)(const char *, const char *);
	int (*system)(const char *);
	void (*exit)(int);
	void (*quick_exit)(int);
	void (*exit_at_once)(int);
} real;

/*
 * This is set while ask_in_main_thread() runs.  Calls of malloc() that it
 * causes itself, as inside the C library, are granted without asking again.
 */
static bool is_asking;

static int64
new_budget(void)
{
	const int64 *limits = aa_limits_in_force();
	int64 budget = Min((aa_account.most - aa_account.held) / OWN_ROOM_DIVISOR,
					   Min(limits[AA_LIMIT_CLUSTER], limits[AA_LIMIT_GROUP]) /
						   SHARED_DIVISOR);

	return Max(Min(budget, AA_MOST_BUDGET), LEAST_BUDGET);
}

/*
 * Takes a look, asks the limits, and returns whether the request is granted.
 * It may wait for its turn first.  It does not return if the library is stuck,
 * or one of its threads has given up, and the session can be ended.
 */
static bool
ask_in_main_thread(AaRequester requester, int64 bytes)
{
	int64 before = aa_account.outside;
	AaExcess *excess;
	bool granted;

	is_asking = true;
	if (requester == AA_FOR_LIBRARY)
		aa_library_end_session_if_thread_died();
	aa_outside_look();
	aa_limit_sync();
	excess = aa_limit_outside_request(requester, bytes);
	granted = excess == NULL || (requester == AA_FOR_LIBRARY &&
								 !aa_library_may_be_refused(aa_account.held));
	if (granted)
	{
		aa_outside_promise(bytes, requester == AA_FOR_SEGMENT);
		aa_limit_sync();
		aa_limit_after_growth();
		aa_pool_enforce_cap();
	}
	if (requester == AA_FOR_LIBRARY)
		aa_askers_note_growth(aa_account.outside - before);
	if (!granted)
	{
		if (!aa_library_was_refused)
			aa_name_calling_library(excess->asker);
		aa_watch_errors();
		aa_library_note_refusal(excess);
	}
	aa_outside_set_budget(granted ? new_budget() : 0);
	is_asking = false;
	return granted;
}

/*
 * Decides a request from a library's own thread, by the kernel's figure.  Such
 * a thread must not change the account, so it publishes what is uncounted in
 * the slot instead.  It never waits for a turn.
 */
static bool
ask_in_other_thread(int64 bytes)
{
	int64 uncounted = Max(aa_outside_uncounted(), 0);
	AaExcess excess;

	aa_slot_publish_unseen(aa_slots.mine, uncounted);
	aa_outside_note_stale();
	aa_askers_note_growth(uncounted + bytes - aa_outside.asked_by_threads);
	aa_outside.asked_by_threads = uncounted;
	if (aa_limit_thread_request(uncounted, bytes, &excess) ||
		!aa_library_may_be_refused(aa_account.held + uncounted))
	{
		aa_outside.asked_by_threads = uncounted + bytes;
		return true;
	}

	if (!aa_library_was_refused)
	{
		aa_limit_count_refusal();
		aa_limit_note_holders(&excess);
		aa_name_calling_library(excess.asker);
	}
	aa_library_note_refusal(&excess);
	return false;
}

/*
 * Under a cap on address space, has the pool make room for so many bytes that
 * "caller" is about to map or allocate.  Any thread may call this, but only the
 * main thread can shrink the pool.
 */
void
aa_libc_make_room(Size bytes, void *caller)
{
	if (likely(!aa_pool_is_capped()) || aa_is_allocator_code(caller) ||
		aa_is_unwinder_code(caller))
		return;
	if (aa_is_main_thread())
		aa_pool_make_room(bytes);
	else
		aa_address_space_note_thread();
}

/*
 * Returns whether "caller" may have so many bytes more, and sets errno to
 * ENOMEM if not.  This is the slow path of aa_libc_admit(), and the only path
 * for shared segments.  Any thread may call it.
 */
bool
aa_libc_ask(AaRequester requester, int64 bytes, void *caller)
{
	int saved_errno = errno;
	bool granted = true;

	aa_libc_make_room((Size) bytes, caller);
	if (aa_outside.is_admitted || aa_is_unwinder_code(caller))
		return true;

	/*
	 * Nothing is judged without count_all, in a process that has no final slot
	 * such as the postmaster, or in a copy that a library has forked.
	 */
	if (!aa_count_all || !aa_slots.are_final || getpid() != MyProcPid)
		aa_outside_set_budget(AA_MOST_BUDGET);
	else if (!aa_is_main_thread())
	{
		/* The exiting process may be waiting for this thread. */
		granted = proc_exit_inprogress || ask_in_other_thread(bytes);
		aa_outside.budget = granted ? THREADS_BUDGET : 0;
	}
	else if (!is_asking && !aa_is_allocator_code(caller) &&
			 CritSectionCount == 0 && !proc_exit_inprogress)
	{
		if (requester == AA_FOR_LIBRARY && aa_is_server_code(caller))
			requester = AA_FOR_SERVER;
		granted = ask_in_main_thread(requester, bytes);
	}
	errno = granted ? saved_errno : ENOMEM;
	return granted;
}

#define ADMIT(bytes) aa_libc_admit(bytes, __builtin_return_address(0))

/*
 * Keeps a wrapper's frame on the stack while the real function runs.  That is
 * how aa_library_can_be_left() knows that the heap is being changed.
 */
static inline void *
no_tail_call(void *chunk)
{
	pg_compiler_barrier();
	return chunk;
}

static pg_attribute_hot void *
watched_malloc(size_t size)
{
	return ADMIT(size) ? no_tail_call(real.malloc(size)) : NULL;
}

/* If the product overflows, the real function fails. */
static void *
watched_calloc(size_t count, size_t size)
{
	return ADMIT(count * size) ? no_tail_call(real.calloc(count, size)) : NULL;
}

/*
 * A chunk that has a mapping of its own grows without a copy, so only its
 * growth is asked for.  Any other may need its old and its new place at once.
 * In glibc, a chunk with a mapping of its own begins two words into a page.
 */
static void *
watched_realloc(void *chunk, size_t size)
{
	size_t had = malloc_usable_size(chunk);
	bool is_mapped = (uintptr_t) chunk % SMALLEST_PAGE == 2 * sizeof(size_t);

	if (size > had && !ADMIT(is_mapped ? size - had : size))
		return NULL;
	return no_tail_call(real.realloc(chunk, size));
}

static void *
watched_memalign(size_t alignment, size_t size)
{
	return ADMIT(size) ? no_tail_call(real.memalign(alignment, size)) : NULL;
}

static void *
watched_aligned_alloc(size_t alignment, size_t size)
{
	return ADMIT(size) ? no_tail_call(real.aligned_alloc(alignment, size)) :
						 NULL;
}

static int
watched_posix_memalign(void **chunk, size_t alignment, size_t size)
{
	int result =
		ADMIT(size) ? real.posix_memalign(chunk, alignment, size) : ENOMEM;

	pg_compiler_barrier(); /* as in no_tail_call() */
	return result;
}

/*
 * A new thread's stack and heap take address space, and no wrapper is told of
 * them.  So under a cap the pool has to make room beforehand.
 */
static int
watched_pthread_create(pthread_t *thread, const pthread_attr_t *attributes,
					   void *(*start)(void *), void *argument)
{
	aa_address_space_note_thread();
	aa_libc_make_room(0, __builtin_return_address(0));
	return real.pthread_create(thread, attributes, start, argument);
}

/*
 * Under a cap, empties the pool before a child process is made.  The kernel
 * would commit the pool a second time for a copy of the process.  And while the
 * process waits for a program, no one can ask it for the pool.
 *
 * The startup process is left out.  Around its system() it exits straight from
 * a signal handler, which must not find the pool half changed.
 */
static void
before_child(void)
{
	if (IsUnderPostmaster && !AmStartupProcess() && aa_pool_is_capped() &&
		aa_is_main_thread())
		aa_pool_empty();
}

static FILE *
watched_popen(const char *command, const char *mode)
{
	before_child();
	return real.popen(command, mode);
}

static int
watched_system(const char *command)
{
	before_child();
	return real.system(command);
}

/*
 * Some libraries, such as Perl, call exit() when they get no memory.  The
 * server's own exit() comes here too, and skips the exit handlers if a library
 * has been stopped in the middle of its work.
 */
static void
watched_exit(int status)
{
	aa_library_exits(__builtin_return_address(0));
	if (aa_library_is_broken())
		real.exit_at_once(status);
	real.exit(status);
}

static void
watched_quick_exit(int status)
{
	aa_library_exits(__builtin_return_address(0));
	real.quick_exit(status);
}

/* This wraps _exit(), which a Java machine calls when it gives up. */
static void
watched_exit_at_once(int status)
{
	aa_library_exits(__builtin_return_address(0));
	real.exit_at_once(status);
}

/* Call this once, before any redirection. */
void
aa_libc_init(void)
{
	real.malloc = malloc;
	real.calloc = calloc;
	real.realloc = realloc;
	real.memalign = memalign;
	real.aligned_alloc = aligned_alloc;
	real.posix_memalign = posix_memalign;
	real.pthread_create = pthread_create;
	real.popen = popen;
	real.system = system;
	real.exit = exit;
	real.quick_exit = quick_exit;
	real.exit_at_once = _exit;

	/*
	 * The first call of this function asks the loader where the modules lie.
	 * Make it now, so that it does not happen inside a wrapper.
	 */
	(void) aa_is_allocator_code(NULL);
}

/* Does the server's own call of malloc() reach us? */
static bool
prove_malloc_is_watched(void)
{
	int64 budget = aa_outside.budget;
	bool is_watched;

	aa_outside.budget = AA_MOST_BUDGET;
	MemoryContextDelete(AllocSetContextCreate(NULL, "probe", 0, 2048, 2048));
	is_watched = aa_outside.budget < AA_MOST_BUDGET;
	aa_outside.budget = budget;
	return is_watched;
}

/*
 * Installs the wrappers, for the life of the process.  A second call does
 * nothing.
 */
const char *
aa_libc_watch_malloc(void)
{
	static bool is_done;
	void *const pairs[][2] = {{real.exit, watched_exit},
							  {real.quick_exit, watched_quick_exit},
							  {real.exit_at_once, watched_exit_at_once},
							  {real.pthread_create, watched_pthread_create},
							  {real.popen, watched_popen},
							  {real.system, watched_system},
							  {real.malloc, watched_malloc},
							  {real.calloc, watched_calloc},
							  {real.realloc, watched_realloc},
							  {real.memalign, watched_memalign},
							  {real.aligned_alloc, watched_aligned_alloc},
							  {real.posix_memalign, watched_posix_memalign}};
	const char *problem = NULL;

	if (is_done)
		return NULL;
	is_done = true;
	aa_find_free_helpers();
	for (Size i = 0; i < lengthof(pairs) && problem == NULL; i++)
		problem = aa_redirect(pairs[i][0], pairs[i][1]);
	if (problem == NULL && !prove_malloc_is_watched())
		problem = "the server does not call the replaced malloc()";
	if (problem == NULL && pthread_atfork(before_child, NULL, NULL) == 0)
		aa_address_space_note_wrappers();
	return problem;
}
