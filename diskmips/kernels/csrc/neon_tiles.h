/* NEON, around the including file's add_dots, which advances 4 items by 4 dimensions. Nibbles
   and 7-bit centroids both fit a signed byte, so the signed forms of the instructions serve. */
#define LANES 4
#define TILE_BLOCKS 1
#define SCREEN_VECTORS 4
#include "lanes.h"

TARGET INLINE Floats larger(Floats a, Floats b) { return vmaxnmq_f32(a, b); }
TARGET INLINE float largest_lane(Floats a) { return vmaxnmvq_f32(a); }
TARGET INLINE float lane_sum(Floats a) { return vaddvq_f32(a); }

TARGET INLINE unsigned lanes_at_least(Floats a, Floats b) {
    return vaddvq_u32(vcgeq_f32(a, b) & (uint32x4_t){1, 2, 4, 8});
}

TARGET INLINE uint32_t equal_among_32(const uint16_t *values, uint16_t wanted) {
    const uint16x8_t weights = {1, 2, 4, 8, 16, 32, 64, 128};
    uint32_t bits = 0;
    UNROLL
    for (int i = 0; i < 32; i += 8)
        bits |=
            (uint32_t)vaddvq_u16(vceqq_u16(vld1q_u16(values + i), vdupq_n_u16(wanted)) & weights)
            << i;
    return bits;
}

TARGET INLINE float widen(uint16_t half) {
    __fp16 x;
    memcpy(&x, &half, sizeof x);
    return x;
}

TARGET INLINE int8x16_t four_levels(const int8_t *at) {
    return vreinterpretq_s8_s32(vdupq_n_s32(load_int(at)));
}

TARGET INLINE void scan_tile(const uint8_t *block, size_t first, const int count, size_t width,
                             ScanQuery *queries, const int query_count,
                             const uint8_t *const *ahead) {
    int32x4_t sums[QUERY_TILE][4] = {{{0}}};
    (void)count;
    for (size_t i = 0; i < width; i += 8) {
        __builtin_prefetch(ahead[0] + i * 8, 0, 2);
        UNROLL
        for (int part = 0; part < 4; part++) {
            uint8x16_t codes = vld1q_u8(block + i * 8 + 16 * part);
            int8x16_t low = vreinterpretq_s8_u8(codes & 15), high = vreinterpretq_s8_u8(codes >> 4);
            UNROLL
            for (int q = 0; q < query_count; q++) {
                sums[q][part] = add_dots(sums[q][part], low, four_levels(queries[q].levels + i));
                sums[q][part] =
                    add_dots(sums[q][part], high, four_levels(queries[q].levels + i + 4));
            }
        }
    }
    UNROLL
    for (int q = 0; q < query_count; q++) UNROLL
    for (int part = 0; part < 4; part++)
        finish_scan((Ints)sums[q][part], block + code_bytes(width) + 16 * part, queries + q,
                    first * BLOCK + 4 * part);
}

TARGET INLINE void route_tile(const uint8_t *centroids, const float *scales, const float *biases,
                              size_t first, const int count, size_t width,
                              const RouteQuery *queries, const int query_count) {
    int32x4_t sums[QUERY_TILE][4] = {{{0}}};
    (void)count;
    centroids += first * width * BLOCK;
    for (size_t i = 0; i < width; i += 4) UNROLL
    for (int part = 0; part < 4; part++) {
        int8x16_t loaded = vreinterpretq_s8_u8(vld1q_u8(centroids + i * BLOCK + 16 * part));
        UNROLL
        for (int q = 0; q < query_count; q++)
            sums[q][part] = add_dots(sums[q][part], loaded, four_levels(queries[q].levels + i));
    }
    UNROLL
    for (int q = 0; q < query_count; q++) UNROLL
    for (int part = 0; part < 4; part++)
        finish_route((Ints)sums[q][part], scales, biases, queries + q, first * BLOCK + 4 * part);
}

#include "plain_dot.h"
#include "loops.h"
