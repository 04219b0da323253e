#ifndef DISKMIPS_SORTING_H
#define DISKMIPS_SORTING_H

#include "kernel.h"

/* The places of `values` from the highest down; ties keep their order. `values` has room to be
   padded to whole blocks, `order` for `count` places, and `spare` for twice as many. */
void order_descending(const Kernel *kernel, float *values, size_t count, uint32_t *order,
                      uint32_t *spare);

/* The `wanted`-th highest of `values`, which has room to be padded to whole blocks. It may be
   lower, by up to `spare` places, if that is quicker. */
float nth_highest(const Kernel *kernel, float *values, size_t count, size_t wanted, size_t spare);
/* Lists the places of at least the `wanted` highest values, in order of place, and returns how
   many. Minus infinity is never listed. `count` is whole blocks, and `found` has room for as many.
 */
size_t find_best(const Kernel *kernel, const float *values, size_t count, size_t wanted,
                 uint32_t *found);
/* The `wanted`-th highest of doubles, which it reorders. None may be NaN. */
double nth_highest_double(double *values, size_t count, size_t wanted);

#endif
