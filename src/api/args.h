/*
 * args.h
 *	  Reading arguments and returning rows, for all SQL functions.
 */
#ifndef AA_ARGS_H
#define AA_ARGS_H

#include "server/compat.h"

#include "funcapi.h"
#include "miscadmin.h"
#include "utils/builtins.h"

#include "alloc/adopt.h"
#include "alloc/table.h"

/* Declares and starts the definition of a function that SQL can call. */
#define AA_FUNCTION(name)                                                      \
	AA_SQL_FUNCTION(name);                                                     \
	Datum name(PG_FUNCTION_ARGS)

#define AA_MAX_COLUMNS 32

/* A result row.  Start with a zeroed one, and add the columns in order. */
typedef struct AaRow
{
	int count;
	Datum values[AA_MAX_COLUMNS];
	bool nulls[AA_MAX_COLUMNS];
	bool allocated[AA_MAX_COLUMNS];
} AaRow;

/*
 * These read argument "number".  A NULL or an invalid value raises an error,
 * whose message calls the argument "name".
 */
extern Datum aa_arg(FunctionCallInfo fcinfo, int number, const char *name);
extern char *aa_text_arg(FunctionCallInfo fcinfo, int number, const char *name);
extern int64 aa_bigint_arg(FunctionCallInfo fcinfo, int number,
						   const char *name, int64 least, int64 most);
extern int aa_choice_arg(FunctionCallInfo fcinfo, int number, const char *name,
						 const char *const *choices, int nchoices);
extern int aa_kind_arg(FunctionCallInfo fcinfo, int number,
					   const char *const *extra_kinds, int nextra);

/* The number that aa_kind_arg() gives to the first extra kind. */
#define AA_FIRST_EXTRA_KIND AA_NKINDS

extern void aa_add(AaRow *row, Datum value, bool is_null);
extern void aa_add_allocated(AaRow *row, const void *value);
extern void aa_add_text(AaRow *row, const char *text);

static inline void
aa_add_bigint(AaRow *row, int64 value)
{
	aa_add(row, Int64GetDatum(value), false);
}

static inline void
aa_add_int(AaRow *row, int32 value)
{
	aa_add(row, Int32GetDatum(value), false);
}

static inline void
aa_add_bool(AaRow *row, bool value)
{
	aa_add(row, BoolGetDatum(value), false);
}

/*
 * Adds the row to the result of a function that has called
 * InitMaterializedSRF(), and leaves the row empty for the next one.
 */
extern void aa_emit_row(FunctionCallInfo fcinfo, AaRow *row);

/* Returns the row as the result of a function that returns a single row. */
extern Datum aa_return_row(FunctionCallInfo fcinfo, AaRow *row);

#endif /* AA_ARGS_H */
