/*
 * hash_tables.h
 *	  Holds hash joins, hash aggregates and Memoize caches to their allowances.
 */
#ifndef AA_HASH_TABLES_H
#define AA_HASH_TABLES_H

#include "executor/hashjoin.h"
#include "executor/nodeAgg.h"

#include "server/consumer.h"

/* No hash table is held to less than the least work_mem that can be set. */
#define AA_LEAST_FOR_HASH_TABLE (64 * AA_KB)

extern int64 aa_batch_buffers(const HashJoinTableData *table);
extern int64 aa_hash_join_jump(const HashJoinTableData *table);
extern void aa_confine_hash_join(const AaConsumer *consumer);
extern void aa_confine_shared_hash(const AaConsumer *consumer);

extern void aa_limit_groups(AggState *agg, int64 users_hash_mem);
extern int64 aa_hash_agg_jump(const AggState *agg);
extern void aa_confine_hash_agg(const AaConsumer *consumer);

extern int64 aa_memoize_jump(const MemoizeState *cache);
extern void aa_confine_memoize(const AaConsumer *consumer);

#endif /* AA_HASH_TABLES_H */
