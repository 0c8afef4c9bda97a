/*
 * callers.c
 *	  Finds and names the function behind an allocation.
 *
 * The unwinder behind the C library's backtrace() takes microseconds, which is
 * too long for every chunk.  But between us and the caller there are only our
 * own functions and palloc() and its kin, whose frames have a fixed size.  So
 * each call site in those is unwound once, and from then on stepped over.
 * This needs no frame pointers, only a stack that grows downwards.
 */
#include "postgres.h"

#include <dlfcn.h>
#include <link.h>
#include <sys/auxv.h>
#include <unwind.h>

#include "miscadmin.h"

#include "server/callers.h"

#define NSITES 512
#define MAX_ALLOCATOR_FRAMES 24

/* How much of a frame is searched for the return address, in words. */
#define SLOT_SEARCH 512

/* Is it saved at the low end of the frame? */
#ifdef __aarch64__
#define SLOT_IS_LOW true
#else
#define SLOT_IS_LOW false
#endif

typedef struct CodeRange
{
	uintptr_t start;
	uintptr_t end;
} CodeRange;

/* The frame of a function while it is making one particular call. */
typedef struct Site
{
	void *address;
	uint32 frame_size;	/* bytes; 0 if it cannot be stepped over */
	uint32 slot_offset; /* of its own return address, from its top */
} Site;

typedef struct Unwinding
{
	AaFrame *frames;
	int count;
	int max_frames;
} Unwinding;

typedef struct PlanCacheSearch
{
	const void *end;
	bool is_found;
} PlanCacheSearch;

static const char *const wrapper_names[] = {"palloc",
											"palloc0",
											"palloc_extended",
											"palloc_aligned",
											"repalloc",
											"repalloc0",
											"repalloc_huge",
											"repalloc_extended",
											"pstrdup",
											"pnstrdup",
											"MemoryContextAlloc",
											"MemoryContextAllocZero",
											"MemoryContextAllocZeroAligned",
											"MemoryContextAllocExtended",
											"MemoryContextAllocAligned",
											"MemoryContextAllocHuge",
											"MemoryContextStrdup"};

/* On 15, these follow the pointer in a chunk's header before calling us. */
static const char *const owner_followers[] = {
	"pfree", "repalloc", "repalloc_huge", "GetMemoryChunkSpace", NULL};

/* The ways into the function that grows a tuple store's array. */
static const char *const tuplestore_writers[] = {"tuplestore_puttuple",
												 "tuplestore_puttupleslot",
												 "tuplestore_putvalues", NULL};

/* The ways to add an entry to a hash table in dynamic shared memory. */
static const char *const shared_table_writers[] = {
	"dshash_find_or_insert", "pgstat_get_entry_ref", "pgstat_init_entry", NULL};

/* The plan cache's ways in that may check for interrupts. */
static const char *const plan_cache_names[] = {"GetCachedPlan",
											   "CachedPlanGetTargetList"};

/* Where things are in this process; filled at first use. */
static AA_BULKY struct
{
	CodeRange wrappers[lengthof(wrapper_names)];
	CodeRange all_wrappers;
	CodeRange plan_cache[lengthof(plan_cache_names)];
	CodeRange own;
	CodeRange unwinder;
	CodeRange server;
	CodeRange libc;
	CodeRange allocator; /* what defines malloc(), and free() with it */
	CodeRange free;		 /* the function itself */
	CodeRange loader;
	Site sites[NSITES];
} code;

static inline bool
contains(const CodeRange *range, void *address)
{
	return (uintptr_t) address > range->start &&
		   (uintptr_t) address <= range->end;
}

static int
find_modules(struct dl_phdr_info *object, size_t size, void *arg)
{
	for (int i = 0; i < object->dlpi_phnum; i++)
	{
		const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
		uintptr_t start = object->dlpi_addr + segment->p_vaddr;
		CodeRange range = {start, start + segment->p_memsz};

		if (segment->p_type != PT_LOAD)
			continue;
		if (contains(&range, (void *) aa_unwind))
			code.own = range;
		if (contains(&range, (void *) _Unwind_Backtrace))
			code.unwinder = range;
		if (contains(&range, (void *) palloc))
			code.server = range;
		if (contains(&range, (void *) abort))
			code.libc = range;
		if (contains(&range, (void *) free))
			code.allocator = range;
		if (object->dlpi_addr == getauxval(AT_BASE) &&
			(segment->p_flags & PF_X) != 0)
			code.loader = range;
	}
	return 0;
}

