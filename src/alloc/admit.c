/*
 * admit.c
 *	  The allocator's way to the limits, for when the account's window is left.
 */
#include "postgres.h"

#include "alloc/admit.h"
#include "alloc/unseen.h"
#include "pool/pool.h"

/* Set by aa_admit() for the aa_fail() that follows it. */
static AaDescribeFn refusal;

/* Memory is short, so keep none idle, and be sure that all is counted. */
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

/* The count has passed the window's ceiling. */
void
aa_note_growth(void)
{
	aa_count_unseen_if_due();
	aa_limit_sync();
	aa_limit_after_growth();
	aa_pool_enforce_cap();
}

/*
 * Raises the error that a limit has deferred, if this is a place for it.
 * Returns whether the statement should wait for its turn; see aa_limit_check().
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
