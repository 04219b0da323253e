/* One vpdpbusd advances 16 items by 4 dimensions. High nibbles are masked in place and summed
   apart, so that they are shifted once a block and not once a load. */
#if defined(__x86_64__)
#include "x86.h"

#define TARGET                                                                                     \
    __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,avx512vnni,fma,f16c,bmi,popcnt")))
#define LANES 16
#define TILE_BLOCKS 2
#define DOT_TILE 4
#define SCREEN_VECTORS 4
#include "lanes.h"

static bool supported(void) {
    return __builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") &&
           __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
           has_shared_features();
}

TARGET INLINE Floats larger(Floats a, Floats b) { return _mm512_max_ps(a, b); }
TARGET INLINE float largest_lane(Floats a) { return _mm512_reduce_max_ps(a); }
TARGET INLINE float lane_sum(Floats a) { return _mm512_reduce_add_ps(a); }
TARGET INLINE unsigned lanes_at_least(Floats a, Floats b) {
    return _mm512_cmp_ps_mask(a, b, _CMP_GE_OQ);
}
TARGET INLINE float widen(uint16_t half) { return _cvtsh_ss(half); }

TARGET INLINE Ints load_shorts(const void *at) {
    return (Ints)_mm512_cvtepu16_epi32(_mm256_loadu_si256(at));
}

TARGET INLINE Floats only_lanes(Floats a, unsigned bits) {
    return _mm512_mask_mov_ps(splat(-INFINITY), (__mmask16)bits, a);
}

TARGET INLINE Ints count_above(Ints counts, Floats a, Floats b) {
    return (Ints)_mm512_mask_add_epi32((__m512i)counts, _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ),
                                       (__m512i)counts, _mm512_set1_epi32(1));
}

TARGET INLINE size_t list_lanes(unsigned bits, uint32_t first, uint32_t *found) {
    _mm512_storeu_si512(found, _mm512_maskz_compress_epi32(
                                   (__mmask16)bits, (__m512i)(lane_numbers() + (int32_t)first)));
    return (size_t)__builtin_popcount(bits);
}

TARGET INLINE uint32_t equal_among_32(const uint16_t *values, uint16_t wanted) {
    return _mm512_cmpeq_epi16_mask(_mm512_loadu_si512(values), _mm512_set1_epi16((short)wanted));
}

/* GCC copies the accumulator of the intrinsic on every pass of a loop, which halves its speed. */
TARGET INLINE Ints add_dots(Ints sums, __m512i codes, __m512i levels) {
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(codes), "v"(levels));
    return sums;
}

TARGET INLINE void scan_tile(const uint8_t *const *blocks, const int count, size_t width,
                             const Levels *queries, const int query_count,
                             const uint8_t *const *ahead, TileSums out) {
    const __m512i low_nibbles = _mm512_set1_epi8(0x0f);
    Ints low[QUERY_TILE][TILE_BLOCKS] = {{{0}}}, high[QUERY_TILE][TILE_BLOCKS] = {{{0}}};
    for (size_t i = 0; i < width; i += 8) {
        __m512i lows[TILE_BLOCKS], highs[TILE_BLOCKS];
        UNROLL
        for (int b = 0; b < count; b++) {
            __builtin_prefetch(ahead[b] + i * 8);
            __m512i codes = _mm512_loadu_si512(blocks[b] + i * 8);
            lows[b] = _mm512_and_si512(low_nibbles, codes);
            highs[b] = _mm512_andnot_si512(low_nibbles, codes);
        }
        UNROLL
        for (int q = 0; q < query_count; q++) {
            __m512i for_low = _mm512_set1_epi32(load_int(queries[q].levels + i));
            __m512i for_high = _mm512_set1_epi32(load_int(queries[q].levels + i + 4));
            UNROLL
            for (int b = 0; b < count; b++) {
                low[q][b] = add_dots(low[q][b], lows[b], for_low);
                high[q][b] = add_dots(high[q][b], highs[b], for_high);
            }
        }
    }
    UNROLL
    for (int b = 0; b < count; b++) UNROLL
    for (int q = 0; q < query_count; q++) out[q][b][0] = low[q][b] + (high[q][b] >> 4);
}

