/*
 * patch.c
 *	  Changes what the loader has mapped into this process.
 *
 * Only private copies of pages are written: nothing changes on disk, or in a
 * program that this process starts.  No code is changed, only tables of
 * addresses.  Nothing here allocates or throws.
 */
#include "postgres.h"

#include <dlfcn.h>
#include <link.h>
#include <sys/mman.h>
#include <unistd.h>

#include "server/patch.h"

typedef struct Redirection
{
	void *function;
	void *wrapper;
	const char *problem;
} Redirection;

typedef struct PageQuery
{
	uintptr_t page;
	uintptr_t page_size;
	int protection; /* -1 until found */

	/* What to make writable: the page, or more that has the same protection. */
	uintptr_t start;
	uintptr_t size;
} PageQuery;

static bool
shares_a_page(const struct dl_phdr_info *object, const ElfW(Phdr) * segment,
			  uintptr_t page_size)
{
	uintptr_t start = TYPEALIGN_DOWN(page_size, segment->p_vaddr);
	uintptr_t end = TYPEALIGN(page_size, segment->p_vaddr + segment->p_memsz);

	for (int i = 0; i < object->dlpi_phnum; i++)
	{
		const ElfW(Phdr) *other = &object->dlpi_phdr[i];

		if (other != segment && other->p_type == PT_LOAD &&
			other->p_vaddr < end && other->p_vaddr + other->p_memsz > start)
			return true;
	}
	return false;
}

/*
 * A callback for dl_iterate_phdr(), which works out the protection that the
 * loader gave a page.  We must restore just that: the page may also hold code,
 * or data that is still written to.
 *
 * A page that has been writable stays a mapping of its own, and each mapping
 * slows every fork().  So a segment of constants is made writable as a whole.
 */
static int
find_protection(struct dl_phdr_info *object, size_t size, void *arg)
{
	PageQuery *query = arg;
	bool relro = false;

	for (int i = 0; i < object->dlpi_phnum; i++)
	{
		const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
		uintptr_t start = object->dlpi_addr + segment->p_vaddr;
		uintptr_t end = start + segment->p_memsz;

		if (query->page + query->page_size <= start || query->page >= end)
			continue;
		if (segment->p_type == PT_GNU_RELRO)
			relro = query->page + query->page_size <= end;
		else if (segment->p_type == PT_LOAD)
		{
			bool is_constant =
				segment->p_flags == PF_R &&
				!shares_a_page(object, segment, query->page_size);

			query->protection = PROT_READ |
								(segment->p_flags & PF_W ? PROT_WRITE : 0) |
								(segment->p_flags & PF_X ? PROT_EXEC : 0);
			query->start = is_constant ?
							   TYPEALIGN_DOWN(query->page_size, start) :
							   query->page;
			query->size = is_constant ?
							  TYPEALIGN(query->page_size, end) - query->start :
							  query->page_size;
		}
	}
	if (relro)
		query->protection = PROT_READ;
	return query->protection != -1;
}

/*
 * Writes up to a page of a loaded object's data, wholly or not at all, even if
 * it is read-only.  "what" names the target in the message for a failure.
 */
const char *
aa_write_protected(const char *what, const void *target, const void *contents,
				   Size size)
{
	static char message[128];
	uintptr_t page_size = (uintptr_t) sysconf(_SC_PAGESIZE);
	PageQuery pages[2];
	int nopen = 0;
	bool failed = false;

	Assert(size <= page_size);
	if (memcmp(target, contents, size) == 0)
		return NULL;

	for (uintptr_t page = TYPEALIGN_DOWN(page_size, target);
		 page < (uintptr_t) target + size && !failed; page += page_size)
	{
		PageQuery query = {
			.page = page, .page_size = page_size, .protection = -1};

		dl_iterate_phdr(find_protection, &query);
		failed = query.protection == -1 ||
				 mprotect((void *) query.start, query.size,
						  query.protection | PROT_WRITE) != 0;
		if (query.protection == -1)
			snprintf(message, sizeof(message), "%s is in no loaded segment",
					 what);
		else if (failed)
			snprintf(message, sizeof(message), "mprotect() of %s failed: %m",
					 what);
		else
			pages[nopen++] = query;
	}

	/* A library's thread may be reading an address, so store that in one go. */
	if (!failed && size == sizeof(uintptr_t))
		*(volatile uintptr_t *) unconstify(void *, target) =
			*(const uintptr_t *) contents;
	else if (!failed)
		memcpy(unconstify(void *, target), contents, size);

	/* A page that stays writable is less hardened, but works. */
	while (nopen-- > 0)
		(void) mprotect((void *) pages[nopen].start, pages[nopen].size,
						pages[nopen].protection);
	return failed ? message : NULL;
}

