/* NEON, around the including file's add_dots, which advances 4 items by 4 dimensions. Nibbles
   and 7-bit centroids both fit a signed byte, so the signed forms of the instructions serve. */
#define LANES 4
#define TILE_BLOCKS 1
#define DOT_TILE 1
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

TARGET INLINE Ints load_shorts(const void *at) {
    return (Ints)vmovl_u16(vreinterpret_u16_u8(vld1_u8(at)));
}

TARGET INLINE int8x16_t four_levels(const int8_t *at) {
    return vreinterpretq_s8_s32(vdupq_n_s32(load_int(at)));
}

TARGET INLINE void scan_tile(const uint8_t *const *blocks, const int count, size_t width,
                             const Levels *queries, const int query_count,
                             const uint8_t *const *ahead, TileSums out) {
    const uint8_t *block = blocks[0];
    int32x4_t sums[QUERY_TILE][4] = {{{0}}};
    (void)count;
    for (size_t i = 0; i < width; i += 8) {
        __builtin_prefetch(ahead[0] + i * 8);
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
    for (int part = 0; part < 4; part++) out[q][0][part] = (Ints)sums[q][part];
}

/* One tbl looks up a group of four signs for each of 16 items. */
TARGET INLINE void outline_tile(const uint8_t *const *blocks, const int count, size_t width,
                                const Levels *queries, const int query_count,
                                const uint8_t *const *ahead, TileSums out) {
    const uint8_t *block = blocks[0];
    const size_t codes = outline_code_bytes(width), high = table_bytes(width);
    uint16x8_t sums[QUERY_TILE][2] = {{{0}}};
    (void)count;
    for (size_t start = 0; start < codes; start += LINE) {
        uint8x16_t narrow[QUERY_TILE] = {{0}};
        __builtin_prefetch(ahead[0] + start);
        UNROLL
        for (size_t part = 0; part < LINE; part += 16) {
            uint8x16_t signs = vld1q_u8(block + start + part), lows = signs & 15,
                       highs = signs >> 4;
            UNROLL
            for (int q = 0; q < query_count; q++) {
                const uint8_t *tables = (const uint8_t *)queries[q].levels + start + part;
                narrow[q] +=
                    vqtbl1q_u8(vld1q_u8(tables), lows) + vqtbl1q_u8(vld1q_u8(tables + high), highs);
            }
        }
        UNROLL
        for (int q = 0; q < query_count; q++) {
            sums[q][0] = vaddw_u8(sums[q][0], vget_low_u8(narrow[q]));
            sums[q][1] = vaddw_high_u8(sums[q][1], narrow[q]);
        }
    }
    UNROLL
    for (int q = 0; q < query_count; q++) UNROLL
    for (int h = 0; h < 2; h++) {
        out[q][0][2 * h] = (Ints)vmovl_u16(vget_low_u16(sums[q][h]));
        out[q][0][2 * h + 1] = (Ints)vmovl_high_u16(sums[q][h]);
    }
}

TARGET INLINE int32_t read_sketch(const uint8_t *row, const int8_t *levels, size_t width) {
    int32x4_t low = {0}, high = {0};
    for (size_t i = 0; i < width / 2; i += 16) {
        uint8x16_t codes = vld1q_u8(row + i);
        low = add_dots(low, vreinterpretq_s8_u8(codes & 15), vld1q_s8(levels + i));
        high = add_dots(high, vreinterpretq_s8_u8(codes >> 4),
                        vld1q_s8(levels + half_levels(width) + i));
    }
    return vaddvq_s32(low + high);
}

TARGET INLINE void transpose_words(const uint8_t *const *rows, size_t at, uint8_t *lines) {
    int32x4_t x[4];
    UNROLL
    for (int i = 0; i < 4; i++) x[i] = vreinterpretq_s32_u8(vld1q_u8(rows[i] + at));
    int32x4x2_t even = vzipq_s32(x[0], x[2]), odd = vzipq_s32(x[1], x[3]);
    UNROLL
    for (int h = 0; h < 2; h++) {
        *(Ints *)(lines + 2 * h * LINE) = (Ints)vzip1q_s32(even.val[h], odd.val[h]);
        *(Ints *)(lines + (2 * h + 1) * LINE) = (Ints)vzip2q_s32(even.val[h], odd.val[h]);
    }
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
#include "plain_lanes.h"
#include "loops.h"
