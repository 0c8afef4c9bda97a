/*
 * outline.h
 *	  A tree of labels with sizes, in which like-labelled siblings are one node.
 *	  It is what tree(), folded() and flamegraph() draw.
 */
#ifndef AA_OUTLINE_H
#define AA_OUTLINE_H

#include "nodes/pg_list.h"
#include "utils/hsearch.h"

typedef struct AaNode
{
	struct AaNode *parent; /* parent and label are the hash key */
	const char *label;
	List *children;
	int64 count;	 /* of the things merged into it */
	int64 own_bytes; /* without the children's */
	const char *kind;
	void *detail; /* for use by the code that builds the outline */

	/* aa_outline_finish() fills in the rest. */
	int64 bytes;  /* with the children's */
	int64 offset; /* bytes of the subtrees that are drawn to its left */
	int depth;	  /* 0 for the root */
	struct AaNode *next_sibling;
} AaNode;

typedef struct AaOutline
{
	HTAB *nodes;
	AaNode root;	/* has no label */
	List *in_order; /* of creation, so parents first */
} AaOutline;

extern AaOutline *aa_outline_create(void);
extern AaNode *aa_outline_child(AaOutline *outline, AaNode *parent,
								const char *label);
extern void aa_outline_finish(AaOutline *outline);
extern const AaNode *aa_outline_next(const AaNode *node);

/* Visits each node but the root, parents before their children. */
#define foreach_outline_node(node, outline)                                    \
	for (const AaNode *node = aa_outline_next(&(outline)->root); node != NULL; \
		 node = aa_outline_next(node))

extern char *aa_one_line(const char *text);
extern int aa_clip_to_width(const char *text, int columns, int *width);

/* pictures.c */
extern char *aa_draw_folded(AaOutline *outline);
extern char *aa_draw_flamegraph(AaOutline *outline, const char *title);

#endif /* AA_OUTLINE_H */
