/*
 * report.h
 *	  Words the errors and log lines for a limit that has been passed.
 */
#ifndef AA_REPORT_H
#define AA_REPORT_H

#include "account/largest.h"
#include "limit/decide.h"
#include "limit/holders.h"

/* All that a report needs, noted without allocating.  Sizes are in bytes. */
typedef struct AaExcess
{
	AaLimit limit;
	int64 value;
	int64 held;	   /* by the statement, backend, cluster or group */
	int64 growth;  /* of the running statement */
	int64 request; /* 0 if not reported from an allocation */
	AaRequester requester;
	char context[NAMEDATALEN]; /* that made the request, if one did */
	char asker[NAMEDATALEN];   /* the library that made it, if known */
	char library[NAMEDATALEN]; /* behind most of "outside", if one is */
	int64 outside;			   /* of this process's bytes, in no context */
	int64 files;			   /* its temporary files on tmpfs */
	int64 earlier;			   /* gathered by its earlier statements */
	bool is_full; /* it is refused for the container, not for the setting */
	bool spills;
	AaLargest largest;

	/* These are for a shared limit. */
	int group;
	bool gave_way; /* it was asked to end for a higher priority */
	int64 foreign; /* what other programs and tmpfs take off the limit */
	AaHolders holders;
} AaExcess;

extern const char *aa_limit_name(AaLimit limit);
extern char *aa_describe_limit(AaLimit limit, int64 value, int group);

/* These three are for use inside ereport(). */
extern void aa_describe_refusal(const AaExcess *excess);
extern void aa_describe_unmet_need(const AaExcess *excess);
extern void aa_describe_repeated_refusal(const AaExcess *excess);

extern void aa_report_session_end(const AaExcess *excess);
extern void aa_report_library_end(const AaExcess *excess);
extern void aa_report_stopped(const AaExcess *excess);
extern void aa_report_service(const AaExcess *excess, const char *activity);

#endif /* AA_REPORT_H */
