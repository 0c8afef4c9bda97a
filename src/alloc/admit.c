/*
 * admit.c
 *	  Asks the limits about a request that does not fit the account's window.
 */
#include "postgres.h"

#include "alloc/admit.h"
#include "alloc/unseen.h"
#include "pool/pool.h"

/* Set by aa_admit() for the aa_fail() that follows it. */
static AaDescribeFn refusal;

/*
 * After a refusal, counts the unseen contexts and empties the pool, so that the
 * count is complete and no free memory is kept while memory is short.
 */
static void
after_refusal(void)
{
	aa_count_unseen();
	aa_pool_empty();
	aa_limit_sync();
}

/*
 * May the context grow by this much?  After a "no" the caller must call
 * aa_fail().  A large request can wait for its turn, and serve interrupts
 * meanwhile, so the caller must not have changed anything yet.
 */
bool
aa_admit(MemoryContext context, Size bytes, int flags)
{
	Assert(refusal == NULL && bytes < 2 * (Size) AA_UNLIMITED);

	/* The reason for shutting the window may have gone. */
	if (aa_account.must_ask)
		aa_limit_sync();
	refusal = aa_limit_request(context, (int64) bytes,
							   (flags & AA_ALLOC_RESIZE) != 0);
	if (refusal != NULL)
		after_refusal();
	return refusal == NULL;
}

/*
 * Fails a request, because aa_admit() said no or else because the system did.
 * Raises an error, or returns NULL if the flags ask for that.
 */
void *
aa_fail(MemoryContext context, Size size, int flags)
{
	AaDescribeFn describe = refusal;

	refusal = NULL;
	if (describe != NULL)
		return aa_fail_with(describe, flags);
	aa_forget_failure();
	return aa_shim_out_of_memory(context, size, flags);
}

/*
 * Call this when the count has passed the window's ceiling.  It publishes the
 * count, sets a new window, and shrinks the pool to what the limits now leave.
 */
void
aa_note_growth(void)
{
	aa_count_unseen_if_due();
	aa_limit_sync();
	aa_limit_after_growth();
	aa_pool_enforce_cap();
}

/*
 * Raises the error that a limit has deferred, if an error is safe here.
 * Otherwise returns whether the statement must wait for its turn, and sets
 * *held_at to the limit at which it waits; see aa_limit_check().
 */
bool
aa_end_if_over_limit(AaLimit *held_at)
{
	bool must_wait;
	AaDescribeFn describe = aa_limit_check(&must_wait, held_at);

	if (describe != NULL)
	{
		after_refusal();
		(void) aa_fail_with(describe, 0);
	}
	return must_wait;
}
