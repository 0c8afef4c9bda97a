/*
 * temp_buffers.c
 *	  Bounds what the server takes from malloc() to set up temporary buffers.
 *
 * At its first use of a temporary table, a backend makes a descriptor for each
 * of temp_buffers, which any role can set to terabytes.  No context is involved
 * and no hook comes first, and the server ends the session if the request
 * fails.  So refusing it is no use.  But fewer buffers serve as well: the rest
 * of the data goes to the table's file.
 *
 * So the setting is given a variable of ours, which SET, SHOW and RESET then
 * use.  The server's own variable, which only the buffer manager reads, holds
 * the lesser of the setting and our bound.
 */
#include "postgres.h"

#include "server/compat.h"

#include "storage/buf_internals.h"

#include "server/temp_buffers.h"

/*
 * Each buffer is set up with a descriptor, a pointer to its page, a pin count,
 * and up to two hash buckets.
 */
#define BYTES_PER_BUFFER                                                       \
	((int64) (sizeof(BufferDesc) + sizeof(Block) + sizeof(int32) +             \
			  2 * sizeof(void *)))

/* The least value of the setting. */
#define LEAST_BUFFERS 100

static struct
{
	int setting;
	int64 most; /* buffers; 0 until aa_temp_buffers_init() */
	GucIntCheckHook server_check;
} buffers;

static void
assign_setting(int setting, void *extra)
{
	/* Once the buffers exist, the variable must stay their number. */
	if (NLocBuffer == 0)
		num_temp_buffers = (int) Min(setting, buffers.most);
}

/*
 * Once the buffers exist, the server's check accepts only their number.  The
 * user does not know that number, so accept the user's own setting too.
 */
static bool
check_setting(int *setting, void **extra, GucSource source)
{
	return (NLocBuffer != 0 && *setting == buffers.setting) ||
		   buffers.server_check(setting, extra, source);
}

/* Returns NULL, or why aa_temp_buffers_init() must not be called. */
const char *
aa_temp_buffers_prove(void)
{
	struct config_int *setting = aa_find_int_setting("temp_buffers");

	if (setting == NULL || setting->variable != &num_temp_buffers ||
		setting->check_hook == NULL || setting->assign_hook != NULL)
		return "the setting temp_buffers is not defined as expected";
	return NULL;
}

void
aa_temp_buffers_init(void)
{
	struct config_int *setting = aa_find_int_setting("temp_buffers");

	buffers.setting = num_temp_buffers;
	buffers.most = INT_MAX;
	buffers.server_check = setting->check_hook;
	setting->variable = &buffers.setting;
	setting->check_hook = check_setting;
	setting->assign_hook = assign_setting;
}

/*
 * Bounds the number of buffers, so that setting them up takes at most
 * "setup_bytes" and their pages at most "page_bytes".  It has no effect once
 * the buffers exist.  limit/in_force.c chooses the two sizes.
 */
void
aa_temp_buffers_bound(int64 setup_bytes, int64 page_bytes)
{
	if (buffers.most == 0)
		return;
	buffers.most = Min(setup_bytes / BYTES_PER_BUFFER, page_bytes / BLCKSZ);
	buffers.most = Max(buffers.most, LEAST_BUFFERS);
	assign_setting(buffers.setting, NULL);
}
