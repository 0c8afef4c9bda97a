/*
 * accounts.c
 *	  SQL functions over the ledger, the statement peaks and the trace.
 */
#include "postgres.h"

#include "sql/args.h"

#include "utils/timestamp.h"

#include "allocator/admit.h"
#include "allocator/tables.h"
#include "debug/debug.h"
#include "hooks/hooks.h"
#include "hooks/peaks.h"
#include "ledger/shared.h"

/* Make our own published figures exact. */
static void
bring_up_to_date(void)
{
	if (aa_inactive_reason != NULL)
		return;
	aa_census(NULL);
	aa_ledger_settle();
}

static char *
limits_not_in_force(void)
{
	if (aa_inactive_reason != NULL)
		return psprintf("%s, %s, %s", aa_limit_names[AA_LIMIT_STATEMENT],
						aa_limit_names[AA_LIMIT_BACKEND],
						aa_limit_names[AA_LIMIT_CLUSTER]);
	return aa_preloaded ? NULL : pstrdup(aa_limit_names[AA_LIMIT_CLUSTER]);
}

AA_FUNCTION(aa_sql_status)
{
	bool active = aa_inactive_reason == NULL;
	AaRow row = {0};

	bring_up_to_date();
	aa_add_text(&row, AA_VERSION);
	aa_add_bool(&row, active);
	aa_add_bool(&row, aa_preloaded);
	aa_add_text(&row, aa_kind_name(active ? aa_allocator : AA_KIND_STOCK));
	aa_add(&row, Int64GetDatum(aa_ledger.held), !active);
	aa_add(&row, Int64GetDatum(aa_ledger_process_peak()), !active);
	aa_add(&row, Int64GetDatum(aa_ledger.pooled), !active);
	aa_add_bigint(&row, aa_read(&aa_my_slot->refusals));
	aa_add_text(&row, aa_inactive_reason);
	aa_add_text(&row, limits_not_in_force());
	return aa_return_row(fcinfo, &row);
}

AA_FUNCTION(aa_sql_last_statement)
{
	const AaStatementResult *last = &aa_last_statement;
	AaRow row = {0};

	aa_require_active();
	aa_add(&row, Int64GetDatum(last->peak), !last->valid);
	aa_add(&row, Int64GetDatum(last->retained), !last->valid);
	aa_add(&row, Int64GetDatum(last->refusals), !last->valid);
	aa_add(&row, BoolGetDatum(last->failed), !last->valid);
	aa_add(&row, Int64GetDatum((int64) last->query_id), last->query_id == 0);
	return aa_return_row(fcinfo, &row);
}

AA_FUNCTION(aa_sql_trim)
{
	aa_require_active();
	PG_RETURN_INT64(aa_trim());
}

AA_FUNCTION(aa_sql_backends)
{
	AaRow row = {0};

	aa_require_preload("aset_alt.backends");
	InitMaterializedSRF(fcinfo, 0);
	bring_up_to_date();
	for (int i = 0; i < aa_shared_slot_count(); i++)
	{
		AaSlot *slot = aa_shared_slot(i);
		uint32 pid = pg_atomic_read_u32(&slot->pid);

		if (pid == 0)
			continue;
		aa_add_int(&row, (int32) pid);
		aa_add_bigint(&row, aa_read(&slot->held));
		aa_add_bigint(&row, aa_read(&slot->peak));
		aa_add_bigint(&row, aa_shared_statement_bytes(slot));
		aa_add_bigint(&row, aa_read(&slot->pooled));
		aa_add_bigint(&row, aa_read(&slot->refusals));
		aa_emit_row(fcinfo, &row);
	}
	return (Datum) 0;
}

AA_FUNCTION(aa_sql_cluster)
{
	AaRow row = {0};

	aa_require_preload("aset_alt.cluster");
	bring_up_to_date();
	aa_add_bigint(&row, aa_shared_cluster_held());
	aa_add_bigint(&row, aa_shared_cluster_pooled());
	aa_add(&row, Int64GetDatum(aa_limit_kb[AA_LIMIT_CLUSTER] * AA_KB),
		   aa_limit_kb[AA_LIMIT_CLUSTER] == 0);
	return aa_return_row(fcinfo, &row);
}

AA_FUNCTION(aa_sql_statements)
{
	AaPeakEntry *entries;
	AaRow row = {0};
	int count;

	aa_require_preload("aset_alt.statements");
	InitMaterializedSRF(fcinfo, 0);
	entries = aa_peaks_copy(&count);
	for (AaPeakEntry *entry = entries; entry < entries + count; entry++)
	{
		aa_add(&row, ObjectIdGetDatum(entry->key.user_id), false);
		aa_add(&row, ObjectIdGetDatum(entry->key.database_id), false);
		aa_add(&row, Int64GetDatum((int64) entry->key.query_id),
			   entry->key.query_id == 0);
		aa_add_bigint(&row, entry->calls);
		aa_add_bigint(&row,
					  (int64) (entry->total_peak / (double) entry->calls));
		aa_add_bigint(&row, entry->max_peak);
		aa_add_bigint(&row, entry->refusals);
		aa_emit_row(fcinfo, &row);
	}
	pfree(entries);
	return (Datum) 0;
}

AA_FUNCTION(aa_sql_statements_reset)
{
	aa_require_preload("aset_alt.statements_reset()");
	aa_peaks_reset();
	PG_RETURN_VOID();
}

AA_FUNCTION(aa_sql_events)
{
	AaEvent *events;
	AaRow row = {0};
	int count;

	InitMaterializedSRF(fcinfo, 0);
	events = aa_trace_copy(&count);
	for (AaEvent *event = events; event < events + count; event++)
	{
		aa_add_bigint(&row, event->number);
		aa_add(&row, TimestampTzGetDatum(event->time), false);
		aa_add_text(&row, event->what);
		aa_add_text(&row, event->name);
		aa_add_text(&row, event->parent[0] != '\0' ? event->parent : NULL);
		aa_add_text(&row, event->kind);
		aa_add_bigint(&row, event->bytes);
		aa_emit_row(fcinfo, &row);
	}
	pfree(events);
	return (Datum) 0;
}
