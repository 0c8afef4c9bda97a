/*
 * outline.c
 *	  Merges labelled paths into a tree.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "mb/pg_wchar.h"

#include "api/inspect/outline.h"

static uint32
hash_node(const void *key, Size size)
{
	const AaNode *node = key;

	return hash_combine(murmurhash32((uint32) ((uintptr_t) node->parent >> 3)),
						hash_bytes((const unsigned char *) node->label,
								   (int) strlen(node->label)));
}

static int
compare_keys(const void *a, const void *b, Size size)
{
	const AaNode *left = a;
	const AaNode *right = b;

	return left->parent != right->parent ||
		   strcmp(left->label, right->label) != 0;
}

AaOutline *
aa_outline_create(void)
{
	AaOutline *outline = palloc0(sizeof(AaOutline));

	outline->nodes =
		hash_create("aset_alt outline", 256,
					&(HASHCTL){.keysize = offsetof(AaNode, children),
							   .entrysize = sizeof(AaNode),
							   .hash = hash_node,
							   .match = compare_keys,
							   .hcxt = CurrentMemoryContext},
					HASH_ELEM | HASH_FUNCTION | HASH_COMPARE | HASH_CONTEXT);
	return outline;
}

/* Find or add a node.  A NULL parent is the root.  The label is not copied. */
AaNode *
aa_outline_child(AaOutline *outline, AaNode *parent, const char *label)
{
	AaNode key = {.parent = parent != NULL ? parent : &outline->root,
				  .label = label};
	bool found;
	AaNode *node = hash_search(outline->nodes, &key, HASH_ENTER, &found);

	if (!found)
	{
		*node = key;
		key.parent->children = lappend(key.parent->children, node);
		outline->in_order = lappend(outline->in_order, node);
	}
	return node;
}

static int
larger_first(const ListCell *a, const ListCell *b)
{
	const AaNode *left = lfirst(a);
	const AaNode *right = lfirst(b);

	if (left->bytes != right->bytes)
		return left->bytes > right->bytes ? -1 : 1;
	return strcmp(left->label, right->label);
}

/* Sorts a node's children by size, and gives each its place. */
static void
arrange_children(AaNode *parent)
{
	AaNode *previous = NULL;
	ListCell *cell;

	list_sort(parent->children, larger_first);
	foreach(cell, parent->children)
	{
		AaNode *child = lfirst(cell);

		child->depth = parent->depth + 1;
		child->offset = previous != NULL ? previous->offset + previous->bytes :
										   parent->offset;
		if (previous != NULL)
			previous->next_sibling = child;
		previous = child;
	}
}

/* Sums the sizes up the tree, and then arranges it from the top down. */
void
aa_outline_finish(AaOutline *outline)
{
	ListCell *cell;

	for (int i = list_length(outline->in_order) - 1; i >= 0; i--)
	{
		AaNode *node = list_nth(outline->in_order, i);

		node->bytes += node->own_bytes;
		node->parent->bytes += node->bytes;
	}
	arrange_children(&outline->root);
	foreach(cell, outline->in_order)
		arrange_children(lfirst(cell));
}

/* Returns the node that is drawn after this one, or NULL after the last. */
const AaNode *
aa_outline_next(const AaNode *node)
{
	if (node->children != NIL)
		return linitial(node->children);
	while (node != NULL && node->next_sibling == NULL)
		node = node->parent;
	return node != NULL ? node->next_sibling : NULL;
}

/* A copy with a space for each control character. */
char *
aa_one_line(const char *text)
{
	char *copy = pstrdup(text);

	for (char *c = copy; *c != '\0'; c++)
	{
		if ((unsigned char) *c < ' ' || *c == 0x7F)
			*c = ' ';
	}
	return copy;
}

/*
 * Returns the length in bytes of the longest prefix of the text that fits so
 * many display columns.  Sets *width to the columns that it takes.
 */
int
aa_clip_to_width(const char *text, int columns, int *width)
{
	int length = 0;

	*width = 0;
	while (text[length] != '\0')
	{
		int character_width = Max(pg_dsplen(text + length), 0);

		if (*width + character_width > columns)
			break;
		*width += character_width;
		length += pg_encoding_mblen(GetDatabaseEncoding(), text + length);
	}
	return length;
}
