/*
 * pressure.h
 *	  A test mode that sheds and shrinks wherever that is allowed.
 */
#ifndef AA_PRESSURE_H
#define AA_PRESSURE_H

#include "mcxt_shim.h"

/*
 * The setting aset_alt.debug_pressure.  Only aa_pressure_switch() changes it.
 */
extern AA_HIDDEN int aa_debug_pressure;

extern void aa_pressure_switch(int places);
extern void aa_pressure_at_allocation(MemoryContext context, Size size);
extern void aa_pressure_at_check(void);

#endif /* AA_PRESSURE_H */
