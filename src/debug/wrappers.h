/*
 * wrappers.h
 *	  Puts the debugging tools on the allocation path.
 */
#ifndef AA_WRAPPERS_H
#define AA_WRAPPERS_H

extern void aa_wrappers_update(void);

#endif /* AA_WRAPPERS_H */
