/*
 * peak_log.c
 *	  Logs the statements whose peak is above log_min_peak, and those that a
 *	  dry run has found.
 *
 * When a statement has ended, its text and its contexts are gone.  So both are
 * noted while it runs, and only while it may be logged.
 */
#include "postgres.h"

#include "tcop/tcopprot.h"

#include "limit/report.h"
#include "server/contexts.h"
#include "session/peak_log.h"

int aa_log_min_peak_kb = -1;

static struct
{
	AaLargest near_peak; /* empty until they have been noted */
	char text[1024];	 /* empty until it has been noted */
} noted;

static inline bool
is_worth_logging(int64 peak)
{
	return aa_log_min_peak_kb >= 0 && peak > aa_log_min_peak_kb * AA_KB;
}

static inline bool
may_be_logged(void)
{
	return aa_log_min_peak_kb >= 0 || aa_slots.is_dry;
}

/*
 * Call this when a statement begins.  Returns where its largest contexts are to
 * be noted as it grows, or NULL if it cannot be logged.
 */
AaLargest *
aa_peak_log_begin_statement(void)
{
	noted.near_peak.count = 0;
	noted.text[0] = '\0';
	return may_be_logged() ? &noted.near_peak : NULL;
}

void
aa_peak_log_note_text(void)
{
	if (unlikely(may_be_logged()))
		aa_copy_name(noted.text, sizeof(noted.text), debug_query_string);
}

/*
 * Call this before the executor's state is freed.  It notes the largest
 * contexts of a statement that will be logged, but has grown too little for
 * alloc/unseen.c to have noted them.
 */
void
aa_peak_log_note_contexts(void)
{
	if (unlikely(aa_log_min_peak_kb >= 0) && noted.near_peak.count == 0 &&
		is_worth_logging(aa_account_statement_peak()))
		aa_find_largest(&noted.near_peak);
}

/* Adds the largest contexts to a message; for use inside ereport(). */
static void
describe_statement(void)
{
	if (noted.near_peak.count == 0)
		aa_find_largest(&noted.near_peak);
	errdetail("The largest contexts near the peak were %s.",
			  aa_describe_largest(&noted.near_peak));
	errhidestmt(true);
	errhidecontext(true);
}

static const char *
text_of_statement(void)
{
	return noted.text[0] != '\0' ? noted.text : "(not parsed)";
}

void
aa_peak_log_end_statement(int64 peak)
{
	if (unlikely(is_worth_logging(peak)))
		ereport(LOG, (errmsg("peak memory: %s  statement: %s",
							 aa_pretty_bytes(peak), text_of_statement()),
					  describe_statement()));
}

/*
 * Logs a statement that a limit would have refused.  This goes only to the
 * server's log, because a client must see nothing of a dry run, whatever its
 * client_min_messages is.
 */
void
aa_peak_log_would_refuse(int64 peak, const AaPassedLimit *passed)
{
	ereport(
		LOG_SERVER_ONLY,
		(errcode(ERRCODE_OUT_OF_MEMORY),
		 errmsg(
			 "%s would have refused a statement  peak memory: %s  statement: %s",
			 aa_describe_limit(passed->limit, passed->value,
							   aa_slot_group(aa_slots.mine)),
			 aa_pretty_bytes(peak), text_of_statement()),
		 describe_statement()));
}
