/*
 * tuple_memory.h
 *	  Reads and changes the private state of sorts and tuple stores.
 *
 * Nothing here allocates or throws, except aa_tuple_memory_prove().  If that
 * has failed, no sort or store is ever recognized.
 */
#ifndef AA_TUPLE_MEMORY_H
#define AA_TUPLE_MEMORY_H

#include "server/consumer.h"

extern bool aa_tuple_memory_prove(void);
extern void aa_tuple_memory_forget(void);

/* A sort's state is the first chunk of a context of its own. */
extern bool aa_is_sort_context(MemoryContext context);
extern bool aa_describe_sort(MemoryContext context, void *chunk, Size size,
							 AaConsumer *consumer);

/*
 * A new tuple store allocates its state, and then in the same context an array
 * of this size.  It keeps the array, resized, for as long as it lives.
 */
#define AA_STORE_FIRST_ARRAY 16384

extern Size aa_store_state_size(void);
extern bool aa_store_awaits_array(const void *chunk);
extern bool aa_store_has_array(const void *chunk, const void *array);
extern bool aa_describe_store(void *object, AaConsumer *consumer);

#endif /* AA_TUPLE_MEMORY_H */
