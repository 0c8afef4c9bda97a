/*
 * run.h
 *	  Gets the pool's memory from the kernel, and gives it back.
 */
#ifndef AA_RUN_H
#define AA_RUN_H

#include <unistd.h>

#include "mcxt_shim.h"
#include "pool/extent.h"

/*
 * The usual size of a huge page.  Where it is another, mappings are merely
 * aligned less usefully.  A process gets none until it has mapped
 * AA_HUGE_AFTER.
 */
#define AA_HUGE_PAGE ((Size) (2 * AA_MB))
#define AA_HUGE_AFTER (4 * AA_MB)

typedef struct AaRuns
{
	Size page_size; /* 0 until the first aa_whole_pages() */
	int64 mapped;	/* bytes, in use or not */
	int count;

	/* Of the newest run for small blocks, the pages yet to be populated. */
	char *untouched;
	char *untouched_end;
} AaRuns;

extern AA_HIDDEN AaRuns aa_runs;

/* The setting aset_alt.huge_pages. */
extern AA_HIDDEN bool aa_huge_pages;

static inline Size
aa_whole_pages(Size size)
{
	if (aa_runs.page_size == 0)
		aa_runs.page_size = (Size) sysconf(_SC_PAGESIZE);
	return TYPEALIGN(aa_runs.page_size, size);
}

extern AaExtent *aa_run_map(Size size, bool may_align);
extern AaExtent *aa_run_remap(AaExtent *extent, Size size);
extern void aa_run_note_untouched(AaExtent *extent);
extern void aa_run_populate(char *start, char *end);
extern bool aa_run_unmap_from(AaExtent *extent, Size wanted);
extern void aa_run_sweep_up(void);

#endif /* AA_RUN_H */