/* Returns an empty range if no such function is exported. */
static CodeRange
find_function(const char *name)
{
	void *start = dlsym(RTLD_DEFAULT, name);
	const ElfW(Sym) *symbol = NULL;
	Dl_info info;

	if (start == NULL ||
		dladdr1(start, &info, (void **) &symbol, RTLD_DL_SYMENT) == 0 ||
		symbol == NULL)
		return (CodeRange){0};
	return (CodeRange){(uintptr_t) start, (uintptr_t) start + symbol->st_size};
}

static pg_noinline void
find_code(void)
{
	dl_iterate_phdr(find_modules, NULL);
	for (Size i = 0; i < lengthof(plan_cache_names); i++)
		code.plan_cache[i] = find_function(plan_cache_names[i]);
	code.free = find_function("free");
	code.all_wrappers.start = UINTPTR_MAX;
	for (Size i = 0; i < lengthof(wrapper_names); i++)
	{
		code.wrappers[i] = find_function(wrapper_names[i]);
		if (code.wrappers[i].start == 0)
			continue;
		code.all_wrappers.start =
			Min(code.all_wrappers.start, code.wrappers[i].start);
		code.all_wrappers.end =
			Max(code.all_wrappers.end, code.wrappers[i].end);
	}
}

static inline void
know_code(void)
{
	if (unlikely(code.own.end == 0))
		find_code();
}

/* Is this return address in our library, or in palloc() or its kin? */
bool
aa_is_allocator_code(void *address)
{
	know_code();
	if (contains(&code.own, address))
		return true;
	for (Size i = 0;
		 contains(&code.all_wrappers, address) && i < lengthof(code.wrappers);
		 i++)
	{
		if (contains(&code.wrappers[i], address))
			return true;
	}
	return false;
}

bool
aa_is_server_code(void *address)
{
	know_code();
	return contains(&code.server, address);
}

/* Is it in the C library, or in whatever LD_PRELOAD has put in its place? */
bool
aa_is_malloc_code(void *address)
{
	know_code();
	return contains(&code.allocator, address);
}

/*
 * Is it in libgcc's unwinder?  That calls malloc() under the lock on its table
 * of JIT's frames, so such a request must not lead to any unwinding of ours.
 */
bool
aa_is_unwinder_code(void *address)
{
	know_code();
	return contains(&code.unwinder, address);
}

/* Begins at the likelier end, since the rest may hold stale copies. */
static void **
find_slot(void **low, void **high, void *address)
{
	for (int i = 0; i < SLOT_SEARCH && i < high - low; i++)
	{
		void **slot = SLOT_IS_LOW ? low + i : high - 1 - i;

		if (aa_read_slot(slot) == address)
			return slot;
	}
	return NULL;
}

static _Unwind_Reason_Code
record_frame(struct _Unwind_Context *context, void *arg)
{
	Unwinding *unwinding = arg;
	AaFrame *frame = &unwinding->frames[unwinding->count];

	frame->address = (void *) _Unwind_GetIP(context);
	frame->top = (char *) _Unwind_GetCFA(context);
	frame->slot = NULL;
	if (frame->address == NULL)
		return _URC_END_OF_STACK;

	/* The function that this one called has saved the address. */
	if (unwinding->count > 0)
		frame->slot = find_slot((void **) frame[-1].top, (void **) frame->top,
								frame->address);
	return ++unwinding->count < unwinding->max_frames ? _URC_NO_REASON :
														_URC_END_OF_STACK;
}

/* Innermost first.  Returns the number of frames. */
int
aa_unwind(AaFrame *frames, int max_frames)
{
	Unwinding unwinding = {frames, 0, max_frames};

	(void) _Unwind_Backtrace(record_frame, &unwinding);
	return unwinding.count;
}

