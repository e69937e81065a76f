/* Noticing that the process is a fork of the one in which something was made. */
#pragma once

/* 0 in the process that loaded the library, and one more in each child than in its parent. */
unsigned fork_depth(void);

/* Call `adopt(thing)` if `*depth` is that of an ancestor, and update it. Of several threads, the others wait. */
void adopt_once(unsigned *depth, void (*adopt)(void *), void *thing);
