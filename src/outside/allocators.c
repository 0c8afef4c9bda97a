/*
 * allocators.c
 *	  Deals with the libraries that replace malloc().
 *
 * A server may be started with jemalloc, tcmalloc or mimalloc in LD_PRELOAD.
 * The wrappers in libc.c then stand in front of that library's malloc(), but
 * two more things are needed.
 *
 * The C++ runtime's operator new calls malloc(), whereas these libraries define
 * their own, which do not.  So each form of operator new that is defined by the
 * same library as malloc() gets a wrapper here.
 *
 * malloc_trim() knows only the C library's heap.  Each replacement has its own
 * call to give free pages back to the kernel.  Without that call, what a
 * refused library has freed would go on counting against the session.
 *
 * Some forms of operator new are built on a function that libc.c wraps, as
 * jemalloc's aligned ones are.  Such a request is taken from the budget twice,
 * which only brings the next look forward.  It is not counted twice, because
 * each decision begins by correcting the count from the kernel's figures.
 */
#include "postgres.h"

#include <dlfcn.h>
#include <malloc.h>

#include "port/atomics.h"

#include "outside/allocators.h"
#include "outside/libc.h"
#include "server/patch.h"
#include "server/unwinder.h"

/* These are std::get_new_handler() and std::__throw_bad_alloc(). */
#define GET_NEW_HANDLER "_ZSt15get_new_handlerv"
#define THROW_BAD_ALLOC "_ZSt17__throw_bad_allocv"

/* In jemalloc's names, this index stands for all arenas. */
#define ALL_ARENAS "4096"

/* stop_mimalloc_delaying() sets this option in mimalloc 2.0.4 to 2.1.3. */
#define FIRST_DELAYING_MIMALLOC 204
#define LAST_DELAYING_MIMALLOC 213
#define MI_OPTION_DECOMMIT_DELAY 15

typedef void (*NewHandler)(void);

/* Each of these is NULL unless the library that defines malloc() has it. */
static struct
{
	int (*mallctl)(const char *, void *, size_t *, void *, size_t);
	void (*tc_empty_thread_cache)(void);
	void (*tc_release_free_memory)(void);
	void (*mi_collect)(bool force);
} replacement;

/* Returns NULL unless the name is bound to the same library as malloc(). */
static void *
find_beside_malloc(const char *name)
{
	void *function = dlsym(RTLD_DEFAULT, name);

	return aa_is_malloc_code(function) ? function : NULL;
}

/* Call this once, after aa_libc_init(). */
void
aa_allocators_init(void)
{
	replacement.mallctl = find_beside_malloc("mallctl");
	replacement.tc_empty_thread_cache =
		find_beside_malloc("MallocExtension_MarkThreadTemporarilyIdle");
	replacement.tc_release_free_memory =
		find_beside_malloc("MallocExtension_ReleaseFreeMemory");
	replacement.mi_collect = find_beside_malloc("mi_collect");

	/*
	 * These allocators keep address space in store, so the sizes of requests
	 * say little about the memory that they touch.
	 */
	if (replacement.mallctl != NULL || replacement.mi_collect != NULL ||
		replacement.tc_release_free_memory != NULL)
		aa_outside_note_reserved(AA_UNLIMITED);
}

/*
 * Gives the free pages of whichever malloc() is in use back to the kernel.
 * Chunks in the caches of other threads stay where they are.
 *
 * This takes the allocator's locks, so the allocator must not be running in
 * this thread.  It does not throw.
 */
void
aa_allocators_release_free_pages(void)
{
	if (replacement.mallctl != NULL)
	{
		(void) replacement.mallctl("thread.tcache.flush", NULL, NULL, NULL, 0);
		(void) replacement.mallctl("arena." ALL_ARENAS ".purge", NULL, NULL,
								   NULL, 0);
	}
	else if (replacement.tc_release_free_memory != NULL)
	{
		if (replacement.tc_empty_thread_cache != NULL)
			replacement.tc_empty_thread_cache();
		replacement.tc_release_free_memory();
	}
	else if (replacement.mi_collect != NULL)
		replacement.mi_collect(true);
	else
		(void) malloc_trim(0);
}

/*
 * mimalloc keeps a freed page for some time.  Before version 2.1.4, not even a
 * forced mi_collect() returns such a page while its 32 MB segment is in use.
 * So we have these versions return pages as soon as they are free, unless the
 * administrator has chosen a delay in the environment.  That slows a library
 * that frees and allocates the same pages over and over.
 */
static void
stop_mimalloc_delaying(void)
{
	int (*version)(void) = find_beside_malloc("mi_version");
	void (*set_default)(int, long) =
		find_beside_malloc("mi_option_set_default");

	if (version != NULL && set_default != NULL &&
		version() >= FIRST_DELAYING_MIMALLOC &&
		version() <= LAST_DELAYING_MIMALLOC)
		set_default(MI_OPTION_DECOMMIT_DELAY, 0);
}

/*
 * Decides whether a call of operator new may go ahead.  A call from the
 * allocator itself always may, since the allocator could be holding one of its
 * locks.
 */