/* A shuffle looks up 64 groups of four signs. Each 128-bit lane sums other dimensions of the same
   16 items, so a transposition puts an item's four bytes side by side for vpdpbusd to add up. */
TARGET INLINE Ints add_lanes(Ints sums, __m512i bytes) {
    const __m512i words = _mm512_set_epi32(15, 11, 7, 3, 14, 10, 6, 2, 13, 9, 5, 1, 12, 8, 4, 0);
    const __m512i within = _mm512_set4_epi32(0x0f0b0703, 0x0e0a0602, 0x0d090501, 0x0c080400);
    return add_dots(sums, _mm512_shuffle_epi8(_mm512_permutexvar_epi32(words, bytes), within),
                    _mm512_set1_epi8(1));
}

TARGET INLINE void outline_tile(const uint8_t *const *blocks, const int count, size_t width,
                                const Levels *queries, const int query_count,
                                const uint8_t *const *ahead, TileSums out) {
    const __m512i nibble = _mm512_set1_epi8(0x0f);
    const size_t codes = outline_code_bytes(width), high = table_bytes(width);
    Ints sums[QUERY_TILE][TILE_BLOCKS] = {{{0}}};
    for (size_t start = 0; start < codes; start += 4 * LINE) {
        __m512i narrow[QUERY_TILE][TILE_BLOCKS] = {{{0}}};
        _Pragma("GCC unroll 1") for (size_t i = start, end = least(start + 4 * LINE, codes);
                                     i < end; i += LINE) {
            __m512i lows[TILE_BLOCKS], highs[TILE_BLOCKS];
            UNROLL
            for (int b = 0; b < count; b++) {
                __builtin_prefetch(ahead[b] + i);
                __m512i signs = _mm512_loadu_si512(blocks[b] + i);
                lows[b] = signs & nibble, highs[b] = _mm512_srli_epi16(signs, 4) & nibble;
            }
            UNROLL
            for (int q = 0; q < query_count; q++) {
                __m512i for_low = _mm512_loadu_si512(queries[q].levels + i);
                __m512i for_high = _mm512_loadu_si512(queries[q].levels + high + i);
                UNROLL
                for (int b = 0; b < count; b++)
                    narrow[q][b] = _mm512_add_epi8(
                        narrow[q][b], _mm512_add_epi8(_mm512_shuffle_epi8(for_low, lows[b]),
                                                      _mm512_shuffle_epi8(for_high, highs[b])));
            }
        }
        UNROLL
        for (int q = 0; q < query_count; q++) UNROLL
        for (int b = 0; b < count; b++) sums[q][b] = add_lanes(sums[q][b], narrow[q][b]);
    }
    UNROLL
    for (int b = 0; b < count; b++) UNROLL
    for (int q = 0; q < query_count; q++) out[q][b][0] = sums[q][b];
}

TARGET INLINE int32_t read_sketch(const uint8_t *row, const int8_t *levels, size_t width) {
    const __m512i nibble = _mm512_set1_epi8(0x0f);
    Ints low = {0}, high = {0};
    for (size_t i = 0; i < width / 2; i += LINE) {
        __m512i codes = _mm512_loadu_si512(row + i);
        low = add_dots(low, codes & nibble, _mm512_loadu_si512(levels + i));
        high = add_dots(high, codes & ~nibble, _mm512_loadu_si512(levels + half_levels(width) + i));
    }
    return _mm512_reduce_add_epi32((__m512i)(low + (high >> 4)));
}

