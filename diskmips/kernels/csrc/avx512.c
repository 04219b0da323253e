/* One vpdpbusd advances 16 items by 4 dimensions. High nibbles are masked in place and summed
   apart, so that they are shifted once a block and not once a load. */
#if defined(__x86_64__)
#include "x86.h"

#define TARGET                                                                                     \
    __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,avx512vnni,fma,f16c,bmi,popcnt")))
#define LANES 16
#define TILE_BLOCKS 2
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

TARGET INLINE uint32_t equal_among_32(const uint16_t *values, uint16_t wanted) {
    return _mm512_cmpeq_epi16_mask(_mm512_loadu_si512(values), _mm512_set1_epi16((short)wanted));
}

/* GCC copies the accumulator of the intrinsic on every pass of a loop, which halves its speed. */
TARGET INLINE Ints add_dots(Ints sums, __m512i codes, __m512i levels) {
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(codes), "v"(levels));
    return sums;
}

TARGET INLINE void scan_tile(const uint8_t *blocks, size_t first, const int count, size_t width,
                             ScanQuery *queries, const int query_count,
                             const uint8_t *const *ahead) {
    const __m512i low_nibbles = _mm512_set1_epi8(0x0f);
    const size_t bytes = block_bytes(width);
    Ints low[QUERY_TILE][TILE_BLOCKS] = {{{0}}}, high[QUERY_TILE][TILE_BLOCKS] = {{{0}}};
    for (size_t i = 0; i < width; i += 8) {
        __m512i lows[TILE_BLOCKS], highs[TILE_BLOCKS];
        UNROLL
        for (int b = 0; b < count; b++) {
            __builtin_prefetch(ahead[b] + i * 8, 0, 2);
            __m512i codes = _mm512_loadu_si512(blocks + b * bytes + i * 8);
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
    for (int b = 0; b < count; b++) {
        __builtin_prefetch(ahead[b] + code_bytes(width), 0, 2);
        UNROLL
        for (int q = 0; q < query_count; q++)
            finish_scan(low[q][b] + (high[q][b] >> 4), blocks + b * bytes + code_bytes(width),
                        queries + q, (first + b) * BLOCK);
    }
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

TARGET INLINE __m512d add_products(__m512d sums, const float *query, const void *row, bool half,
                                   size_t at, __mmask8 lanes) {
    __m256 x = half ? _mm256_cvtph_ps(_mm_maskz_loadu_epi16(lanes, (const uint16_t *)row + at))
                    : _mm256_maskz_loadu_ps(lanes, (const float *)row + at);
    return _mm512_fmadd_pd(_mm512_cvtps_pd(_mm256_maskz_loadu_ps(lanes, query + at)),
                           _mm512_cvtps_pd(x), sums);
}

TARGET INLINE double dot_of(const float *query, const void *row, const bool half, size_t dim) {
    __m512d even = {0}, odd = {0};
    size_t i = 0;
    for (; i + 16 <= dim; i += 16) {
        even = add_products(even, query, row, half, i, 0xff);
        odd = add_products(odd, query, row, half, i + 8, 0xff);
    }
    for (; i < dim; i += 8)
        even = add_products(even, query, row, half, i, (__mmask8)((1u << (dim - i)) - 1));
    return _mm512_reduce_add_pd(even + odd);
}

#include "loops.h"

const Kernel avx512_kernel = KERNEL_NAMED("avx512");
#endif
