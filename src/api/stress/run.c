/*
 * run.c
 *	  run(): one statement under one kind of context, measured.
 */
#include "postgres.h"

#include "api/args.h"

#include "executor/spi.h"
#include "portability/instr_time.h"

#include "account/account.h"
#include "api/stress/run.h"

int64
aa_execute(const char *sql)
{
	int status;
	int64 rows;

	SPI_connect();
	status =
		SPI_execute_extended(sql, &(SPIExecuteOptions){.dest = None_Receiver});
	if (status < 0)
		ereport(
			ERROR,
			(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			 errmsg("cannot run this statement from a function"),
			 errdetail(
				 "Transaction control and COPY to or from the client are not possible here (%s).",
				 SPI_result_code_string(status))));
	rows = (int64) SPI_processed;
	SPI_finish();
	return rows;
}

AA_FUNCTION(aa_sql_run)
{
	char *sql = aa_text_arg(fcinfo, 0, "sql");
	AaKind kind = aa_kind_arg(fcinfo, 1, NULL, 0);
	volatile int64 rows;
	volatile int64 peak;
	AaMeasure measure;
	instr_time start;
	instr_time spent;
	AaRow row = {0};
	int nest_level;

	/*
	 * Set aset_alt.allocator as a function's SET clause would, so that parallel
	 * workers get the value and an error restores the old one.
	 */
	aa_require_active();
	nest_level = NewGUCNestLevel();
	(void) set_config_option("aset_alt.allocator", aa_kind_name(kind),
							 PGC_SUSET, PGC_S_SESSION, GUC_ACTION_SAVE, true, 0,
							 false);

	INSTR_TIME_SET_CURRENT(start);
	aa_account_measure_begin(&measure);
	PG_TRY();
	{
		rows = aa_execute(sql);
	}
	PG_FINALLY();
	{
		peak = aa_account_measure_end(&measure);
	}
	PG_END_TRY();
	INSTR_TIME_SET_CURRENT(spent);
	INSTR_TIME_SUBTRACT(spent, start);
	AtEOXact_GUC(true, nest_level);

	aa_add_bigint(&row, rows);
	aa_add(&row, Float8GetDatum(INSTR_TIME_GET_MILLISEC(spent)), false);
	aa_add_bigint(&row, peak);
	return aa_return_row(fcinfo, &row);
}