static _Unwind_Reason_Code
look_for_plan_cache(struct _Unwind_Context *context, void *arg)
{
	PlanCacheSearch *search = arg;

	if (search->end != NULL &&
		_Unwind_GetCFA(context) > (uintptr_t) search->end)
		return _URC_END_OF_STACK;
	for (Size i = 0; i < lengthof(code.plan_cache); i++)
		search->is_found |=
			contains(&code.plan_cache[i], (void *) _Unwind_GetIP(context));
	return search->is_found ? _URC_END_OF_STACK : _URC_NO_REASON;
}

/*
 * Is the plan cache among our callers?  If "end" is not NULL, it points to a
 * variable of a function on the stack, whose own callers are left out.
 */
bool
aa_plan_cache_is_on_stack(const void *end)
{
	PlanCacheSearch search = {.end = end};

	know_code();
	(void) _Unwind_Backtrace(look_for_plan_cache, &search);
	return search.is_found;
}

/* The site is on the stack now, with its frame's top at "top". */
static pg_noinline void
learn_site(Site *site, void *address, const char *top)
{
	AaFrame frames[MAX_ALLOCATOR_FRAMES];
	int count = aa_unwind(frames, lengthof(frames));

	*site = (Site){.address = address};
	for (int i = 0; i + 1 < count; i++)
	{
		if (frames[i].address == address && frames[i].top == top &&
			frames[i + 1].slot != NULL)
		{
			site->frame_size = frames[i + 1].top - top;
			site->slot_offset = (char *) frames[i + 1].slot - top;
		}
	}
}

/* A return address in the function that asked for memory, or NULL. */
pg_noinline void *
aa_find_caller(void)
{
	void *address = __builtin_return_address(0);
	char *top = __builtin_dwarf_cfa();

	for (;;)
	{
		Site *site = &code.sites[(uintptr_t) address % NSITES];

		if (site->address != address)
		{
			if (!aa_is_allocator_code(address))
				return address;
			learn_site(site, address, top);
		}
		if (site->frame_size == 0)
			return NULL;
		address = aa_read_slot((void **) (top + site->slot_offset));
		top += site->frame_size;
	}
}

/* A function that is not exported goes by module and offset, for addr2line. */
void
aa_name_function(void *address, char name[AA_FUNCTION_NAME_SIZE])
{
	/* The return address of a final call lies past the function's end. */
	char *call = address != NULL ? (char *) address - 1 : NULL;
	const ElfW(Sym) *symbol = NULL;
	Dl_info info;

	if (call == NULL ||
		dladdr1(call, &info, (void **) &symbol, RTLD_DL_SYMENT) == 0)
		strlcpy(name, "(unknown)", AA_FUNCTION_NAME_SIZE);
	else if (symbol != NULL && info.dli_sname != NULL &&
			 call < (char *) info.dli_saddr + symbol->st_size)
		strlcpy(name, info.dli_sname, AA_FUNCTION_NAME_SIZE);
	else
	{
		const char *module = last_dir_separator(info.dli_fname);

		/* The server's file name is argv[0], which it uses as its title. */
		if (aa_is_server_code(address))
			module = "postgres";
		else
			module = module != NULL ? module + 1 : info.dli_fname;
		snprintf(name, AA_FUNCTION_NAME_SIZE, "%s+0x%zx", module,
				 (Size) (call - (char *) info.dli_fbase));
	}
}

static bool
is_in_one_of(void *return_address, const char *const *functions)
{
	char name[AA_FUNCTION_NAME_SIZE];

	aa_name_function(return_address, name);
	while (*functions != NULL && strcmp(name, *functions) != 0)
		functions++;
	return *functions != NULL;
}

/* Unwinds, and returns the index of the first frame outside the allocator. */
static int
unwind_past_allocator(AaFrame frames[MAX_ALLOCATOR_FRAMES], int *count)
{
	int first = 0;

	*count = aa_unwind(frames, MAX_ALLOCATOR_FRAMES);
	while (first < *count && aa_is_allocator_code(frames[first].address))
		first++;
	return first;
}

