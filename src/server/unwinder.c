/*
 * unwinder.c
 *	  Knows where code lies in the process, and finds and names the function
 *	  behind an allocation.
 *
 * The address ranges of the modules and of palloc() and its kin are looked up
 * once, by the first function that needs them.  This file draws no conclusion
 * from who a caller is; callers.c does that.
 *
 * libgcc's unwinder takes microseconds, which is too long for every chunk.  But
 * between us and the caller there are only our own functions and palloc() and
 * its kin, whose frames have a fixed size.  So aa_find_caller() unwinds each
 * call site in those once, and from then on steps over it.  This needs no frame
 * pointers, only a stack that grows downwards.
 */
#include "postgres.h"

#include <dlfcn.h>
#include <link.h>
#include <sys/auxv.h>
#include <unwind.h>

#include "server/unwinder.h"

/* The size of the table of call sites. A collision only unwinds again. */
#define NSITES 512

/* How much of a frame is searched for the return address, in words. */
#define SLOT_SEARCH 512

/* The search for free()'s helpers goes in steps of a short function's size. */
#define HELPER_STEP 64

/* Does a function save its return address at the low end of its frame? */
#ifdef __aarch64__
#define SLOT_IS_LOW true
#else
#define SLOT_IS_LOW false
#endif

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

/* Where things are in this process; filled at first use. */
static AA_BULKY struct
{
	AaCodeRange wrappers[lengthof(wrapper_names)];
	AaCodeRange all_wrappers;
	AaCodeRange own;
	AaCodeRange unwinder;
	AaCodeRange server;
	AaCodeRange libc;
	AaCodeRange allocator; /* what defines malloc(), and free() with it */
	AaCodeRange free;	   /* the function, and its helpers before it */
	AaCodeRange loader;
	Site sites[NSITES];
} code;

static int
find_modules(struct dl_phdr_info *object, size_t size, void *arg)
{
	for (int i = 0; i < object->dlpi_phnum; i++)
	{
		const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
		uintptr_t start = object->dlpi_addr + segment->p_vaddr;
		AaCodeRange range = {start, start + segment->p_memsz};

		if (segment->p_type != PT_LOAD)
			continue;
		if (aa_range_has(&range, (void *) aa_unwind))
			code.own = range;
		if (aa_range_has(&range, (void *) _Unwind_Backtrace))
			code.unwinder = range;
		if (aa_range_has(&range, (void *) palloc))
			code.server = range;
		if (aa_range_has(&range, (void *) abort))
			code.libc = range;
		if (aa_range_has(&range, (void *) free))
			code.allocator = range;
		if (object->dlpi_addr == getauxval(AT_BASE) &&
			(segment->p_flags & PF_X) != 0)
			code.loader = range;
	}
	return 0;
}

/* Returns an empty range if no such function is exported. */
AaCodeRange
aa_find_function(const char *name)
{
	void *start = dlsym(RTLD_DEFAULT, name);
	const ElfW(Sym) *symbol = NULL;
	Dl_info info;

	if (start == NULL ||
		dladdr1(start, &info, (void **) &symbol, RTLD_DL_SYMENT) == 0 ||
		symbol == NULL)
		return (AaCodeRange){0};
	return (AaCodeRange){(uintptr_t) start,
						 (uintptr_t) start + symbol->st_size};
}

static pg_noinline void
find_code(void)
{
	dl_iterate_phdr(find_modules, NULL);
	code.free = aa_find_function("free");
	code.all_wrappers.start = UINTPTR_MAX;
	for (Size i = 0; i < lengthof(wrapper_names); i++)
	{
		code.wrappers[i] = aa_find_function(wrapper_names[i]);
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
	if (aa_range_has(&code.own, address))
		return true;
	for (Size i = 0; aa_range_has(&code.all_wrappers, address) &&
					 i < lengthof(code.wrappers);
		 i++)
	{
		if (aa_range_has(&code.wrappers[i], address))
			return true;
	}
	return false;
}

/* Is this address in our library? */
bool
aa_is_own_code(void *address)
{
	know_code();
	return aa_range_has(&code.own, address);
}

bool
aa_is_server_code(void *address)
{
	know_code();
	return aa_range_has(&code.server, address);
}

/* Is this address in the C library, whichever module defines malloc()? */
bool
aa_is_libc_code(void *address)
{
	know_code();
	return aa_range_has(&code.libc, address);
}

/*
 * Is this address in the module that defines malloc()?  That is the C library,
 * unless LD_PRELOAD has put another allocator in its place.
 */
bool
aa_is_malloc_code(void *address)
{
	know_code();
	return aa_range_has(&code.allocator, address);
}

/* Is this address in a function that a program can be linked against? */
static bool
is_exported_code(uintptr_t address)
{
	Dl_info info;

	return dladdr((void *) address, &info) != 0 && info.dli_sname != NULL &&
		   dlsym(RTLD_DEFAULT, info.dli_sname) != NULL;
}

/*
 * In newer versions of glibc, free() jumps to the static functions that lock
 * the heap, and so leaves no frame of its own.  Those have no symbols, but lie
 * between malloc() and the exported function before it.  This makes
 * aa_is_free_code() cover them.  It takes about a millisecond, so call it only
 * when libraries are to be watched, and before malloc() is wrapped.
 */
void
aa_find_free_helpers(void)
{
	uintptr_t start;

	know_code();
	start = Min(code.free.start, aa_find_function("malloc").start);
	if (!aa_range_has(&code.libc, (void *) start))
		return;
	while (start > code.libc.start + HELPER_STEP &&
		   !is_exported_code(start - HELPER_STEP))
		start -= HELPER_STEP;
	code.free.start = start - HELPER_STEP;
	(void) dlerror();
}

/* Is this address in free(), or in one of its helpers? */
bool
aa_is_free_code(void *address)
{
	know_code();
	return aa_range_has(&code.free, address);
}

/* Is this address in the dynamic loader? */
bool
aa_is_loader_code(void *address)
{
	know_code();
	return aa_range_has(&code.loader, address);
}

/*
 * Is this address in libgcc's unwinder?  That calls malloc() under the lock on
 * its table of JIT's frames, so such a request must not lead to any unwinding
 * of ours.
 */
bool
aa_is_unwinder_code(void *address)
{
	know_code();
	return aa_range_has(&code.unwinder, address);
}

/*
 * Returns where in a frame this return address is saved, or NULL.  The search
 * begins at the likelier end, since the rest may hold stale copies.
 */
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

/* Fills in the frames of the stack, innermost first. Returns their number. */
int
aa_unwind(AaFrame *frames, int max_frames)
{
	Unwinding unwinding = {frames, 0, max_frames};

	(void) _Unwind_Backtrace(record_frame, &unwinding);
	return unwinding.count;
}

/*
 * Fills in a Site by unwinding.  Its call must be on the stack now, with the
 * frame's top at "top".
 */
static pg_noinline void
learn_site(Site *site, void *address, const char *top)
{
	AaFrame frames[AA_ALLOCATOR_FRAMES];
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

/*
 * Returns a return address in the function that asked for memory, or NULL if
 * that cannot be found.  Call this inside an allocation.
 */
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

/*
 * Gives the name of the function that a return address lies in.  One that is
 * not exported goes by module and offset, for addr2line.
 */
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