TARGET INLINE void transpose_words(const uint8_t *const *rows, size_t at, uint8_t *lines) {
    __m512i x[4];
    UNROLL
    for (int i = 0; i < 4; i++) {
        x[i] = _mm512_broadcast_i32x4(load_16_bytes(rows[i] + at));
        UNROLL
        for (int lane = 1; lane < 4; lane++)
            x[i] = _mm512_mask_broadcast_i32x4(x[i], (__mmask16)(15 << 4 * lane),
                                               load_16_bytes(rows[4 * lane + i] + at));
    }
    __m512i low[2] = {_mm512_unpacklo_epi32(x[0], x[1]), _mm512_unpacklo_epi32(x[2], x[3])};
    __m512i high[2] = {_mm512_unpackhi_epi32(x[0], x[1]), _mm512_unpackhi_epi32(x[2], x[3])};
    *(Ints *)lines = (Ints)_mm512_unpacklo_epi64(low[0], low[1]);
    *(Ints *)(lines + LINE) = (Ints)_mm512_unpackhi_epi64(low[0], low[1]);
    *(Ints *)(lines + 2 * LINE) = (Ints)_mm512_unpacklo_epi64(high[0], high[1]);
    *(Ints *)(lines + 3 * LINE) = (Ints)_mm512_unpackhi_epi64(high[0], high[1]);
}

TARGET INLINE void route_tile(const uint8_t *centroids, const float *scales, const float *biases,
                              size_t first, const int count, size_t width,
                              const RouteQuery *queries, const int query_count) {
    /* Two sums a block hide the instruction's latency when there is one query. */
    Ints sums[QUERY_TILE][TILE_BLOCKS][2] = {{{{0}}}};
    centroids += first * width * BLOCK;
    for (size_t i = 0; i < width; i += 8) UNROLL
    for (int h = 0; h < 2; h++) {
        __m512i loaded[TILE_BLOCKS];
        UNROLL
        for (int b = 0; b < count; b++)
            loaded[b] = _mm512_loadu_si512(centroids + (b * width + i + 4 * h) * BLOCK);
        UNROLL
        for (int q = 0; q < query_count; q++) {
            __m512i levels = _mm512_set1_epi32(load_int(queries[q].levels + i + 4 * h));
            UNROLL
            for (int b = 0; b < count; b++)
                sums[q][b][h] = add_dots(sums[q][b][h], loaded[b], levels);
        }
    }
    UNROLL
    for (int b = 0; b < count; b++) UNROLL
    for (int q = 0; q < query_count; q++)
        finish_route(sums[q][b][0] + sums[q][b][1], scales, biases, queries + q,
                     (first + b) * BLOCK);
}

TARGET INLINE __m512d load_doubles(const void *row, bool half, size_t at, __mmask8 lanes) {
    return _mm512_cvtps_pd(
        half ? _mm256_cvtph_ps(_mm_maskz_loadu_epi16(lanes, (const uint16_t *)row + at))
             : _mm256_maskz_loadu_ps(lanes, (const float *)row + at));
}

TARGET INLINE void add_products(__m512d *sums, const float *query, const uint8_t *const *rows,
                                const int count, bool half, size_t at, __mmask8 lanes) {
    __m512d wide = load_doubles(query, false, at, lanes);
    UNROLL
    for (int r = 0; r < count; r++)
        sums[r] = _mm512_fmadd_pd(wide, load_doubles(rows[r], half, at, lanes), sums[r]);
}

TARGET INLINE void dot_tile(const float *query, const uint8_t *const *rows, const int count,
                            const bool half, size_t dim, const uint8_t *const *ahead, double *out) {
    __m512d even[DOT_TILE] = {{0}}, odd[DOT_TILE] = {{0}};
    size_t i = 0;
    for (; i + 16 <= dim; i += 16) {
        fetch_part(ahead, count, half, i);
        add_products(even, query, rows, count, half, i, 0xff);
        add_products(odd, query, rows, count, half, i + 8, 0xff);
    }
    for (; i < dim; i += 8)
        add_products(even, query, rows, count, half, i, (__mmask8)((1u << (dim - i)) - 1));
    UNROLL
    for (int r = 0; r < count; r++) out[r] = _mm512_reduce_add_pd(even[r] + odd[r]);
}

#include "loops.h"

const Kernel avx512_kernel = KERNEL_NAMED("avx512");
#endif
