/*
 * accounts.c
 *	  SQL functions over the account, the statement peaks and the trace.
 */
#include "postgres.h"

#include "api/args.h"

#include "utils/timestamp.h"

#include "alloc/unseen.h"
#include "debug/trace.h"
#include "limit/automatic.h"
#include "limit/limit.h"
#include "outside/count.h"
#include "relief/trim.h"
#include "session/hooks.h"
#include "session/peaks.h"
#include "session/preload.h"
#include "session/statement.h"

/* Make our own published figures exact. */
static void
bring_up_to_date(void)
{
	if (aa_tables.inactive_reason != NULL)
		return;
	aa_count_unseen();
	aa_limit_sync();
}

static void
add_milliseconds(AaRow *row, int64 microseconds, bool is_null)
{
	aa_add(row, Float8GetDatum((double) microseconds / 1000), is_null);
}

/* Adds a column for each counter from "first" to "last", inclusive. */
static void
add_counters(AaRow *row, AaTotals *totals, AaCounter first, AaCounter last)
{
	for (AaCounter counter = first; counter <= last; counter++)
	{
		if (counter == AA_COUNT_WAIT_US)
			add_milliseconds(row, aa_read(&totals->counters[counter]), false);
		else
			aa_add_bigint(row, aa_read(&totals->counters[counter]));
	}
}

AA_FUNCTION(aa_sql_status)
{
	bool active = aa_tables.inactive_reason == NULL;
	AaRow row = {0};

	bring_up_to_date();
	aa_add_text(&row, AA_VERSION);
	aa_add_bool(&row, active);
	aa_add_bool(&row, aa_preloaded);
	aa_add_text(&row, aa_kind_name(active ? aa_allocator : AA_KIND_STOCK));
	aa_add(&row, Int64GetDatum(aa_account.held), !active);
	aa_add(&row, Int64GetDatum(aa_account_process_peak()), !active);
	aa_add(&row, Int64GetDatum(aa_account.pooled), !active);
	aa_add_bigint(&row, aa_read(&aa_slots.mine->refusals));
	aa_add_text(&row, aa_tables.inactive_reason);
	aa_add_text(&row, aa_limits_not_in_force());
	aa_add(&row, Int64GetDatum(aa_outside_of(aa_slots.mine)), !active);
	return aa_return_row(fcinfo, &row);
}

AA_FUNCTION(aa_sql_last_statement)
{
	const AaStatementResult *last = aa_last_statement();
	AaRow row = {0};

	aa_require_active();
	aa_add(&row, Int64GetDatum(last->peak), !last->valid);
	aa_add(&row, Int64GetDatum(last->retained), !last->valid);
	aa_add(&row, Int64GetDatum(last->refusals), !last->valid);
	aa_add(&row, BoolGetDatum(last->failed), !last->valid);
	aa_add(&row, Int64GetDatum((int64) last->query_id), last->query_id == 0);
	aa_add(&row, Int64GetDatum(last->spilled), !last->valid);
	add_milliseconds(&row, last->wait_us, !last->valid);
	return aa_return_row(fcinfo, &row);
}

AA_FUNCTION(aa_sql_trim)
{
	aa_require_active();
	aa_hooks_watch_subtransactions();
	PG_RETURN_INT64(aa_trim());
}

AA_FUNCTION(aa_sql_backends)
{
	AaRow row = {0};

	aa_require_preload("aset_alt.backends");
	InitMaterializedSRF(fcinfo, 0);
	bring_up_to_date();
	for (int i = 0; i < aa_slot_count(); i++)
	{
		AaSlot *slot = aa_slot(i);
		uint32 pid = pg_atomic_read_u32(&slot->pid);
		int group = aa_slot_group(slot);

		if (pid == 0)
			continue;
		aa_add_int(&row, (int32) pid);
		aa_add_bigint(&row, aa_read(&slot->held));
		aa_add_bigint(&row, aa_read(&slot->peak));
		aa_add_bigint(&row, aa_slot_statement_bytes(slot));
		aa_add_bigint(&row, aa_read(&slot->pooled));
		aa_add_bigint(&row, aa_read(&slot->refusals));
		aa_add_bool(&row, aa_slot_is_waiting(slot));
		add_milliseconds(&row, aa_read(&slot->wait_us), false);
		aa_add_bigint(&row, aa_outside_of(slot));
		aa_add_bigint(&row, aa_read(&slot->shared));
		aa_add_bigint(&row, aa_read(&slot->files));
		aa_add_text(&row, group != AA_NO_GROUP ? aa_group_name(group) : NULL);
		aa_add_text(&row, aa_priority_name(aa_slot_priority(slot)));
		aa_add_bool(&row, !aa_slot_is_dry(slot));
		aa_emit_row(fcinfo, &row);
	}
	return (Datum) 0;
}

