/* Racing the kernels against the stock graph, on a kind of CPU where nobody has timed them; see race.py. */
#pragma once

#include "selection.h"

/* Lets the contenders among the variants not yet tried change places by their times. Without a result the order
 * stands. */
void put_fastest_first(Selection *selection);
