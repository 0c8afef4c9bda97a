/*
 * cxx_client.cpp
 *	  A library in C++ that takes memory with any form of operator new.
 */
#include <new>
#include <thread>

extern "C"
{
#include "postgres.h"

#include "fmgr.h"
#include "utils/builtins.h"

	PG_MODULE_MAGIC;
	PG_FUNCTION_INFO_V1(cxx_hoard);
}

namespace
{

constexpr std::align_val_t alignment{64};

struct Form
{
	bool is_array;
	bool is_aligned;
	bool is_nothrow;
};

int handler_calls;

/* Like a handler that has one reserve to give up. */
void
handle_failure()
{
	handler_calls++;
	std::set_new_handler(nullptr);
}

void *
get_piece(Form form, size_t size)
{
	if (form.is_aligned && form.is_nothrow)
		return form.is_array ? operator new[](size, alignment, std::nothrow) :
							   operator new(size, alignment, std::nothrow);
	if (form.is_aligned)
		return form.is_array ? operator new[](size, alignment) :
							   operator new(size, alignment);
	if (form.is_nothrow)
		return form.is_array ? operator new[](size, std::nothrow) :
							   operator new(size, std::nothrow);
	return form.is_array ? operator new[](size) : operator new(size);
}

void
free_piece(Form form, void *piece)
{
	if (form.is_aligned && form.is_array)
		operator delete[](piece, alignment);
	else if (form.is_aligned)
		operator delete(piece, alignment);
	else if (form.is_array)
		operator delete[](piece);
	else
		operator delete(piece);
}

/* Each piece begins with the address of the one before. */
const char *
hoard(Form form, size_t total, size_t size)
{
	const char *outcome = "success";
	void *last = nullptr;

	try
	{
		for (size_t taken = 0; taken < total; taken += size)
		{
			void *volatile piece = get_piece(form, size);

			if (piece == nullptr)
			{
				outcome = "NULL";
				break;
			}
			memset(piece, 1, size);
			*static_cast<void **>(piece) = last;
			last = piece;
		}
	}
	catch (const std::bad_alloc &)
	{
		outcome = "bad_alloc";
	}
	while (last != nullptr)
	{
		void *before = *static_cast<void **>(last);

		free_piece(form, last);
		last = before;
	}
	return outcome;
}

} // namespace

/*
 * Takes so many megabytes in pieces, frees them, and tells the outcome in a
 * NOTICE.  The options are any of the words "array", "aligned", "nothrow",
 * "handler" and "thread".
 */
Datum
cxx_hoard(PG_FUNCTION_ARGS)
{
	size_t total = (size_t) PG_GETARG_INT32(0) * 1024 * 1024;
	size_t size = PG_GETARG_INT32(1);
	const char *options = text_to_cstring(PG_GETARG_TEXT_PP(2));
	auto has = [&](const char *word) { return strstr(options, word) != NULL; };
	Form form = {has("array"), has("aligned"), has("nothrow")};
	const char *outcome;

	handler_calls = 0;
	std::set_new_handler(has("handler") ? handle_failure : nullptr);
	if (has("thread"))
		std::thread([&] { outcome = hoard(form, total, size); }).join();
	else
		outcome = hoard(form, total, size);
	ereport(NOTICE, (errmsg("%s%s", outcome,
							handler_calls > 0 ? " after the handler" : "")));
	PG_RETURN_VOID();
}
