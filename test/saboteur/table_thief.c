/*
 * table_thief.c
 *	  A library that gets to the AllocSet methods table before aset_alt does.
 */
#include "postgres.h"

#include <sys/mman.h>
#include <unistd.h>

#include "fmgr.h"
#include "utils/memutils.h"

PG_MODULE_MAGIC;

extern PGDLLEXPORT void _PG_init(void);

static void (*stock_reset)(MemoryContext context);

static void
own_reset(MemoryContext context)
{
	stock_reset(context);
}

void
_PG_init(void)
{
	MemoryContextMethods *table =
		(MemoryContextMethods *) TopMemoryContext->methods;
	Size page_size = sysconf(_SC_PAGESIZE);

	if (mprotect((void *) TYPEALIGN_DOWN(page_size, &table->reset), page_size,
				 PROT_READ | PROT_WRITE) != 0)
		elog(ERROR, "mprotect failed: %m");
	stock_reset = table->reset;
	table->reset = own_reset;
}
