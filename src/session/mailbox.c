/*
 * mailbox.c
 *	  Shared buffers into which a process writes its tree when asked.
 *
 * The asker is the process that calls contexts(pid) or the like, and the target
 * is the one whose contexts it wants.  The target neither allocates nor waits,
 * and there are no locks.  A mailbox has one atomic word, which holds a state
 * and the target's PID:
 *
 *	FREE -> CLAIMED -> ASKED	by the asker
 *	ASKED -> WRITING -> DONE	by the target
 *	ASKED, DONE -> FREE			by the asker, however it ends
 *	WRITING -> ABANDONED		by an asker that gives up; the target frees it
 *
 * A target does not check for interrupts while the state is WRITING, so no
 * error can leave a mailbox in that state.
 */
#include "postgres.h"

#include "server/compat.h"

#include "mb/pg_wchar.h"
#include "miscadmin.h"
#include "storage/ipc.h"
#include "storage/latch.h"
#include "storage/shmem.h"
#include "utils/timestamp.h"
#include "utils/wait_event.h"

#include "account/slots.h"
#include "session/mailbox.h"
#include "session/snapshot.h"

/*
 * So many requests can be open at once; any others wait for a mailbox.  A tree
 * that does not fit MAILBOX_SIZE is abridged; see snapshot.c.
 */
#define NMAILBOXES 4
#define MAILBOX_SIZE ((Size) 2 * 1024 * 1024)

#define POLL_MS 5
#define RESEND_EVERY_MS 500

typedef enum MailboxState
{
	FREE,
	CLAIMED,
	ASKED,
	WRITING,
	DONE,
	ABANDONED
} MailboxState;

typedef struct Mailbox
{
	pg_atomic_uint64 word;
	Latch *asker;
	int encoding;
	Size size;
	char records[MAILBOX_SIZE];
} Mailbox;

/* The state of one aa_mailbox_ask(). */
typedef struct Request
{
	int pid;
	Mailbox *mailbox; /* NULL until one is free */
} Request;

static Mailbox *mailboxes;

static uint64
word_for(MailboxState state, int pid)
{
	return state == FREE ? 0 : (uint64) pid << 32 | state;
}

static bool
move(Mailbox *mailbox, int pid, MailboxState from, MailboxState to)
{
	uint64 expected = word_for(from, pid);

	return pg_atomic_compare_exchange_u64(&mailbox->word, &expected,
										  word_for(to, pid));
}

void
aa_mailbox_request(void)
{
	RequestAddinShmemSpace(NMAILBOXES * sizeof(Mailbox));
}

void
aa_mailbox_attach(void)
{
	bool found;

	mailboxes = ShmemInitStruct("aset_alt mailboxes",
								NMAILBOXES * sizeof(Mailbox), &found);
	for (int i = 0; !found && i < NMAILBOXES; i++)
		pg_atomic_init_u64(&mailboxes[i].word, word_for(FREE, 0));
}

/* Writes our tree into each mailbox that asks for it. */
void
aa_mailbox_answer(void)
{
	for (int i = 0; i < NMAILBOXES && aa_slot_count() > 0; i++)
	{
		Mailbox *mailbox = &mailboxes[i];
		Latch *asker;

		if (!move(mailbox, MyProcPid, ASKED, WRITING))
			continue;
		asker = mailbox->asker;
		mailbox->encoding = GetDatabaseEncoding();
		mailbox->size =
			aa_snapshot_write_abridged(mailbox->records, MAILBOX_SIZE);
		if (move(mailbox, MyProcPid, WRITING, DONE))
			SetLatch(asker);
		else
			(void) move(mailbox, MyProcPid, ABANDONED, FREE);
	}
}

/* Takes a free mailbox for the request, if it has none yet and there is one. */
static void
post(Request *request)
{
	for (int i = 0; i < NMAILBOXES && request->mailbox == NULL; i++)
	{
		if (move(&mailboxes[i], request->pid, FREE, CLAIMED))
		{
			request->mailbox = &mailboxes[i];
			request->mailbox->asker = MyLatch;
			(void) move(request->mailbox, request->pid, CLAIMED, ASKED);
		}
	}
}

/*
 * Gives up the request's mailbox.  The states are tried in the order in which
 * the target goes through them, so one of the three is sure to match.
 */
static void
withdraw(int code, Datum arg)
{
	Request *request = (Request *) DatumGetPointer(arg);

	if (request->mailbox != NULL &&
		!move(request->mailbox, request->pid, ASKED, FREE) &&
		!move(request->mailbox, request->pid, WRITING, ABANDONED))
		(void) move(request->mailbox, request->pid, DONE, FREE);
	request->mailbox = NULL;
}

static bool
is_in_state(const Request *request, MailboxState state)
{
	return request->mailbox != NULL &&
		   pg_atomic_read_u64(&request->mailbox->word) ==
			   word_for(state, request->pid);
}

static bool
await_reply(Request *request, int timeout_ms, AaReply *reply)
{
	TimestampTz start = GetCurrentTimestamp();
	long resend_at_ms = RESEND_EVERY_MS;

	while (!is_in_state(request, DONE))
	{
		AaSlot *slot = aa_find_slot(request->pid);
		long waited_ms =
			TimestampDifferenceMilliseconds(start, GetCurrentTimestamp());

		if (slot == NULL)
		{
			ereport(WARNING,
					(errcode(ERRCODE_UNDEFINED_OBJECT),
					 errmsg("PID %d is not a PostgreSQL server process",
							request->pid)));
			return false;
		}
		if (waited_ms > timeout_ms)
		{
			ereport(
				WARNING,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("process %d did not answer within %d ms", request->pid,
						timeout_ms),
				 request->mailbox == NULL ?
					 errdetail("Too many other requests were waiting.") :
					 errdetail(
						 "It did not check for interrupts, or was still listing its contexts.")));
			return false;
		}

		post(request);
		if (is_in_state(request, ASKED))
			aa_slot_interrupt(slot, waited_ms >= resend_at_ms);
		if (waited_ms >= resend_at_ms)
			resend_at_ms = waited_ms + RESEND_EVERY_MS;

		(void) WaitLatch(MyLatch,
						 WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH,
						 POLL_MS, PG_WAIT_EXTENSION);
		ResetLatch(MyLatch);
		CHECK_FOR_INTERRUPTS();
	}

	pg_read_barrier();
	reply->size = request->mailbox->size;
	reply->encoding = request->mailbox->encoding;
	reply->records =
		memcpy(palloc(reply->size), request->mailbox->records, reply->size);
	return true;
}

/*
 * Fetches another process's context tree into *reply, allocated in the current
 * context.  Returns false, after a WARNING, if the process is gone or does not
 * answer in time.
 */
bool
aa_mailbox_ask(int pid, int timeout_ms, AaReply *reply)
{
	static Request request;
	bool answered;

	request = (Request){.pid = pid};
	PG_ENSURE_ERROR_CLEANUP(withdraw, PointerGetDatum(&request));
	{
		answered = await_reply(&request, timeout_ms, reply);
	}
	PG_END_ENSURE_ERROR_CLEANUP(withdraw, PointerGetDatum(&request));
	withdraw(0, PointerGetDatum(&request));
	return answered;
}
