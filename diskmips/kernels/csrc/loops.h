/* Included last by each instruction set's file: compiles the shared loops for it. */

TARGET static double dot(const float *query, const void *row, bool half, size_t dim) {
    return half ? dot_of(query, row, true, dim) : dot_of(query, row, false, dim);
}

#include "screen_loops.h"
#include "select_loops.h"
#include "tiles.h"
#include "transform_loops.h"

#define KERNEL_NAMED(label)                                                                   \
    {                                                                                         \
        .name = label, .supported = supported, .scan = scan, .route = route, .rotate = rotate, \
        .quantize = quantize, .sketch = sketch, .accumulate = accumulate, .recentre = recentre, \
        .dot = dot, .screen = screen, .screen_queries = SCREEN_QUERIES,                       \
        .fold_maxima = fold_maxima, .cut_at = cut_at, .nth_of_few = nth_of_few,               \
        .find_at_least = find_at_least, .argmax = argmax, .hamming = hamming,                 \
        .find_equal = find_equal, .highest_of = highest_of, .count_higher = count_higher,     \
        .highest_below = highest_below,                                                       \
    }
