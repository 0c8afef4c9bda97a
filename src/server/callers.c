/*
 * callers.c
 *	  Recognizes the callers that need special treatment.
 *
 * Some code cannot survive a failed allocation, and some must not be
 * interrupted or left for good.  Such code sets no flag that we could read, so
 * it is recognized by the names of the functions on the stack, or by the
 * modules that they lie in.  Only exported functions have names here, so each
 * list below holds the exported ways into the code in question.
 *
 * Each answer unwinds the stack, which takes microseconds, so these functions
 * are for rare events and not for every chunk.  unwinder.c supplies the frames,
 * the names and the places of the modules.
 *
 * Some of them are called in signal handlers, although libgcc's unwinder is not
 * async-signal-safe.  It may take the loader's lock, and a lock of its own once
 * JIT has registered frames.  A signal that interrupts the holder of the latter
 * would hang.  That is accepted because the window is short, and those handlers
 * unwind only when the process has crashed or its session is to be ended.
 */
#include "postgres.h"

#include <dlfcn.h>
#include <link.h>
#include <unwind.h>

#include "access/xact.h"
#include "miscadmin.h"

#include "server/callers.h"

#define CXX_RUNTIME "libstdc++."

typedef struct PlanCacheSearch
{
	const void *end;
	bool is_found;
} PlanCacheSearch;

/* A list of these ends with an entry that has no name. */
typedef struct Function
{
	const char *name;
	AaCodeRange code; /* empty if this server has no such function */
} Function;

/* On 15, these follow the pointer in a chunk's header before calling us. */
static Function owner_followers[] = {{.name = "pfree"},
									 {.name = "repalloc"},
									 {.name = "repalloc_huge"},
									 {.name = "GetMemoryChunkSpace"},
									 {0}};

/* The ways into the function that grows a tuple store's array. */
static Function tuplestore_writers[] = {{.name = "tuplestore_puttuple"},
										{.name = "tuplestore_puttupleslot"},
										{.name = "tuplestore_putvalues"},
										{0}};

/* The ways to add an entry to a hash table in dynamic shared memory. */
static Function shared_table_writers[] = {{.name = "dshash_find_or_insert"},
										  {.name = "pgstat_get_entry_ref"},
										  {.name = "pgstat_init_entry"},
										  {0}};

/* The ways to allocate for a parallel hash join. */
static Function shared_hash_writers[] = {
	{.name = "ExecHashTableCreate"},
	{.name = "MultiExecHash"},
	{.name = "ExecParallelHashTableAlloc"},
	{.name = "ExecParallelHashTableInsertCurrentBatch"},
	{0}};

/*
 * The ways to add to a bitmap, and the scans that hold no buffer's lock while
 * they do so.
 */
static Function bitmap_writers[] = {
	{.name = "tbm_add_tuples"}, {.name = "tbm_add_page"}, {0}};
static Function unlocked_bitmap_scans[] = {{.name = "btgetbitmap"}, {0}};

/* The plan cache's ways in that may check for interrupts. */
static Function plan_cache_entries[] = {
	{.name = "GetCachedPlan"}, {.name = "CachedPlanGetTargetList"}, {0}};

/*
 * Finds where the functions in the lists above lie.  Call this once, at load.
 * The loader searches the server's symbols for each name or address, which is
 * too slow to do for each frame of a stack.
 */
void
aa_callers_init(void)
{
	Function *lists[] = {owner_followers,	   tuplestore_writers,
						 shared_table_writers, shared_hash_writers,
						 bitmap_writers,	   unlocked_bitmap_scans,
						 plan_cache_entries};

	for (Size i = 0; i < lengthof(lists); i++)
	{
		for (Function *function = lists[i]; function->name != NULL; function++)
			function->code = aa_find_function(function->name);
	}
}

static bool
is_in_one_of(void *return_address, const Function *functions)
{
	while (functions->name != NULL &&
		   !aa_range_has(&functions->code, return_address))
		functions++;
	return functions->name != NULL;
}

static _Unwind_Reason_Code
look_for_plan_cache(struct _Unwind_Context *context, void *arg)
{
	PlanCacheSearch *search = arg;

	if (search->end != NULL &&
		_Unwind_GetCFA(context) > (uintptr_t) search->end)
		return _URC_END_OF_STACK;
	search->is_found =
		is_in_one_of((void *) _Unwind_GetIP(context), plan_cache_entries);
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

	(void) _Unwind_Backtrace(look_for_plan_cache, &search);
	return search.is_found;
}

/* Unwinds, and returns the index of the first frame outside the allocator. */
static int
unwind_past_allocator(AaFrame frames[AA_ALLOCATOR_FRAMES], int *count)
{
	int first = 0;

	*count = aa_unwind(frames, AA_ALLOCATOR_FRAMES);
	while (first < *count && aa_is_allocator_code(frames[first].address))
		first++;
	return first;
}

/*
 * Is one of these functions among the innermost "depth" callers of the
 * allocator, with only the server's code in between?
 */
static bool
is_called_from(const Function *functions, int depth)
{
	AaFrame frames[AA_ALLOCATOR_FRAMES];
	int count;
	int first = unwind_past_allocator(frames, &count);

	for (int i = first;
		 i < count && i < first + depth && aa_is_server_code(frames[i].address);
		 i++)
	{
		if (is_in_one_of(frames[i].address, functions))
			return true;
	}
	return false;
}

