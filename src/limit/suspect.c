/*
 * suspect.c
 *	  Follows the context of a refused allocation until it is gone.
 *
 * An error from inside an allocation may leave an object in that context half
 * changed.  The context is suspect until it is reset or deleted, which a reset
 * callback tells us.  It is not suspect if the caller took a NULL and did
 * without.  Nor is one that lasts for the session: repeating the error would
 * not remove it.
 *
 * Nothing here allocates or throws.
 */
#include "postgres.h"

#include "limit/suspect.h"
#include "server/contexts.h"

typedef enum Suspicion
{
	NONE,
	REFUSED,   /* the context got a NULL, but no error has come of it yet */
	CONFIRMED, /* an error has come of that NULL */
	SEVERAL	   /* a second context too; lasts until the statement ends */
} Suspicion;

static struct
{
	Suspicion suspicion;
	MemoryContext context; /* NULL unless the callback is registered there */
	MemoryContextCallback callback;
} suspect;

static void
context_is_gone(void *arg)
{
	suspect.context = NULL;
	if (suspect.suspicion != SEVERAL)
		suspect.suspicion = NONE;
}

void
aa_suspect_forget(void)
{
	if (unlikely(suspect.context != NULL))
		aa_unregister_reset_callback(suspect.context, &suspect.callback);
	suspect.context = NULL;
	suspect.suspicion = NONE;
}

/* Starts to follow a context in which an allocation has just been refused. */
void
aa_suspect_watch(MemoryContext context)
{
	bool lasts = aa_context_lifetime(context) == AA_LIFETIME_SESSION;

	if (aa_suspect_exists())
	{
		if (context != suspect.context && !lasts)
			suspect.suspicion = SEVERAL;
		return;
	}

	aa_suspect_forget();
	if (lasts)
		return;
	suspect.suspicion = REFUSED;
	suspect.context = context;
	suspect.callback.func = context_is_gone;
	MemoryContextRegisterResetCallback(context, &suspect.callback);
}

/* Notes that the last refusal of an allocation has become an error. */
void
aa_suspect_confirm(void)
{
	if (suspect.suspicion == REFUSED)
		suspect.suspicion = CONFIRMED;
}

bool
aa_suspect_exists(void)
{
	return suspect.suspicion == CONFIRMED || suspect.suspicion == SEVERAL;
}
