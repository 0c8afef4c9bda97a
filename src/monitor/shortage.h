/*
 * shortage.h
 *	  What the monitor does when the server's room has shrunk.
 */
#ifndef AA_SHORTAGE_H
#define AA_SHORTAGE_H

#include "limit/automatic.h"

extern void aa_act_on_shortage(const AaLook *look);

#endif /* AA_SHORTAGE_H */