/* Returns the value of an entry in the object's dynamic section, or 0. */
static uintptr_t
dynamic_entry(const struct dl_phdr_info *object, int tag)
{
	for (int i = 0; i < object->dlpi_phnum; i++)
	{
		const ElfW(Phdr) *segment = &object->dlpi_phdr[i];

		if (segment->p_type != PT_DYNAMIC)
			continue;
		for (const ElfW(Dyn) *entry =
				 (const ElfW(Dyn) *) (object->dlpi_addr + segment->p_vaddr);
			 entry->d_tag != DT_NULL; entry++)
		{
			if (entry->d_tag == tag)
				return entry->d_un.d_val;
		}
	}
	return 0;
}

/* Goes through one table of the places that the loader has filled in. */
static void
redirect_relocations(const struct dl_phdr_info *object, int table_tag,
					 int size_tag, Redirection *redirection)
{
	uintptr_t table = dynamic_entry(object, table_tag);
	Size count = dynamic_entry(object, size_tag) / sizeof(ElfW(Rela));

	if (table == 0)
		return;

	/*
	 * Whether the loader has added the object's base depends on the platform.
	 */
	if (table < object->dlpi_addr)
		table += object->dlpi_addr;

	for (Size i = 0; i < count && redirection->problem == NULL; i++)
	{
		const ElfW(Rela) *relocation = (const ElfW(Rela) *) table + i;
		uintptr_t place = object->dlpi_addr + relocation->r_offset;

		if (ELF64_R_SYM(relocation->r_info) != 0 &&
			place % sizeof(void *) == 0 &&
			*(void **) place == redirection->function)
			redirection->problem =
				aa_write_protected("a table of imports", (void *) place,
								   &redirection->wrapper, sizeof(void *));
	}
}

static int
redirect_imports(struct dl_phdr_info *object, size_t size, void *redirection)
{
	redirect_relocations(object, DT_RELA, DT_RELASZ, redirection);
	redirect_relocations(object, DT_JMPREL, DT_PLTRELSZ, redirection);
	return 0;
}

/*
 * Makes other objects call the wrapper in place of a shared library's function,
 * much as if LD_PRELOAD had been set.  The wrapper must call the function
 * through an address that it has saved beforehand.  After a failure only some
 * calls reach it.
 *
 * What is bound later, or loaded later, gets the address from the library's
 * symbol table, so each name that the function has there is given the wrapper's
 * address.  What is bound already is changed where the loader has put it.
 */
const char *
aa_redirect(void *function, void *wrapper)
{
	Redirection redirection = {function, wrapper, NULL};
	const ElfW(Sym) * symbol;
	Dl_info info;

	while (redirection.problem == NULL &&
		   dladdr1(function, &info, (void **) &symbol, RTLD_DL_SYMENT) != 0 &&
		   symbol != NULL && info.dli_saddr == function)
	{
		uintptr_t value =
			symbol->st_value + ((uintptr_t) wrapper - (uintptr_t) function);

		redirection.problem = aa_write_protected(
			"a symbol table", &symbol->st_value, &value, sizeof(value));
	}
	dl_iterate_phdr(redirect_imports, &redirection);
	return redirection.problem;
}
