/*
 * run.h
 *	  Runs SQL text with the caller's rights and discards its rows.
 */
#ifndef AA_STRESS_RUN_H
#define AA_STRESS_RUN_H

/* Returns the number of rows that the last statement returned or changed. */
extern int64 aa_execute(const char *sql);

#endif /* AA_STRESS_RUN_H */
