/*
 * callers.h
 *	  Recognizes the callers that need special treatment.  Nothing here
 *	  allocates in a context.
 */
#ifndef AA_CALLERS_H
#define AA_CALLERS_H

#include "server/unwinder.h"

extern void aa_callers_init(void);
extern bool aa_plan_cache_is_on_stack(const void *end);
extern bool aa_caller_is_tuplestore(void);
extern bool aa_faulted_following_owner(void);
extern bool aa_caller_is_shared_table(void);
extern bool aa_caller_is_parallel_query(void);
extern bool aa_caller_may_discard_texts(void);
extern void aa_name_calling_library(char name[NAMEDATALEN]);
extern bool aa_signal_came_in_library(void);
extern bool aa_library_can_be_left(void);

#endif /* AA_CALLERS_H */
