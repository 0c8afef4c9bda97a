/*
 * args.c
 *	  Reading arguments and returning rows, for all SQL functions.
 *
 * A row has the columns that the installed SQL definition declares.  New
 * columns go at the end, so an older definition keeps working.
 */
#include "postgres.h"

#include "api/args.h"

#include "access/htup_details.h"
#include "utils/tuplestore.h"

#include "alloc/table.h"

Datum
aa_arg(FunctionCallInfo fcinfo, int number, const char *name)
{
	if (PG_ARGISNULL(number))
		ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE),
						errmsg("%s must not be null", name)));
	return PG_GETARG_DATUM(number);
}

char *
aa_text_arg(FunctionCallInfo fcinfo, int number, const char *name)
{
	return TextDatumGetCString(aa_arg(fcinfo, number, name));
}

int64
aa_bigint_arg(FunctionCallInfo fcinfo, int number, const char *name,
			  int64 least, int64 most)
{
	int64 value = DatumGetInt64(aa_arg(fcinfo, number, name));

	if (value < least || value > most)
		ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE),
						errmsg("invalid %s: %lld", name, (long long) value),
						errdetail("It must be from %lld to %lld.",
								  (long long) least, (long long) most)));
	return value;
}

/* Returns the index of the argument in "choices", or raises an error. */
int
aa_choice_arg(FunctionCallInfo fcinfo, int number, const char *name,
			  const char *const *choices, int nchoices)
{
	char *value = aa_text_arg(fcinfo, number, name);
	StringInfoData all;

	for (int i = 0; i < nchoices; i++)
	{
		if (strcmp(value, choices[i]) == 0)
			return i;
	}

	initStringInfo(&all);
	for (int i = 0; i < nchoices; i++)
		appendStringInfo(&all, "%s%s", i > 0 ? ", " : "", choices[i]);
	ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE),
					errmsg("invalid %s: \"%s\"", name, value),
					errhint("Available values: %s.", all.data)));
}

/*
 * Reads the name of a kind.  Returns its AaKind, or for extra_kinds[i] the
 * number AA_FIRST_EXTRA_KIND + i.  Any kind but stock needs the library to be
 * active.
 */
int
aa_kind_arg(FunctionCallInfo fcinfo, int number, const char *const *extra_kinds,
			int nextra)
{
	const char *choices[AA_FIRST_EXTRA_KIND + 2];
	int count;
	int kind;

	Assert(AA_FIRST_EXTRA_KIND + nextra <= (int) lengthof(choices));
	for (count = 0; count < AA_FIRST_EXTRA_KIND; count++)
		choices[count] = aa_kind_name(count);
	for (int i = 0; i < nextra; i++)
		choices[count++] = extra_kinds[i];

	kind = aa_choice_arg(fcinfo, number, "kind", choices, count);
	if (kind != AA_KIND_STOCK)
		aa_require_active();
	return kind;
}

void
aa_add(AaRow *row, Datum value, bool is_null)
{
	Assert(row->count < AA_MAX_COLUMNS);
	row->values[row->count] = value;
	row->nulls[row->count] = is_null;
	row->allocated[row->count++] = false;
}

/* Add a value, or NULL, that aa_emit_row() should free. */
void
aa_add_allocated(AaRow *row, const void *value)
{
	aa_add(row, PointerGetDatum(value), value == NULL);
	row->allocated[row->count - 1] = value != NULL;
}

void
aa_add_text(AaRow *row, const char *text)
{
	aa_add_allocated(row, text != NULL ? cstring_to_text(text) : NULL);
}

static void
check_columns(const AaRow *row, TupleDesc description)
{
	if (description->natts > row->count)
		ereport(
			ERROR,
			(errcode(ERRCODE_INVALID_FUNCTION_DEFINITION),
			 errmsg(
				 "the aset_alt library is older than the installed extension")));
}

void
aa_emit_row(FunctionCallInfo fcinfo, AaRow *row)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;

	CHECK_FOR_INTERRUPTS();
	check_columns(row, result->setDesc);
	tuplestore_putvalues(result->setResult, result->setDesc, row->values,
						 row->nulls);
	while (row->count > 0)
	{
		if (row->allocated[--row->count])
			pfree(DatumGetPointer(row->values[row->count]));
	}
}

Datum
aa_return_row(FunctionCallInfo fcinfo, AaRow *row)
{
	TupleDesc description;

	if (get_call_result_type(fcinfo, NULL, &description) != TYPEFUNC_COMPOSITE)
		elog(ERROR, "return type must be a row type");
	check_columns(row, description);
	return HeapTupleGetDatum(
		heap_form_tuple(BlessTupleDesc(description), row->values, row->nulls));
}
