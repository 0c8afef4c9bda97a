/*
 * snapshot.c
 *	  Writes the context tree into a buffer that someone else provides.
 *
 * The walk needs no stack, as each record points to its parent's.  If the tree
 * does not fit, it is written again with fewer levels, and fewer children for
 * each context.  The contexts that are left out are summed into their parent's
 * record.  A large subtree, one with at least a 256th of what the process
 * holds, is not left out merely for having many siblings.
 */
#include "postgres.h"

#include "account/account.h"
#include "alloc/adopt.h"
#include "server/contexts.h"
#include "session/snapshot.h"

typedef struct Writer
{
	char *buffer;
	Size size;
	Size used;
	int64 count;
	MemoryContext skip;
	Size max_name; /* bytes, with the terminator */
	int64 max_levels;
	int64 max_children; /* of one context, unless they are large */
	Size large;			/* bytes in a subtree */
} Writer;

static const char *
ident_of(MemoryContext context)
{
	return aa_is_named_by_ident(context) ? NULL : context->ident;
}

static Size
record_size(MemoryContext context, Size max_name)
{
	const char *ident = ident_of(context);

	return MAXALIGN(
		offsetof(AaRecord, text) +
		strnlen(aa_context_name(context), max_name - 1) + 1 +
		(ident != NULL ? strnlen(ident, AA_IDENT_SIZE - 1) + 1 : 0));
}

/* Returns NULL if there is no room. */
static AaRecord *
add_record(Writer *writer, MemoryContext context, AaRecord *parent)
{
	AaRecord *record = (AaRecord *) (writer->buffer + writer->used);
	Size size = record_size(context, writer->max_name);
	const char *ident = ident_of(context);

	if (size > writer->size - writer->used)
		return NULL;
	writer->used += size;

	memset(record, 0, offsetof(AaRecord, text));
	record->size = size;
	record->number = writer->count++;
	record->parent_number = parent != NULL ? parent->number : -1;
	if (parent != NULL)
	{
		record->parent_offset = (char *) parent - writer->buffer;
		parent->children++;
	}
	record->context = context;
	context->methods->stats(context, NULL, NULL, &record->own, false);
	strlcpy(record->kind, aa_context_kind(context), sizeof(record->kind));
	aa_copy_name(record->text, writer->max_name, aa_context_name(context));
	record->has_ident = ident != NULL;
	if (ident != NULL)
		aa_copy_name(record->text + strlen(record->text) + 1, AA_IDENT_SIZE,
					 ident);
	return record;
}

static bool
is_large(MemoryContext root, Size large)
{
	Size total = 0;

	aa_foreach_context(context, root)
	{
		total += context->mem_allocated;
		if (total >= large)
			return true;
	}
	return false;
}

static void
sum_into(AaRecord *parent, MemoryContext root)
{
	aa_foreach_context(context, root)
	{
		context->methods->stats(context, NULL, NULL, &parent->of_others, false);
		parent->others++;
	}
}

/* Returns the bytes written, or 0 if the tree does not fit. */
static Size
write_tree(Writer writer)
{
	AaRecord *parent = add_record(&writer, TopMemoryContext, NULL);
	MemoryContext context = TopMemoryContext->firstchild;
	int64 parents_level = 1;

	while (parent != NULL)
	{
		if (context == NULL)
		{
			if (parent->parent_number < 0)
				return writer.used;
			context = parent->context->nextchild;
			parent = (AaRecord *) (writer.buffer + parent->parent_offset);
			parents_level--;
		}
		else if (context == writer.skip)
			context = context->nextchild;
		else if (parents_level >= writer.max_levels ||
				 (parent->children >= writer.max_children &&
				  !is_large(context, writer.large)))
		{
			sum_into(parent, context);
			context = context->nextchild;
		}
		else
		{
			parent = add_record(&writer, context, parent);
			context = context->firstchild;
			parents_level++;
		}
	}
	return 0;
}

/* Returns a size that suffices for aa_snapshot_write() of the present tree. */
Size
aa_snapshot_size(void)
{
	Size size = 0;

	aa_foreach_context(context, TopMemoryContext)
		size += record_size(context, MaxAllocSize);
	return size;
}

/*
 * Writes every context but "skip" and its descendants.  Returns the bytes
 * written, or 0 if they do not fit.
 */
Size
aa_snapshot_write(char *buffer, Size size, MemoryContext skip)
{
	return write_tree((Writer){.buffer = buffer,
							   .size = size,
							   .skip = skip,
							   .max_name = MaxAllocSize,
							   .max_levels = PG_INT64_MAX,
							   .max_children = PG_INT64_MAX});
}

/* Write as much detail as fits, with right totals.  Returns the bytes. */
Size
aa_snapshot_write_abridged(char *buffer, Size size)
{
	/* The last of these leaves one record, which always fits. */
	static const struct
	{
		int64 levels;
		int64 children;
	} bounds[] = {{PG_INT64_MAX, PG_INT64_MAX},
				  {1024, 1024},
				  {128, 128},
				  {16, 16},
				  {16, 0},
				  {1, 0}};
	Writer writer = {.buffer = buffer,
					 .size = size,
					 .max_name = AA_IDENT_SIZE,
					 .large = aa_account.held / 256};
	Size used = 0;

	for (Size i = 0; i < lengthof(bounds) && used == 0; i++)
	{
		writer.max_levels = bounds[i].levels;
		writer.max_children = bounds[i].children;
		used = write_tree(writer);
	}
	return used;
}
