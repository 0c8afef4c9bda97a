/*
 * hooks.h
 *	  What ties the allocator to a backend's life.
 */
#ifndef AA_HOOKS_H
#define AA_HOOKS_H

#include "compat.h"

#include "nodes/plannodes.h"
#include "tcop/dest.h"

#include "ledger/limits.h"

/* init.c */
extern AA_HIDDEN bool aa_preloaded;
extern void aa_require_preload(const char *what);

/* settings.c */
extern void aa_settings_init(void);

/* statement.c */
typedef struct AaStatementResult
{
	bool valid;
	bool failed;
	int64 peak;		/* bytes of growth */
	int64 retained; /* bytes still held at its end; negative if it freed some */
	int64 refusals;
	uint64 query_id;
	Oid user_id;
} AaStatementResult;

extern AA_HIDDEN AaStatementResult aa_last_statement;
extern AA_HIDDEN int aa_log_min_peak_kb;
extern void aa_statement_init(void);

/* leeway.c */
extern AaLeeway aa_leeway_for_query(Query *query);
extern AaLeeway aa_leeway_for_plan(PlannedStmt *plan);

/* decay.c */
extern void aa_decay_between_messages(void);

/* doorbell.c */
extern void aa_doorbell_init(void);

/* explain.c */
extern AA_HIDDEN bool aa_explain;
extern DestReceiver *aa_explain_begin(Node *statement, DestReceiver *dest);
extern void aa_explain_end(DestReceiver *dest);

/* trim.c */
extern AA_HIDDEN int aa_trim_above_kb;
extern int64 aa_trim(void);
extern void aa_trim_if_due(void);

#endif /* AA_HOOKS_H */
