/*
 * decay.c
 *	  The timer that makes a backend give its pool back.
 *
 * It ticks only while the pool has a surplus.  A whole tick without a message
 * or a running statement releases all of it.  A busy backend releases what it
 * has not touched for a whole window of ticks.
 */
#include "postgres.h"

#include "compat.h"

#include "utils/timeout.h"

#include "hooks/hooks.h"
#include "ledger/ledger.h"
#include "pool/pool.h"

#define TICK_MS 600
#define WINDOW_TICKS 8

static bool registered;
static TimeoutId timer;
static volatile sig_atomic_t was_active;
static int ticks;

static void
start_timer(void)
{
	was_active = true;
	enable_timeout_after(timer, TICK_MS);
}

/*
 * The server runs this in its SIGALRM handler, but only while no other code is
 * changing timeouts, so the timer can be set again from here.
 */
static void
tick(void)
{
	bool idle = !was_active && debug_query_string == NULL;
	bool done = false;

	was_active = debug_query_string != NULL;
	if ((idle || ++ticks >= WINDOW_TICKS) && aa_pool_decay(idle))
	{
		ticks = 0;
		done = idle || aa_ledger.pooled <= AA_POOL_IDLE_KEEP;
	}
	if (done)
		aa_pool_on_surplus(start_timer);
	else
		enable_timeout_after(timer, TICK_MS);
}

void
aa_decay_between_messages(void)
{
	if (unlikely(!registered))
	{
		timer = RegisterTimeout(USER_TIMEOUT, tick);
		registered = true;
	}
	was_active = true;

	/* An error stops every timeout, so it may need starting even if it ran. */
	if (get_timeout_active(timer))
		return;
	aa_pool_on_surplus(start_timer);
	if (aa_ledger.pooled > AA_POOL_IDLE_KEEP)
		aa_pool_enforce_cap();
}
