/* Vector types of LANES elements, for loops that are written once for every instruction set. */
#include <float.h>
#include <math.h>

#include "kernel.h"

typedef float Floats __attribute__((vector_size(4 * LANES), aligned(1), may_alias));
typedef int32_t Ints __attribute__((vector_size(4 * LANES), aligned(1), may_alias));

#define FLOATS(at) (*(Floats *)(at))
#define UNROLL _Pragma("GCC unroll 16")

TARGET INLINE Floats splat(float x) { return x - (Floats){0}; }

TARGET INLINE Floats pick(Ints condition, Floats yes, Floats no) {
    return (Floats)((condition & (Ints)yes) | (~condition & (Ints)no));
}

/* Each instruction set defines these. */
TARGET INLINE Floats larger(Floats a, Floats b);
TARGET INLINE float largest_lane(Floats a);
TARGET INLINE float lane_sum(Floats a);
TARGET INLINE unsigned lanes_at_least(Floats a, Floats b);
TARGET INLINE uint32_t equal_among_32(const uint16_t *values, uint16_t wanted);
TARGET INLINE float widen(uint16_t half);
/* Four words from each of LANES rows go to four lines, one word of every row to a line. */
TARGET INLINE void transpose_words(const uint8_t *const *rows, size_t at, uint8_t *lines);
TARGET INLINE double dot_of(const float *query, const void *row, const bool half, size_t dim);

/* The ends of a tile: LANES integer sums, starting at `item`, become results. */
TARGET INLINE void finish_scan(Ints sums, const uint8_t *factors, ScanQuery *query, size_t item) {
    FLOATS(query->values + item) = FLOATS(factors) * (CONVERT(sums, Floats) + query->shift);
}

/* `factors` are bfloat16, widened to integers. */
TARGET INLINE void finish_outlines(Ints sums, Ints factors, ScanQuery *query, size_t item) {
    FLOATS(query->values + item) = (Floats)(factors << 16) * (CONVERT(sums, Floats) + query->shift);
}

TARGET INLINE void finish_route(Ints sums, const float *scales, const float *biases,
                                const RouteQuery *query, size_t item) {
    Floats dots = CONVERT(sums - CENTROID_ZERO * query->sum, Floats);
    FLOATS(query->out + item) =
        dots * query->step * FLOATS(scales + item) + (FLOATS(biases + item) + query->offset);
}
