/*
 * state.h
 *	  What the server is in the middle of, as far as that bears on raising an
 *	  error.  Nothing here allocates or throws.
 */
#ifndef AA_STATE_H
#define AA_STATE_H

#include "parser/parse_node.h"

#include "mcxt_shim.h"

typedef struct AaServerState
{
	/*
	 * An ERROR would not just end a statement.  The process is in a critical
	 * section, is exiting, is composing a report, or has no error handler.
	 */
	bool cannot_throw;

	/*
	 * At most one of these is true.  Both are false while a transaction starts,
	 * commits or aborts, and when there is none.
	 */
	bool in_transaction;
	bool in_aborted_block;

	bool holds_interrupts; /* as under any lightweight lock */
	bool holds_cancel;	   /* a cancel request would have to wait */
	bool reading_message;  /* a client's message is being read */
	bool in_statement;	   /* as opposed to the main loop's own code */
	bool cancel_pending;   /* a cancel or termination is pending */
	bool others_wait;	   /* see aa_others_wait_for_check() */

	/*
	 * Size of the error that a PG_CATCH block is dealing with, or 0.  A second
	 * error would skip that block's clean-up, such as the rollback of its
	 * subtransaction.
	 */
	int64 error_bytes;
} AaServerState;

extern AaServerState aa_server_state(void);
extern bool aa_others_wait_for_check(void);
extern bool aa_is_waiting_for_client(void);
extern bool aa_error_is_safe(void);
extern bool aa_stack_is_short(void);
extern ErrorContextCallback *aa_innermost_error_context(void);
extern bool aa_is_reloading(void);
extern bool aa_builds_index_its_own_way(void);
extern bool aa_is_lazy_vacuum(void);
extern bool aa_is_named_parse(const ParseState *state);

#endif /* AA_STATE_H */