static inline bool
admit(size_t size, void *caller)
{
	return aa_is_malloc_code(caller) || aa_libc_admit(size, caller);
}

/*
 * Does what C++ prescribes when a throwing operator new finds no memory: it
 * calls the new-handler and tries again for as long as there is one, and then
 * throws std::bad_alloc.  The exception passes through our frames, which have
 * nothing to clean up.  We cannot leave this to the real operator, because a
 * mimalloc that was compiled as C aborts instead of throwing.
 *
 * Returns the size to pass to the real operator.  If the C++ runtime cannot be
 * found, that is an impossible size, so that the operator fails in its own way.
 * The runtime is looked up only now, since it may be loaded at any time.
 */
static pg_noinline size_t
retry_or_throw(size_t size, void *caller)
{
	NewHandler (*get_new_handler)(void) = dlsym(RTLD_DEFAULT, GET_NEW_HANDLER);
	void (*throw_bad_alloc)(void) = dlsym(RTLD_DEFAULT, THROW_BAD_ALLOC);
	NewHandler handler;

	while (get_new_handler != NULL && (handler = get_new_handler()) != NULL)
	{
		handler();
		if (admit(size, caller))
			return size;
	}
	if (throw_bad_alloc != NULL)
		throw_bad_alloc();
	return PTRDIFF_MAX;
}

/*
 * Defines real_FORM and its wrapper watched_FORM.  A form that does not throw
 * returns NULL without calling the new-handler, whose exception C cannot catch.
 *
 * The barrier prevents a tail call.  A signal handler can therefore tell from
 * the wrapper's frame on the stack that the allocator is running.
 */
#define DEFINE_WRAPPER(form, throws, parameters, arguments)                    \
	static void *(*real_##form) parameters;                                    \
	static void *watched_##form parameters                                     \
	{                                                                          \
		void *caller = __builtin_return_address(0);                            \
		void *chunk;                                                           \
                                                                               \
		if (unlikely(!admit(size, caller)))                                    \
		{                                                                      \
			if (!(throws))                                                     \
				return NULL;                                                   \
			size = retry_or_throw(size, caller);                               \
		}                                                                      \
		chunk = real_##form arguments;                                         \
		pg_compiler_barrier();                                                 \
		return chunk;                                                          \
	}

/* std::align_val_t is passed as a size_t, and std::nothrow by its address. */
DEFINE_WRAPPER(new, true, (size_t size), (size))
DEFINE_WRAPPER(new_array, true, (size_t size), (size))
DEFINE_WRAPPER(new_nothrow, false, (size_t size, const void *tag), (size, tag))
DEFINE_WRAPPER(new_array_nothrow, false, (size_t size, const void *tag),
			   (size, tag))
DEFINE_WRAPPER(new_aligned, true, (size_t size, size_t alignment),
			   (size, alignment))
DEFINE_WRAPPER(new_array_aligned, true, (size_t size, size_t alignment),
			   (size, alignment))
DEFINE_WRAPPER(new_aligned_nothrow, false,
			   (size_t size, size_t alignment, const void *tag),
			   (size, alignment, tag))
DEFINE_WRAPPER(new_array_aligned_nothrow, false,
			   (size_t size, size_t alignment, const void *tag),
			   (size, alignment, tag))

/*
 * Puts a replacement for malloc() under the limits, for the life of the
 * process.  Call this after aa_libc_watch_malloc().  A second call does
 * nothing.
 */
const char *
aa_allocators_watch(void)
{
#define FORM(name, form)                                                       \
	{                                                                          \
		name, &real_##form, watched_##form                                     \
	}
	static bool is_done;
	const struct
	{
		const char *name;
		void *real; /* the variable through which the wrapper calls */
		void *wrapper;
	} forms[] = {
		FORM("_Znwm", new),
		FORM("_Znam", new_array),
		FORM("_ZnwmRKSt9nothrow_t", new_nothrow),
		FORM("_ZnamRKSt9nothrow_t", new_array_nothrow),
		FORM("_ZnwmSt11align_val_t", new_aligned),
		FORM("_ZnamSt11align_val_t", new_array_aligned),
		FORM("_ZnwmSt11align_val_tRKSt9nothrow_t", new_aligned_nothrow),
		FORM("_ZnamSt11align_val_tRKSt9nothrow_t", new_array_aligned_nothrow)};
#undef FORM
	const char *problem = NULL;

	if (is_done)
		return NULL;
	is_done = true;
	stop_mimalloc_delaying();

	/*
	 * aa_redirect() rebinds all of a function's names.  So an alias of one that
	 * is wrapped already is bound to our wrapper by now, and is passed over.
	 */
	for (Size i = 0; i < lengthof(forms) && problem == NULL; i++)
	{
		void *function = find_beside_malloc(forms[i].name);

		if (function == NULL)
			continue;
		memcpy(forms[i].real, &function, sizeof(function));
		problem = aa_redirect(function, forms[i].wrapper);
	}
	return problem;
}
