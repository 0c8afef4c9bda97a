/*
 * chunks.c
 *	  SQL functions that allocate, read and write chunks in built contexts.
 *
 * SQL can reach only the bytes that it asked for, and those are zeroed first.
 */
#include "postgres.h"

#include "api/args.h"

#include "api/built/registry.h"

/* The largest chunk that read_chunk() can still return as a bytea. */
#define MAX_CHUNK_SIZE ((int64) (MaxAllocSize - VARHDRSZ))

static AaHandle *
handle_arg(FunctionCallInfo fcinfo)
{
	return aa_handle_get(DatumGetInt64(aa_arg(fcinfo, 0, "chunk")));
}

static Size
size_arg(FunctionCallInfo fcinfo)
{
	return aa_bigint_arg(fcinfo, 1, "size", 0, MAX_CHUNK_SIZE);
}

AA_FUNCTION(aa_sql_alloc)
{
	AaBuilt *built = aa_built_get(aa_text_arg(fcinfo, 0, "context"));

	PG_RETURN_INT64(aa_handle_create(built, size_arg(fcinfo))->number);
}

AA_FUNCTION(aa_sql_realloc)
{
	AaHandle *handle = handle_arg(fcinfo);
	Size size = size_arg(fcinfo);

	handle->data = repalloc(handle->data, size);
	if (size > handle->size)
		memset(handle->data + handle->size, 0, size - handle->size);
	handle->size = size;
	PG_RETURN_INT64(handle->number);
}

AA_FUNCTION(aa_sql_free)
{
	AaHandle *handle = handle_arg(fcinfo);
	char *data = handle->data;

	aa_handle_forget(handle);
	pfree(data);
	PG_RETURN_VOID();
}

AA_FUNCTION(aa_sql_write_chunk)
{
	AaHandle *handle = handle_arg(fcinfo);
	bytea *data = DatumGetByteaPP(aa_arg(fcinfo, 1, "data"));
	Size at = aa_bigint_arg(fcinfo, 2, "offset", 0, (int64) handle->size);
	Size length = VARSIZE_ANY_EXHDR(data);

	if (length > handle->size - at)
		ereport(
			ERROR,
			(errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			 errmsg("%zu bytes at offset %zu do not fit a chunk of %zu bytes",
					length, at, handle->size)));
	memcpy(handle->data + at, VARDATA_ANY(data), length);
	PG_RETURN_VOID();
}

AA_FUNCTION(aa_sql_read_chunk)
{
	AaHandle *handle = handle_arg(fcinfo);
	bytea *result = palloc(VARHDRSZ + handle->size);

	SET_VARSIZE(result, VARHDRSZ + handle->size);
	memcpy(VARDATA(result), handle->data, handle->size);
	PG_RETURN_BYTEA_P(result);
}

AA_FUNCTION(aa_sql_chunk_space)
{
	PG_RETURN_INT64((int64) GetMemoryChunkSpace(handle_arg(fcinfo)->data));
}

AA_FUNCTION(aa_sql_chunk_context)
{
	MemoryContext context = GetMemoryChunkContext(handle_arg(fcinfo)->data);

	PG_RETURN_TEXT_P(cstring_to_text(context->name));
}