AA_FUNCTION(aa_sql_cluster)
{
	AaTotals *totals;
	int64 outside = 0;
	int64 held;
	int64 pooled;
	int64 limit;
	AaLook look;
	AaRow row = {0};

	aa_require_preload("aset_alt.cluster");
	bring_up_to_date();
	aa_automatic_look(&look);
	limit = aa_read(&aa_cluster()->limit);
	if (limit == AA_AUTOMATIC)
		limit = look.parts.limit;
	for (int i = 0; i < aa_slot_count(); i++)
	{
		if (pg_atomic_read_u32(&aa_slot(i)->pid) != 0)
			outside += aa_outside_of(aa_slot(i));
	}

	totals = aa_totals(AA_NO_GROUP);
	aa_exact_totals(AA_NO_GROUP, &held, &pooled);
	aa_add_bigint(&row, held);
	aa_add_bigint(&row, pooled);
	aa_add(&row, Int64GetDatum(limit), limit == AA_UNLIMITED);
	add_counters(&row, totals, AA_COUNT_EARLY_SPILLS, AA_COUNT_SESSIONS_ENDED);
	aa_add_bigint(&row, outside);
	add_counters(&row, totals, AA_COUNT_RELEASES, AA_COUNT_SHED_BYTES);

	aa_add_bigint(&row, look.tightest->size);
	aa_add_text(&row, aa_bound_name(look.tightest));
	aa_add_bool(&row, look.tightest->is_measured);
	aa_add_bigint(&row, look.parts.shared);
	aa_add(&row, Int64GetDatum(look.parts.kernel), !look.tightest->is_measured);
	aa_add_bigint(&row, look.parts.tmpfs);
	aa_add(&row, Int64GetDatum(look.parts.other), !look.tightest->is_measured);
	aa_add_bigint(&row, look.parts.reserve);
	aa_add_bigint(&row, aa_read(&totals->counters[AA_COUNT_WOULD_REFUSE]));
	aa_add_bool(&row, pg_atomic_read_u32(&aa_cluster()->enforces) != 0);
	return aa_return_row(fcinfo, &row);
}

static int
count_waiting(int group)
{
	int count = 0;

	for (int i = 0; i < aa_slot_count(); i++)
		count +=
			aa_slot_is_in(aa_slot(i), group) && aa_slot_is_waiting(aa_slot(i));
	return count;
}

/*
 * Emits a group's row.  "group" is AA_NO_GROUP for one that is listed in
 * aset_alt.group_limits, but that no session has ever joined.
 */
static void
emit_group(FunctionCallInfo fcinfo, const char *name, int kb, int group)
{
	AaTotals none;
	AaTotals *totals = group != AA_NO_GROUP ? aa_totals(group) : &none;
	int64 held = 0;
	int64 pooled = 0;
	AaRow row = {0};

	aa_init_totals(&none);
	aa_add_text(&row, name);
	aa_add(&row, Int64GetDatum(kb * AA_KB), kb == 0);
	if (group != AA_NO_GROUP)
		aa_exact_totals(group, &held, &pooled);
	aa_add_bigint(&row, held);
	aa_add_bigint(&row, pooled);
	aa_add_int(&row, (int32) aa_read(&totals->all[AA_SUM_CLIENTS]));
	aa_add_int(&row, group != AA_NO_GROUP ? count_waiting(group) : 0);
	add_counters(&row, totals, AA_COUNT_EARLY_SPILLS, AA_COUNT_WOULD_REFUSE);
	aa_emit_row(fcinfo, &row);
}

/* Returns each listed group, and each other one while it has sessions. */
AA_FUNCTION(aa_sql_groups)
{
	AaGroupList *list;

	aa_require_preload("aset_alt.groups");
	InitMaterializedSRF(fcinfo, 0);
	bring_up_to_date();
	list = aa_groups_copy_list();
	for (AaGroupLimit *each = list->entries; each < list->entries + list->count;
		 each++)
		emit_group(fcinfo, each->name, each->kb, aa_find_group(each->name));
	for (int group = 1; group <= aa_group_count(); group++)
	{
		if (aa_group_has_members(group) &&
			!aa_group_is_listed(list, aa_group_name(group)))
			emit_group(fcinfo, aa_group_name(group), 0, group);
	}
	pfree(list);
	return (Datum) 0;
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
		aa_add_bigint(&row, entry->counters.calls);
		aa_add_bigint(&row, (int64) (entry->counters.total_peak /
									 (double) entry->counters.calls));
		aa_add_bigint(&row, entry->counters.max_peak);
		aa_add_bigint(&row, entry->counters.refusals);
		aa_add_bigint(&row, entry->counters.early_spills);
		aa_add_bigint(&row, entry->counters.spilled);
		add_milliseconds(&row, entry->counters.wait_us, false);
		aa_add_bigint(&row, entry->counters.would_refuse);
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
