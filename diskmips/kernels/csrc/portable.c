/* Plain C for any processor. Sums are kept by byte position, as 16-bit products that a compiler
   can vectorize, and an item's four positions are added up at the end. */
#define TARGET
#define LANES 4
#define TILE_BLOCKS 1
#define DOT_TILE 1
#define SCREEN_VECTORS 2
#include "lanes.h"

static bool supported(void) { return true; }

INLINE Floats larger(Floats a, Floats b) { return pick(a > b, a, b); }
INLINE float lane_sum(Floats a) { return (a[0] + a[2]) + (a[1] + a[3]); }

INLINE float largest_lane(Floats a) {
    a = larger(a, (Floats){a[2], a[3], a[0], a[1]});
    return a[0] > a[1] ? a[0] : a[1];
}

INLINE unsigned lanes_at_least(Floats a, Floats b) {
    Ints bits = (a >= b) & (Ints){1, 2, 4, 8};
    return (unsigned)(bits[0] | bits[1] | bits[2] | bits[3]);
}

INLINE uint32_t equal_among_32(const uint16_t *values, uint16_t wanted) {
    uint32_t bits = 0;
    for (int i = 0; i < 32; i++) bits |= (uint32_t)(values[i] == wanted) << i;
    return bits;
}

/* Stored halves are finite, so moving the bits and scaling covers subnormals too. */
INLINE float widen(uint16_t half) {
    uint32_t bits = (uint32_t)(half & 0x8000) << 16 | (uint32_t)(half & 0x7fff) << 13;
    return load_float(&bits) * 0x1p112f;
}

INLINE Ints load_shorts(const void *at) {
    uint16_t shorts[4];
    memcpy(shorts, at, sizeof shorts);
    return (Ints){shorts[0], shorts[1], shorts[2], shorts[3]};
}

enum { POSITIONS = 4 * BLOCK };

INLINE void repeat_levels(const int8_t *levels, int8_t *repeated) {
    for (int item = 0; item < BLOCK; item++) memcpy(repeated + 4 * item, levels, 4);
}

INLINE Ints four_items(const int32_t *sums) {
    Ints totals = {0};
    for (int j = 0; j < 16; j++) totals[j / 4] += sums[j];
    return totals;
}

INLINE void scan_tile(const uint8_t *const *blocks, const int count, size_t width,
                      const Levels *queries, const int query_count, const uint8_t *const *ahead,
                      TileSums out) {
    const uint8_t *block = blocks[0];
    (void)count;
    for (int q = 0; q < query_count; q++) {
        int32_t sums[POSITIONS] = {0};
        for (size_t i = 0; i < width; i += 8) {
            const uint8_t *codes = block + i * 8;
            int8_t low[POSITIONS], high[POSITIONS];
            __builtin_prefetch(ahead[0] + i * 8);
            repeat_levels(queries[q].levels + i, low);
            repeat_levels(queries[q].levels + i + 4, high);
            for (int j = 0; j < POSITIONS; j++)
                sums[j] += (int16_t)((codes[j] & 15) * low[j] + (codes[j] >> 4) * high[j]);
        }
        for (int item = 0; item < BLOCK; item += 4)
            out[q][0][item / 4] = four_items(sums + 4 * item);
    }
}

INLINE void outline_tile(const uint8_t *const *blocks, const int count, size_t width,
                         const Levels *queries, const int query_count, const uint8_t *const *ahead,
                         TileSums out) {
    const uint8_t *block = blocks[0];
    const size_t codes = outline_code_bytes(width);
    (void)count;
    for (size_t i = 0; i < codes; i += LINE) __builtin_prefetch(ahead[0] + i);
    for (int q = 0; q < query_count; q++) {
        const int8_t *low = queries[q].levels, *high = low + table_bytes(width);
        for (size_t item = 0; item < BLOCK; item += 4) {
            int32_t sums[4] = {0};
            for (size_t i = 0; i < codes; i += BLOCK) UNROLL
            for (size_t j = 0; j < 4; j++)
                sums[j] +=
                    low[i + (block[i + item + j] & 15)] + high[i + (block[i + item + j] >> 4)];
            out[q][0][item / 4] = (Ints){sums[0], sums[1], sums[2], sums[3]};
        }
    }
}

INLINE int32_t read_sketch(const uint8_t *row, const int8_t *levels, size_t width) {
    const int8_t *high = levels + half_levels(width);
    int32_t sum = 0;
    for (size_t i = 0; i < width / 2; i++)
        sum += (int16_t)((row[i] & 15) * levels[i] + (row[i] >> 4) * high[i]);
    return sum;
}

INLINE void transpose_words(const uint8_t *const *rows, size_t at, uint8_t *lines) {
    for (size_t word = 0; word < 4; word++)
        for (size_t i = 0; i < 4; i++)
            memcpy(lines + word * LINE + 4 * i, rows[i] + at + 4 * word, 4);
}

INLINE void route_tile(const uint8_t *centroids, const float *scales, const float *biases,
                       size_t first, const int count, size_t width, const RouteQuery *queries,
                       const int query_count) {
    (void)count;
    centroids += first * width * BLOCK;
    for (int q = 0; q < query_count; q++) {
        int32_t sums[POSITIONS] = {0};
        for (size_t i = 0; i < width; i += 4) {
            int8_t levels[POSITIONS];
            repeat_levels(queries[q].levels + i, levels);
            for (int j = 0; j < POSITIONS; j++)
                sums[j] += (int16_t)(centroids[i * BLOCK + j] * levels[j]);
        }
        for (int item = 0; item < BLOCK; item += 4)
            finish_route(four_items(sums + 4 * item), scales, biases, queries + q,
                         first * BLOCK + item);
    }
}

#include "plain_dot.h"
#include "plain_lanes.h"
#include "loops.h"

const Kernel portable_kernel = KERNEL_NAMED("portable");
