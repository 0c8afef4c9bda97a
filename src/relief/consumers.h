/*
 * consumers.h
 *	  Lists this process's sorts, hash tables and tuple stores.
 *
 * The list is good only until the server's code runs again.  Nothing here
 * allocates in a context or throws.
 */
#ifndef AA_CONSUMERS_H
#define AA_CONSUMERS_H

#include "server/consumer.h"

typedef struct AaConsumers
{
	AaConsumer *all; /* from malloc() */
	int count;
	int capacity;
} AaConsumers;

extern AA_HIDDEN AaConsumers aa_consumers;

extern void aa_list_sorts_and_stores(void);
extern void aa_note_consumer(const AaConsumer *consumer);
extern void aa_compact_consumers(void);

#endif /* AA_CONSUMERS_H */
