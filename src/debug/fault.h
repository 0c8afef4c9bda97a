/*
 * fault.h
 *	  Fails the Nth allocation, for fail_sweep().
 */
#ifndef AA_FAULT_H
#define AA_FAULT_H

#include "mcxt_shim.h"

typedef struct AaFaultOptions
{
	bool persistent;   /* go on failing after the first fault */
	bool server_state; /* also fail the server's long-lived requests */
} AaFaultOptions;

typedef struct AaFault
{
	int64 allocations; /* that could have been failed */
	bool fired;
	Size size; /* these describe the first one failed */
	char context[NAMEDATALEN];
	void *caller;
} AaFault;

extern bool aa_faults_are_on(void);
extern void aa_faults_switch(const AaFaultOptions *how);
extern void aa_fault_arm(int64 point);
extern AaFault aa_fault_disarm(void);
extern bool aa_fault_fires(MemoryContext context, Size size);
extern void *aa_fault_fail(int flags);

#endif /* AA_FAULT_H */
