/*
 * automatic.h
 *	  Keeps up to date what the container or machine leaves for the server.
 */
#ifndef AA_AUTOMATIC_H
#define AA_AUTOMATIC_H

#include "limit/container.h"

/* The result of one look at the kernel's figures. */
typedef struct AaLook
{
	AaBounds bounds;
	const AaBound *tightest; /* the bound that gives the lowest limit */
	AaAutomaticLimit parts;	 /* of "tightest"; full_at is the lowest of all */
	bool is_full;			 /* the server's total is past full_at */
	int stale_after_ms;
} AaLook;

extern void aa_automatic_attach(void);
extern void aa_automatic_set(int kb);
extern void aa_automatic_set_path(const char *path);

/* These four neither allocate nor throw. */
extern int aa_ms_until_stale(int64 bytes);
extern void aa_automatic_look(AaLook *look);
extern void aa_automatic_refresh(void);
extern bool aa_automatic_refresh_if_stale(void);

extern void aa_automatic_log_changes(const AaLook *look);
extern const char *aa_bound_name(const AaBound *bound);

#endif /* AA_AUTOMATIC_H */
