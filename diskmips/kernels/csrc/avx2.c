/* vpmaddubsw gives 16-bit sums, which add up for as long as a query's levels rule out an overflow
   before they are widened. Centroids have 7 bits so that a pair of them fits too. */
#if defined(__x86_64__)
#include "x86.h"

#define TARGET __attribute__((target("avx2,fma,f16c,bmi,popcnt")))
#define LANES 8
#define TILE_BLOCKS 1
#define SCREEN_VECTORS 2
#include "lanes.h"

static bool supported(void) { return __builtin_cpu_supports("avx2") && has_shared_features(); }

TARGET INLINE Floats larger(Floats a, Floats b) { return _mm256_max_ps(a, b); }
TARGET INLINE float widen(uint16_t half) { return _cvtsh_ss(half); }

TARGET INLINE float largest_lane(Floats a) {
    __m128 x = _mm_max_ps(_mm256_castps256_ps128(a), _mm256_extractf128_ps(a, 1));
    x = _mm_max_ps(x, _mm_movehl_ps(x, x));
    return _mm_max_ss(x, _mm_movehdup_ps(x))[0];
}

TARGET INLINE float lane_sum(Floats a) {
    __m128 x = _mm256_castps256_ps128(a) + _mm256_extractf128_ps(a, 1);
    return (x[0] + x[2]) + (x[1] + x[3]);
}

TARGET INLINE unsigned lanes_at_least(Floats a, Floats b) {
    return (unsigned)_mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_GE_OQ));
}

TARGET INLINE __m256i load_32_bytes(const void *at) {
    return _mm256_loadu_si256((const __m256i *)at);
}
TARGET INLINE Ints widen_pairs(__m256i x) {
    return (Ints)_mm256_madd_epi16(x, _mm256_set1_epi16(1));
}

TARGET INLINE uint32_t equal_among_32(const uint16_t *values, uint16_t wanted) {
    __m256i x = _mm256_set1_epi16((short)wanted);
    __m256i packed = _mm256_packs_epi16(_mm256_cmpeq_epi16(load_32_bytes(values), x),
                                        _mm256_cmpeq_epi16(load_32_bytes(values + 16), x));
    return (uint32_t)_mm256_movemask_epi8(_mm256_permute4x64_epi64(packed, 0xd8));
}

TARGET INLINE void scan_tile(const uint8_t *block, size_t first, const int count, size_t width,
                             ScanQuery *queries, const int query_count,
                             const uint8_t *const *ahead) {
    const __m256i nibble = _mm256_set1_epi8(0x0f);
    Ints sums[QUERY_TILE][2] = {{{0}}};
    const uint8_t *later = ahead[0];
    (void)count;
    size_t span = queries[0].span;
    UNROLL
    for (int q = 1; q < query_count; q++) span = least(span, queries[q].span);
    for (size_t start = 0; start < width; start += span) {
        __m256i narrow[QUERY_TILE][2] = {{{0}}};
        for (size_t i = start, end = least(start + span, width); i < end; i += 8) {
            __builtin_prefetch(later + i * 8, 0, 2);
            __m256i codes[2] = {load_32_bytes(block + i * 8), load_32_bytes(block + i * 8 + 32)};
            UNROLL
            for (int part = 0; part < 2; part++) {
                __m256i nibbles[2];
                UNROLL
                for (int h = 0; h < 2; h++)
                    nibbles[h] = nibble & (part ? _mm256_srli_epi16(codes[h], 4) : codes[h]);
                UNROLL
                for (int q = 0; q < query_count; q++) {
                    __m256i levels = _mm256_set1_epi32(load_int(queries[q].levels + i + 4 * part));
                    UNROLL
                    for (int h = 0; h < 2; h++) {
                        narrow[q][h] = _mm256_add_epi16(narrow[q][h],
                                                        _mm256_maddubs_epi16(nibbles[h], levels));
                        /* Keeps the compiler from regrouping the sums, which spills them. */
                        __asm__("" : "+x"(narrow[q][h]));
                    }
                }
            }
        }
        UNROLL
        for (int q = 0; q < query_count; q++) UNROLL
        for (int h = 0; h < 2; h++) sums[q][h] += widen_pairs(narrow[q][h]);
    }
    const uint8_t *factors = block + code_bytes(width);
    __builtin_prefetch(later + code_bytes(width), 0, 2);
    UNROLL
    for (int q = 0; q < query_count; q++) UNROLL
    for (int h = 0; h < 2; h++)
        finish_scan(sums[q][h], factors + 32 * h, queries + q, first * BLOCK + 8 * h);
}

TARGET INLINE void route_tile(const uint8_t *centroids, const float *scales, const float *biases,
                              size_t first, const int count, size_t width,
                              const RouteQuery *queries, const int query_count) {
    Ints sums[QUERY_TILE][2] = {{{0}}};
    (void)count;
    centroids += first * width * BLOCK;
    for (size_t i = 0; i < width; i += 4) {
        __m256i loaded[2] = {load_32_bytes(centroids + i * BLOCK),
                             load_32_bytes(centroids + i * BLOCK + 32)};
        UNROLL
        for (int q = 0; q < query_count; q++) {
            __m256i levels = _mm256_set1_epi32(load_int(queries[q].levels + i));
            UNROLL
            for (int h = 0; h < 2; h++)
                sums[q][h] += widen_pairs(_mm256_maddubs_epi16(loaded[h], levels));
        }
    }
    UNROLL
    for (int q = 0; q < query_count; q++) UNROLL
    for (int h = 0; h < 2; h++)
        finish_route(sums[q][h], scales, biases, queries + q, first * BLOCK + 8 * h);
}

TARGET INLINE double dot_of(const float *query, const void *row, const bool half, size_t dim) {
    const uint16_t *halves = row;
    const float *floats = row;
    __m256d sums[4] = {{0}};
    size_t i = 0;
    for (; i + 16 <= dim; i += 16) UNROLL
    for (int j = 0; j < 4; j++) {
        size_t at = i + 4 * j;
        __m128 x = half ? _mm_cvtph_ps(_mm_loadl_epi64((const __m128i *)(halves + at)))
                        : _mm_loadu_ps(floats + at);
        sums[j] += _mm256_cvtps_pd(_mm_loadu_ps(query + at)) * _mm256_cvtps_pd(x);
    }
    __m256d all = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    double total = (all[0] + all[2]) + (all[1] + all[3]);
    for (; i < dim; i++) total += (double)query[i] * (half ? widen(halves[i]) : floats[i]);
    return total;
}

#include "loops.h"

const Kernel avx2_kernel = KERNEL_NAMED("avx2");
#endif