/* Is one of these among the innermost so many callers of the allocator? */
static bool
is_called_from(const char *const *functions, int depth)
{
	AaFrame frames[MAX_ALLOCATOR_FRAMES];
	int count;
	int first = unwind_past_allocator(frames, &count);

	for (int i = first; i < count && i < first + depth; i++)
	{
		if (is_in_one_of(frames[i].address, functions))
			return true;
	}
	return false;
}

/*
 * Call this inside repalloc().  Is the caller a tuple store?  That records the
 * new size of its array before it asks, so after a failure its next row is
 * written past the end.  test/t/assumptions.pl checks that we recognize it.
 */
bool
aa_caller_is_tuplestore(void)
{
	/* Two static functions come between, unless they were inlined. */
	return is_called_from(tuplestore_writers, 3);
}

/*
 * Call this in a handler of SIGSEGV.  Did the fault come from following a
 * chunk's pointer to its context?  test/t/guard.pl checks that we recognize it.
 */
bool
aa_faulted_following_owner(void)
{
	AaFrame frames[MAX_ALLOCATOR_FRAMES];
	int count;

	/* The first frame that is not ours is the kernel's, for the signal. */
	int faulted = unwind_past_allocator(frames, &count) + 1;

	/* It has the address of the instruction itself, not of the next one. */
	return faulted < count &&
		   is_in_one_of((char *) frames[faulted].address + 1, owner_followers);
}

/*
 * Call this while a shared segment is being made.  Is it for a table that
 * outlives the query?  In some minor releases a failure leaves half an entry in
 * the table of statistics, on which other processes crash.
 */
bool
aa_caller_is_shared_table(void)
{
	return is_called_from(shared_table_writers, MAX_ALLOCATOR_FRAMES);
}

/*
 * Returns the innermost frame that a signal has interrupted outside the C
 * library, if that is a library's, or else NULL.
 */
static void *
find_interrupted_library(bool *is_in_free)
{
	AaFrame frames[MAX_ALLOCATOR_FRAMES];
	int count;
	int first = unwind_past_allocator(frames, &count) + 1;

	*is_in_free = false;
	for (; first < count && contains(&code.libc, frames[first].address);
		 first++)
		*is_in_free |= contains(&code.free, frames[first].address);
	if (first >= count || contains(&code.server, frames[first].address) ||
		contains(&code.own, frames[first].address))
		return NULL;
	return frames[first].address;
}

/*
 * Call this in a signal handler.  Was the thread running some library's code,
 * or in a call from there to the C library?  If in doubt, no.
 */
bool
aa_signal_came_in_library(void)
{
	bool is_in_free;

	return find_interrupted_library(&is_in_free) != NULL;
}

/*
 * The same for a signal that can come at any instruction, and whose handler
 * will not return.  Ending a session needs the heap, the loader and the
 * unwinder, and the server's own stack.  A call of malloc() or its kin has a
 * frame of ours, so only free() has to be looked for.
 */
bool
aa_library_can_be_left(void)
{
	bool is_in_free;
	void *address;

	if (stack_is_too_deep())
		return false;
	address = find_interrupted_library(&is_in_free);
	return address != NULL && !is_in_free &&
		   !contains(&code.allocator, address) &&
		   !contains(&code.unwinder, address) &&
		   !contains(&code.loader, address);
}

/*
 * Call this inside an allocation.  Is pg_stat_statements asking under its lock?
 * It may be compacting its file of query texts, and would discard them all if
 * it got no memory.
 */
bool
aa_caller_may_discard_texts(void)
{
	AaFrame frames[MAX_ALLOCATOR_FRAMES];
	Dl_info module;
	int count;
	int first;

	if (InterruptHoldoffCount == 0)
		return false;
	first = unwind_past_allocator(frames, &count);
	return first < count && dladdr(frames[first].address, &module) != 0 &&
		   strstr(module.dli_fname, "/pg_stat_statements.") != NULL;
}
