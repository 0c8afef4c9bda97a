/*
 * callers.c
 *	  Finds and names the function behind an allocation.
 *
 * The unwinder behind the C library's backtrace() takes microseconds, which is
 * too long for every chunk.  But between us and the caller there are only our
 * own functions and palloc() and its kin, whose frames have a fixed size.  So
 * each call site in those is unwound once, and from then on stepped over.
 * This needs no frame pointers, and no knowledge of the CPU beyond a stack
 * that grows downwards.
 */
#include "postgres.h"

#include <dlfcn.h>
#include <link.h>
#include <unwind.h>

#include "allocator/callers.h"

#define NSITES 512
#define MAX_ALLOCATOR_FRAMES 16

/* How far from its end a frame is searched for the return address, in words. */
#define SLOT_SEARCH 512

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

static CodeRange wrappers[lengthof(wrapper_names)];
static CodeRange all_wrappers;
static CodeRange own_code;
static CodeRange server_code;
static Site sites[NSITES];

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
			own_code = range;
		if (contains(&range, (void *) palloc))
			server_code = range;
	}
	return 0;
}

static pg_noinline void
find_allocator_code(void)
{
	dl_iterate_phdr(find_modules, NULL);
	all_wrappers.start = UINTPTR_MAX;
	for (Size i = 0; i < lengthof(wrapper_names); i++)
	{
		void *start = dlsym(RTLD_DEFAULT, wrapper_names[i]);
		const ElfW(Sym) *symbol = NULL;
		Dl_info info;

		if (start == NULL ||
			dladdr1(start, &info, (void **) &symbol, RTLD_DL_SYMENT) == 0 ||
			symbol == NULL)
			continue;
		wrappers[i].start = (uintptr_t) start;
		wrappers[i].end = (uintptr_t) start + symbol->st_size;
		all_wrappers.start = Min(all_wrappers.start, wrappers[i].start);
		all_wrappers.end = Max(all_wrappers.end, wrappers[i].end);
	}
}

/* Is this return address in our library, or in palloc() or its kin? */
bool
aa_is_allocator_code(void *address)
{
	if (unlikely(own_code.end == 0))
		find_allocator_code();
	if (contains(&own_code, address))
		return true;
	for (Size i = 0; contains(&all_wrappers, address) && i < lengthof(wrappers);
		 i++)
	{
		if (contains(&wrappers[i], address))
			return true;
	}
	return false;
}

/* Is this result of aa_find_caller() in the server itself? */
bool
aa_is_server_code(void *address)
{
	return contains(&server_code, address);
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
	{
		void **slot = (void **) frame->top - 1;

		for (int i = 0; i < SLOT_SEARCH && (char *) slot >= frame[-1].top;
			 i++, slot--)
		{
			if (*slot == frame->address)
			{
				frame->slot = slot;
				break;
			}
		}
	}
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
		Site *site = &sites[(uintptr_t) address % NSITES];

		if (site->address != address)
		{
			if (!aa_is_allocator_code(address))
				return address;
			learn_site(site, address, top);
		}
		if (site->frame_size == 0)
			return NULL;
		address = *(void **) (top + site->slot_offset);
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