/*
 * Call this inside repalloc().  Is the caller a tuple store?  A store records
 * the new size of its array before it asks, so after a failure its next row is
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
	AaFrame frames[AA_ALLOCATOR_FRAMES];
	int count;

	/* The first frame that is not ours is the kernel's, for the signal. */
	int faulted = unwind_past_allocator(frames, &count) + 1;

	/*
	 * The frame that faulted has the address of the instruction itself.  Adding
	 * 1 makes that look like the return address that the test expects.
	 */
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
	return is_called_from(shared_table_writers, AA_ALLOCATOR_FRAMES);
}

/*
 * Call this while a shared segment is being made.  Is it for a parallel query's
 * own hash table or bitmap?  The process then holds lightweight locks, but only
 * the query's other processes can want those.
 */
bool
aa_caller_is_parallel_query(void)
{
	if (!IsInParallelMode() || aa_caller_is_shared_table())
		return false;
	return is_called_from(is_called_from(bitmap_writers, AA_ALLOCATOR_FRAMES) ?
							  unlocked_bitmap_scans :
							  shared_hash_writers,
						  AA_ALLOCATOR_FRAMES);
}

/*
 * Call this in a signal handler.  Finds the innermost interrupted frame that is
 * not in the C library.  Returns its address if it is in a library other than
 * ours, or else NULL. *is_in_free tells whether free() was among the C
 * library's frames.
 */
static void *
find_interrupted_library(bool *is_in_free)
{
	AaFrame frames[AA_ALLOCATOR_FRAMES];
	int count;
	int first = unwind_past_allocator(frames, &count) + 1;

	*is_in_free = false;
	for (; first < count && aa_is_libc_code(frames[first].address); first++)
		*is_in_free |= aa_is_free_code(frames[first].address);
	if (first >= count || aa_is_server_code(frames[first].address) ||
		aa_is_own_code(frames[first].address))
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
 * Call this in the handler of a signal that can come at any instruction.  Was
 * the thread in a library's code that can be left for good, by a FATAL from the
 * handler?
 *
 * Ending a session needs the heap, the loader and the unwinder, so none of
 * those may have been interrupted.  It also needs the server's own stack, with
 * room to spare.  A call of malloc() or its kin has a frame of ours, so of the
 * C library's functions only free() has to be looked for.  Its other locks,
 * such as those of stdio, are not looked for.
 */
bool
aa_library_can_be_left(void)
{
	bool is_in_free;
	void *address;

	if (stack_is_too_deep())
		return false;
	address = find_interrupted_library(&is_in_free);
	return address != NULL && !is_in_free && !aa_is_malloc_code(address) &&
		   !aa_is_unwinder_code(address) && !aa_is_loader_code(address);
}

/*
 * Call this inside an allocation.  Is pg_stat_statements asking under its lock?
 * It may be compacting its file of query texts, and would discard them all if
 * it got no memory.
 */
bool
aa_caller_may_discard_texts(void)
{
	AaFrame frames[AA_ALLOCATOR_FRAMES];
	Dl_info module;
	int count;
	int first;

	if (InterruptHoldoffCount == 0)
		return false;
	first = unwind_past_allocator(frames, &count);
	return first < count && !aa_is_server_code(frames[first].address) &&
		   dladdr(frames[first].address, &module) != 0 &&
		   strstr(module.dli_fname, "/pg_stat_statements.") != NULL;
}

/* The search for the module of one address. */
typedef struct ModuleSearch
{
	void *address;
	char *name; /* has room for NAMEDATALEN */
} ModuleSearch;

static int
name_module(struct dl_phdr_info *object, size_t size, void *arg)
{
	ModuleSearch *search = arg;

	for (int i = 0; i < object->dlpi_phnum; i++)
	{
		const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
		uintptr_t start = object->dlpi_addr + segment->p_vaddr;
		const char *slash = strrchr(object->dlpi_name, '/');

		if (segment->p_type == PT_LOAD &&
			aa_range_has(&(AaCodeRange){start, start + segment->p_memsz},
						 search->address))
		{
			strlcpy(search->name, slash != NULL ? slash + 1 : object->dlpi_name,
					NAMEDATALEN);
			return 1;
		}
	}
	return 0;
}

/*
 * Call this inside a wrapper of malloc() or its kin, in any thread.  Gives the
 * file name of the library that is asking, or an empty one if the server is.
 * The runtimes of C and C++ only pass requests on.  dladdr() would not do here,
 * since it waits for another thread that is running a library's constructors.
 */
void
aa_name_calling_library(char name[NAMEDATALEN])
{
	AaFrame frames[AA_ALLOCATOR_FRAMES];
	int count;

	for (int i = unwind_past_allocator(frames, &count); i < count; i++)
	{
		void *address = frames[i].address;

		if (aa_is_own_code(address) || aa_is_libc_code(address) ||
			aa_is_malloc_code(address) || aa_is_loader_code(address))
			continue;
		name[0] = '\0';
		if (!aa_is_server_code(address))
			(void) dl_iterate_phdr(name_module, &(ModuleSearch){address, name});
		if (strncmp(name, CXX_RUNTIME, strlen(CXX_RUNTIME)) != 0)
			return;
	}
	name[0] = '\0';
}
