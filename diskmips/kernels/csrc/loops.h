/* Included last by each instruction set's file: compiles the shared loops for it. */

TARGET INLINE void widen_bytes(const uint8_t *row, size_t dim, size_t start, size_t count,
                               float *restrict out) {
    float step = load_float(row + dim);
    if (step < 0)
        for (size_t i = 0; i < count; i++) out[i] = row[start + i] * -step;
    else
        for (size_t i = 0; i < count; i++) out[i] = (int8_t)row[start + i] * step;
}

TARGET INLINE double dot_of(const float *query, const void *row, const bool half, size_t dim) {
    const uint8_t *bytes = row;
    double sum;
    dot_tile(query, &bytes, 1, half, dim, NULL, &sum);
    return sum;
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

TARGET INLINE void dots_of(const float *query, const uint8_t *const *rows, size_t count,
                           const bool half, size_t dim, size_t lead, double *scores) {
    size_t r = 0;
    for (; r + DOT_TILE <= count; r += DOT_TILE) {
        const uint8_t *const *ahead = rows + r + lead;
        dot_tile(query, rows + r, DOT_TILE, half, dim, ahead, scores + r);
        /* A row can reach into more lines than it fills. */
        fetch_part(ahead, DOT_TILE, half, dim / 16 * 16);
        fetch_part(ahead, DOT_TILE, half, dim - 1);
    }
    for (; r < count; r++) scores[r] = dot_of(query, rows[r], half, dim);
}

TARGET static void dots(const float *query, const uint8_t *const *rows, size_t count,
                        Storage storage, size_t dim, size_t lead, double *scores) {
    if (storage == FLOATS_32)
        dots_of(query, rows, count, false, dim, lead, scores);
    else if (storage == FLOATS_16)
        dots_of(query, rows, count, true, dim, lead, scores);
    else
        for (size_t r = 0; r < count; r++) {
            fetch_lines(rows[r + lead], stored_bytes(BYTES, dim));
            scores[r] = dot_with_bytes(query, rows[r], dim);
        }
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
        .sweep = sweep,                                                                            \
        .read_sketches = read_sketches,                                                            \
        .interleave = interleave,                                                                  \
        .route = route,                                                                            \
        .rotate = rotate,                                                                          \
        .quantize = quantize,                                                                      \
        .sketch = sketch,                                                                          \
        .accumulate = accumulate,                                                                  \
        .recentre = recentre,                                                                      \
        .dot = dot,                                                                                \
        .dots = dots,                                                                              \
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
        .highest = highest,                                                                        \
        .most_counted = 14 * LANES,                                                                \
        .count_higher = count_higher,                                                              \
        .highest_below = highest_below,                                                            \
    }
