/* Included last by each instruction set's file: compiles the shared loops for it. */

TARGET INLINE void widen_bytes(const uint8_t *row, size_t dim, size_t start, size_t count,
                               float *restrict out) {
    float step = load_float(row + dim);
    if (step < 0)
        for (size_t i = 0; i < count; i++) out[i] = row[start + i] * -step;
    else
        for (size_t i = 0; i < count; i++) out[i] = (int8_t)row[start + i] * step;
}

TARGET static double dot_with_bytes(const float *query, const void *row, size_t dim) {
    float widened[256];
    double sum = 0;
    for (size_t start = 0; start < dim; start += 256) {
        widen_bytes(row, dim, start, least(256, dim - start), widened);
        sum += dot_of(query + start, widened, false, least(256, dim - start));
    }
    return sum;
}

TARGET static double dot(const float *query, const void *row, Storage storage, size_t dim) {
    if (storage == BYTES) return dot_with_bytes(query, row, dim);
    return storage == FLOATS_16 ? dot_of(query, row, true, dim) : dot_of(query, row, false, dim);
}

#include "screen_loops.h"
#include "select_loops.h"
#include "tiles.h"
#include "transform_loops.h"

#define KERNEL_NAMED(label)                                                                        \
    {                                                                                              \
        .name = label,                                                                             \
        .supported = supported,                                                                    \
        .scan = scan,                                                                              \
        .scan_outlines = scan_outlines,                                                            \
        .read_sketches = read_sketches,                                                            \
        .interleave = interleave,                                                                  \
        .route = route,                                                                            \
        .rotate = rotate,                                                                          \
        .quantize = quantize,                                                                      \
        .sketch = sketch,                                                                          \
        .accumulate = accumulate,                                                                  \
        .recentre = recentre,                                                                      \
        .dot = dot,                                                                                \
        .screen = screen,                                                                          \
        .screen_queries = SCREEN_QUERIES,                                                          \
        .fold_maxima = fold_maxima,                                                                \
        .cut_at = cut_at,                                                                          \
        .nth_of_few = nth_of_few,                                                                  \
        .find_at_least = find_at_least,                                                            \
        .argmax = argmax,                                                                          \
        .hamming = hamming,                                                                        \
        .find_equal = find_equal,                                                                  \
        .highest_of = highest_of,                                                                  \
        .count_higher = count_higher,                                                              \
        .highest_below = highest_below,                                                            \
    }
