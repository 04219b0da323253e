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

TARGET INLINE Ints lane_numbers(void) {
    Ints numbers;
    UNROLL
    for (int lane = 0; lane < LANES; lane++) numbers[lane] = lane;
    return numbers;
}

/* Each instruction set defines these. */
TARGET INLINE Floats larger(Floats a, Floats b);
TARGET INLINE float largest_lane(Floats a);
TARGET INLINE float lane_sum(Floats a);
TARGET INLINE unsigned lanes_at_least(Floats a, Floats b);
/* The lanes whose bits are clear become minus infinity. */
TARGET INLINE Floats only_lanes(Floats a, unsigned bits);
/* Lists `first` plus the place of each set bit, and returns how many. It may write LANES places. */
TARGET INLINE size_t list_lanes(unsigned bits, uint32_t first, uint32_t *found);
/* One more in each lane where a > b. */
TARGET INLINE Ints count_above(Ints counts, Floats a, Floats b);
TARGET INLINE Ints load_shorts(const void *at);
TARGET INLINE uint32_t equal_among_32(const uint16_t *values, uint16_t wanted);
TARGET INLINE float widen(uint16_t half);
/* Four words from each of LANES rows go to four lines, one word of every row to a line. */
TARGET INLINE void transpose_words(const uint8_t *const *rows, size_t at, uint8_t *lines);

/* What a tile of a scan gives: each query's integer sums for the items of each block. */
typedef Ints TileSums[QUERY_TILE][TILE_BLOCKS][BLOCK / LANES];

TARGET INLINE float element_of(const void *row, bool half, size_t at) {
    return half ? widen(((const uint16_t *)row)[at]) : ((const float *)row)[at];
}

/* Prefetches that element of the rows that are to be scored later, if there are any. */
TARGET INLINE void fetch_part(const uint8_t *const *ahead, const int count, bool half, size_t at) {
    if (!ahead) return;
    UNROLL
    for (int r = 0; r < count; r++) __builtin_prefetch(ahead[r] + at * (half ? 2 : 4));
}

TARGET INLINE void finish_route(Ints sums, const float *scales, const float *biases,
                                const RouteQuery *query, size_t item) {
    Floats dots = CONVERT(sums - CENTROID_ZERO * query->sum, Floats);
    FLOATS(query->out + item) =
        dots * query->step * FLOATS(scales + item) + (FLOATS(biases + item) + query->offset);
}
