/* vpmaddubsw gives 16-bit sums, which add up for as long as a query's levels rule out an overflow
   before they are widened. Centroids have 7 bits so that a pair of them fits too. */
#if defined(__x86_64__)
#include "x86.h"

#define TARGET __attribute__((target("avx2,fma,f16c,bmi,popcnt")))
#define LANES 8
#define TILE_BLOCKS 1
#define DOT_TILE 2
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

TARGET INLINE Ints load_shorts(const void *at) {
    return (Ints)_mm256_cvtepu16_epi32(load_16_bytes(at));
}

TARGET INLINE uint32_t equal_among_32(const uint16_t *values, uint16_t wanted) {
    __m256i x = _mm256_set1_epi16((short)wanted);
    __m256i packed = _mm256_packs_epi16(_mm256_cmpeq_epi16(load_32_bytes(values), x),
                                        _mm256_cmpeq_epi16(load_32_bytes(values + 16), x));
    return (uint32_t)_mm256_movemask_epi8(_mm256_permute4x64_epi64(packed, 0xd8));
}

TARGET INLINE void scan_tile(const uint8_t *const *blocks, const int count, size_t width,
                             const Levels *queries, const int query_count,
                             const uint8_t *const *ahead, TileSums out) {
    const uint8_t *block = blocks[0];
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
            __builtin_prefetch(later + i * 8);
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
    UNROLL
    for (int q = 0; q < query_count; q++) UNROLL
    for (int h = 0; h < 2; h++) out[q][0][h] = sums[q][h];
}

TARGET INLINE Ints add_halves(__m256i x) {
    return (Ints)_mm256_cvtepu16_epi32(
        _mm_add_epi16(_mm256_castsi256_si128(x), _mm256_extracti128_si256(x, 1)));
}

/* A shuffle looks up 32 groups of four signs. Both 128-bit lanes hold the same 16 items. */
TARGET INLINE void outline_tile(const uint8_t *const *blocks, const int count, size_t width,
                                const Levels *queries, const int query_count,
                                const uint8_t *const *ahead, TileSums out) {
    const uint8_t *block = blocks[0];
    const __m256i nibble = _mm256_set1_epi8(0x0f), zero = {0};
    const size_t codes = outline_code_bytes(width), high = table_bytes(width);
    __m256i sums[QUERY_TILE][2] = {{{0}}};
    (void)count;
    for (size_t start = 0; start < codes; start += 2 * LINE) {
        __m256i narrow[QUERY_TILE] = {{0}};
        __builtin_prefetch(ahead[0] + start);
        __builtin_prefetch(ahead[0] + start + LINE);
        for (size_t i = start, end = least(start + 2 * LINE, codes); i < end; i += 32) {
            __m256i signs = load_32_bytes(block + i);
            __m256i lows = signs & nibble, highs = _mm256_srli_epi16(signs, 4) & nibble;
            UNROLL
            for (int q = 0; q < query_count; q++)
                narrow[q] = _mm256_add_epi8(
                    narrow[q],
                    _mm256_add_epi8(
                        _mm256_shuffle_epi8(load_32_bytes(queries[q].levels + i), lows),
                        _mm256_shuffle_epi8(load_32_bytes(queries[q].levels + high + i), highs)));
        }
        UNROLL
        for (int q = 0; q < query_count; q++) {
            sums[q][0] = _mm256_add_epi16(sums[q][0], _mm256_unpacklo_epi8(narrow[q], zero));
            sums[q][1] = _mm256_add_epi16(sums[q][1], _mm256_unpackhi_epi8(narrow[q], zero));
        }
    }
    UNROLL
    for (int q = 0; q < query_count; q++) UNROLL
    for (int h = 0; h < 2; h++) out[q][0][h] = add_halves(sums[q][h]);
}

TARGET INLINE int32_t read_sketch(const uint8_t *row, const int8_t *levels, size_t width) {
    const __m256i nibble = _mm256_set1_epi8(0x0f);
    Ints sums = {0};
    for (size_t i = 0; i < width / 2; i += 32) {
        __m256i codes = load_32_bytes(row + i);
        __m256i low = _mm256_maddubs_epi16(codes & nibble, load_32_bytes(levels + i));
        __m256i high = _mm256_maddubs_epi16(_mm256_srli_epi16(codes, 4) & nibble,
                                            load_32_bytes(levels + half_levels(width) + i));
        sums += widen_pairs(_mm256_add_epi16(low, high));
    }
    __m128i x = _mm_add_epi32(_mm256_castsi256_si128((__m256i)sums),
                              _mm256_extracti128_si256((__m256i)sums, 1));
    x = _mm_add_epi32(x, _mm_unpackhi_epi64(x, x));
    return _mm_cvtsi128_si32(x) + _mm_extract_epi32(x, 1);
}

TARGET INLINE void transpose_words(const uint8_t *const *rows, size_t at, uint8_t *lines) {
    __m256i x[4];
    UNROLL
    for (int i = 0; i < 4; i++)
        x[i] = _mm256_inserti128_si256(_mm256_castsi128_si256(load_16_bytes(rows[i] + at)),
                                       load_16_bytes(rows[4 + i] + at), 1);
    __m256i low[2] = {_mm256_unpacklo_epi32(x[0], x[1]), _mm256_unpacklo_epi32(x[2], x[3])};
    __m256i high[2] = {_mm256_unpackhi_epi32(x[0], x[1]), _mm256_unpackhi_epi32(x[2], x[3])};
    *(Ints *)lines = (Ints)_mm256_unpacklo_epi64(low[0], low[1]);
    *(Ints *)(lines + LINE) = (Ints)_mm256_unpackhi_epi64(low[0], low[1]);
    *(Ints *)(lines + 2 * LINE) = (Ints)_mm256_unpacklo_epi64(high[0], high[1]);
    *(Ints *)(lines + 3 * LINE) = (Ints)_mm256_unpackhi_epi64(high[0], high[1]);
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

TARGET INLINE __m256d load_doubles(const void *row, bool half, size_t at) {
    return _mm256_cvtps_pd(
        half ? _mm_cvtph_ps(_mm_loadl_epi64((const __m128i *)((const uint16_t *)row + at)))
             : _mm_loadu_ps((const float *)row + at));
}

TARGET INLINE void dot_tile(const float *query, const uint8_t *const *rows, const int count,
                            const bool half, size_t dim, const uint8_t *const *ahead, double *out) {
    __m256d sums[DOT_TILE][4] = {{{0}}};
    size_t whole = dim / 16 * 16;
    for (size_t i = 0; i < whole; i += 16) {
        fetch_part(ahead, count, half, i);
        UNROLL
        for (int j = 0; j < 4; j++) {
            __m256d wide = load_doubles(query, false, i + 4 * j);
            UNROLL
            for (int r = 0; r < count; r++)
                sums[r][j] += wide * load_doubles(rows[r], half, i + 4 * j);
        }
    }
    UNROLL
    for (int r = 0; r < count; r++) {
        __m256d all = (sums[r][0] + sums[r][1]) + (sums[r][2] + sums[r][3]);
        double total = (all[0] + all[2]) + (all[1] + all[3]);
        for (size_t i = whole; i < dim; i++)
            total += (double)query[i] * element_of(rows[r], half, i);
        out[r] = total;
    }
}

#include "plain_lanes.h"
#include "loops.h"

const Kernel avx2_kernel = KERNEL_NAMED("avx2");
#endif
