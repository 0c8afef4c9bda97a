/*
 * group_list.c
 *	  Reads the value of aset_alt.group_limits.
 *
 * The list is empty, or has entries "name=size" with commas between them.
 * White space may stand around each part.  A size is written as for any other
 * limit.  Names are in ASCII, since a group spans databases with different
 * encodings.  So all that precedes a mistake has one byte for each character.
 *
 * Nothing here allocates or throws.
 */
#include "postgres.h"

#include "utils/guc.h"

#include "limit/group_list.h"

#define NAME_CHARACTERS                                                        \
	"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-."
#define WHITE_SPACE " \t\n\r\f\v"

#define BAD_CHARACTER                                                          \
	"A group's name may contain only ASCII letters, digits, \"_\", \"-\" and \".\"."
#define NAME_TOO_LONG "A group's name is too long."

/* Returns NULL, or what is wrong.  An empty name stands for no group. */
const char *
aa_check_group_name(const char *name)
{
	if (name[strspn(name, NAME_CHARACTERS)] != '\0')
		return BAD_CHARACTER;
	return strlen(name) >= NAMEDATALEN ? NAME_TOO_LONG : NULL;
}

static const char *
skip_space(const char *text)
{
	return text + strspn(text, WHITE_SPACE);
}

/*
 * Parses a group's name at *at.  On success, returns NULL and moves *at past
 * the name.  Otherwise returns what is wrong, and leaves *at at the mistake.
 */
static const char *
parse_name(const char **at, const AaGroupList *list, char name[NAMEDATALEN])
{
	Size length = strspn(*at, NAME_CHARACTERS);
	const char *end = *at + length;

	if (*end != '\0' && strchr("=," WHITE_SPACE, *end) == NULL)
	{
		*at = end;
		return BAD_CHARACTER;
	}
	if (length == 0)
		return "A group's name is missing.";
	if (length >= NAMEDATALEN)
		return NAME_TOO_LONG;

	memset(name, 0, NAMEDATALEN);
	memcpy(name, *at, length);
	if (aa_group_is_listed(list, name))
		return "This group is listed twice.";
	*at = skip_space(end);
	return NULL;
}

/*
 * Parses a size at *at into *kb.  The result and *at are as for parse_name().
 */
static const char *
parse_size(const char **at, int *kb)
{
	const char *problem =
		"A size such as 512MB or 4GB must follow \"=\", and a comma must come before the next group.";
	const char *hint = NULL;
	Size length = strcspn(*at, ",");
	Size used = length;
	char size[NAMEDATALEN];

	while (used > 0 && strchr(WHITE_SPACE, (*at)[used - 1]) != NULL)
		used--;
	if (used >= sizeof(size))
		return problem;
	strlcpy(size, *at, used + 1);
	if (!parse_int(size, kb, GUC_UNIT_KB, &hint))
		return hint != NULL && strchr(size, '=') == NULL ? hint : problem;

	/* The server would round a few bytes down to 0, which is no limit. */
	if (*kb < AA_LEAST_LIMIT_KB && (*kb != 0 || strtod(size, NULL) != 0))
		return "A limit must be 0 (off) or at least 1MB.";
	*at += length;
	return NULL;
}

static const char *
parse_entry(const char **at, AaGroupList *list)
{
	AaGroupLimit entry;
	const char *problem;

	if (list->count == AA_MOST_LISTED_GROUPS)
		return "At most " CppAsString2(
			AA_MOST_LISTED_GROUPS) " groups can be listed.";
	if ((problem = parse_name(at, list, entry.name)) != NULL)
		return problem;
	if (**at != '=')
		return "\"=\" and a size must follow a group's name.";
	*at = skip_space(*at + 1);
	if ((problem = parse_size(at, &entry.kb)) == NULL)
		list->entries[list->count++] = entry;
	return problem;
}

/*
 * Fills in *list, which must have room for AA_MOST_LISTED_GROUPS.  If the text
 * is malformed, returns false and tells of the first mistake.
 */
bool
aa_parse_group_list(const char *text, AaGroupList *list, AaListMistake *mistake)
{
	const char *at = skip_space(text);

	list->count = 0;
	if (*at == '\0')
		return true;
	while ((mistake->problem = parse_entry(&at, list)) == NULL)
	{
		if (*at == '\0')
			return true;
		Assert(*at == ',');
		at = skip_space(at + 1);
	}
	mistake->position = (int) (at - text) + 1;
	return false;
}
