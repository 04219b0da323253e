/* Turns an instruction set's tiles into whole loops. Each tile shape is
   inlined with constant bounds, so that its sums stay in registers. */

#define FOR_QUERY_COUNT(count, call)                                                               \
    switch (count) {                                                                               \
    case 1: call(1); break;                                                                        \
    case 2: call(2); break;                                                                        \
    case 3: call(3); break;                                                                        \
    default: call(4); break;                                                                       \
    }

/* Loops over a few lines are mostly overhead, so some are also compiled for the usual widths. */
#define FOR_WIDTH(width, call)                                                                     \
    switch (width) {                                                                               \
    case 128: call(128); break;                                                                    \
    case 256: call(256); break;                                                                    \
    case 384: call(384); break;                                                                    \
    case 512: call(512); break;                                                                    \
    default: call(width); break;                                                                   \
    }

/* Most slabs hold nothing that passes, and their highest value shows that at little cost. */
TARGET INLINE bool mark_passed(ScanQuery *query, size_t items, Floats best) {
    if (!lanes_at_least(best, splat(query->cut))) return false;
    for (size_t start = 0; start < items; start += 64) {
        uint64_t bits = 0;
        for (size_t i = 0; i < 64 && start + i < items; i += LANES)
            bits |= (uint64_t)lanes_at_least(FLOATS(query->values + start + i), splat(query->cut))
                    << i;
        query->passed[start / 64] = bits;
    }
    return true;
}

/* The factors and the leans of LANES items of a block. */
typedef struct {
    Floats factors, leans;
} Weights;

TARGET INLINE Weights weights_of(const uint8_t *block, size_t item, size_t width,
                                 const bool outlines) {
    if (!outlines) return (Weights){.factors = FLOATS(block + code_bytes(width) + 4 * item)};
    const uint8_t *halves = block + outline_code_bytes(width) + 2 * item;
    return (Weights){(Floats)(load_shorts(halves) << 16),
                     (Floats)(load_shorts(halves + 2 * BLOCK) << 16)};
}

TARGET INLINE Floats value_of(Ints sums, Weights weights, Terms terms, const bool outlines) {
    Floats value = weights.factors * (CONVERT(sums, Floats) + terms.shift);
    if (outlines) value -= terms.tilt * weights.leans;
    return value;
}

TARGET INLINE void sum_tile(const uint8_t *const *blocks, const int count, size_t width,
                            const Levels *queries, const int query_count,
                            const uint8_t *const *ahead, const bool outlines, TileSums sums) {
    if (outlines)
        outline_tile(blocks, count, width, queries, query_count, ahead, sums);
    else
        scan_tile(blocks, count, width, queries, query_count, ahead, sums);
    UNROLL
    for (int b = 0; b < count; b++)
        __builtin_prefetch(ahead[b] + scanned_block_bytes(width, outlines) - 1);
}

TARGET INLINE void scan_blocks(const uint8_t *first, size_t item, const int count, size_t width,
                               const Levels *levels, ScanQuery *queries, const int query_count,
                               const uint8_t *const *ahead, const bool outlines, Floats *best) {
    const uint8_t *blocks[2] = {first, first + scanned_block_bytes(width, outlines)};
    TileSums sums;
    sum_tile(blocks, count, width, levels, query_count, ahead, outlines, sums);
    UNROLL
    for (int b = 0; b < count; b++) UNROLL
    for (int part = 0; part < BLOCK / LANES; part++) {
        Weights weights = weights_of(blocks[b], part * LANES, width, outlines);
        UNROLL
        for (int q = 0; q < query_count; q++) {
            Floats value = value_of(sums[q][b][part], weights, queries[q].terms, outlines);
            FLOATS(queries[q].values + item + b * BLOCK + part * LANES) = value;
            best[q] = larger(value, best[q]);
        }
    }
}

TARGET INLINE unsigned scan_all(const uint8_t *blocks, size_t count, size_t width,
                                ScanQuery *restrict queries, const int query_count,
                                const uint8_t *const *ahead, const bool outlines) {
    size_t b = 0, bytes = scanned_block_bytes(width, outlines);
    Levels levels[QUERY_TILE];
    Floats best[QUERY_TILE];
    UNROLL
    for (int q = 0; q < query_count; q++)
        levels[q] = queries[q].rounded, best[q] = splat(-INFINITY);
#define TILE(n)                                                                                    \
    scan_blocks(blocks + b * bytes, b * BLOCK, n, width, levels, queries, query_count, ahead + b,  \
                outlines, best)
    size_t fetched = 0, tables = outlines ? 2 * table_bytes(width) : 0;
    size_t share = in_lines((uint32_t)(tables * TILE_BLOCKS) / (uint32_t)count);
    for (; b + TILE_BLOCKS <= count; b += TILE_BLOCKS) {
        TILE(TILE_BLOCKS);
        for (size_t end = least(fetched + share, tables); fetched < end; fetched += LINE) UNROLL
        for (int q = 0; q < query_count; q++) __builtin_prefetch(queries[q].next_tables + fetched);
    }
    for (; b < count; b++) TILE(1);
    unsigned passed = 0;
    UNROLL
    for (int q = 0; q < query_count; q++)
        passed |= (unsigned)mark_passed(queries + q, count * BLOCK, best[q]) << q;
    return passed;
}

TARGET static unsigned scan(const uint8_t *blocks, size_t count, size_t width, ScanQuery *queries,
                            size_t query_count, const uint8_t *const *ahead) {
#define SCAN(n) return scan_all(blocks, count, width, queries, n, ahead, false)
    FOR_QUERY_COUNT(query_count, SCAN);
}

TARGET static unsigned scan_outlines(const uint8_t *blocks, size_t count, size_t width,
                                     ScanQuery *queries, size_t query_count,
                                     const uint8_t *const *ahead) {
#define SCAN_OUTLINES(n) return scan_all(blocks, count, width, queries, n, ahead, true)
    FOR_QUERY_COUNT(query_count, SCAN_OUTLINES);
}

TARGET INLINE void sweep_blocks(const SweptBlock *swept, const int count, size_t width,
                                const Sweep *query, float *restrict values, const bool outlines) {
    const uint8_t *blocks[TILE_BLOCKS], *ahead[TILE_BLOCKS];
    TileSums sums;
    UNROLL
    for (int b = 0; b < count; b++)
        blocks[b] = swept[b].start, ahead[b] = swept[b + query->lead].start;
    sum_tile(blocks, count, width, &query->rounded, 1, ahead, outlines, sums);
    UNROLL
    for (int b = 0; b < count; b++) UNROLL
    for (int item = 0; item < BLOCK; item += LANES) {
        const Scale *scale = query->scales + swept[b].owner;
        Floats value =
            value_of(sums[0][b][item / LANES], weights_of(blocks[b], item, width, outlines),
                     scale->terms, outlines);
        /* A damaged block can give values that are not finite, and the selections need them to be.
         */
        value = scale->base + scale->step * value;
        unsigned finite = lanes_at_least(splat(FLT_MAX), value);
        FLOATS(values + b * BLOCK + item) = only_lanes(value, swept[b].wanted >> item & finite);
    }
}

TARGET INLINE void sweep_all(const SweptBlock *blocks, size_t count, size_t width, Sweep query,
                             float *values, const bool outlines) {
    size_t b = 0;
    for (; b + TILE_BLOCKS <= count; b += TILE_BLOCKS)
        sweep_blocks(blocks + b, TILE_BLOCKS, width, &query, values + b * BLOCK, outlines);
    for (; b < count; b++) sweep_blocks(blocks + b, 1, width, &query, values + b * BLOCK, outlines);
}

TARGET static void sweep(const SweptBlock *blocks, size_t count, size_t width, const Sweep *query,
                         float *values) {
#define SWEEP_OUTLINES(n) sweep_all(blocks, count, n, *query, values, true)
    if (query->outlines) {
        FOR_WIDTH(width, SWEEP_OUTLINES);
    } else {
        sweep_all(blocks, count, width, *query, values, false);
    }
}

TARGET INLINE void read_all(const uint8_t *const *rows, size_t count, const int8_t *levels,
                            float shift, size_t width, size_t lead, float *restrict values) {
    for (size_t i = 0; i < count; i++) {
        fetch_lines(rows[i + lead], sketch_row_bytes(width));
        values[i] =
            load_float(rows[i] + width / 2) * ((float)read_sketch(rows[i], levels, width) + shift);
    }
}

TARGET static void read_sketches(const uint8_t *const *rows, size_t count, const int8_t *levels,
                                 float shift, size_t width, size_t lead, float *values) {
#define READ(n) read_all(rows, count, levels, shift, n, lead, values)
    FOR_WIDTH(width, READ);
}

/* The last row stands in for those that a block lacks. */
TARGET static void interleave(const uint8_t *rows, size_t count, size_t width, uint8_t *blocks,
                              const uint8_t *const *ahead) {
    const size_t bytes = sketch_row_bytes(width);
    for (size_t first = 0; first < count; first += BLOCK, blocks += block_bytes(width))
        for (size_t item = 0; item < BLOCK; item += LANES) {
            const uint8_t *own[LANES];
            UNROLL
            for (size_t i = 0; i < LANES; i++)
                own[i] = rows + least(first + item + i, count - 1) * bytes;
            const uint8_t *later = ahead[first / BLOCK] + item * bytes;
            for (size_t at = 0; at < bytes; at += 16) {
                UNROLL
                for (size_t i = 0; i < 16 * LANES; i += LINE)
                    __builtin_prefetch(later + at * LANES + i);
                transpose_words(own, at, blocks + at * BLOCK + 4 * item);
            }
        }
}

TARGET INLINE void route_all(const uint8_t *centroids, const float *scales, const float *biases,
                             size_t count, size_t width, const RouteQuery *queries,
                             const int query_count) {
    size_t b = 0;
    for (; b + TILE_BLOCKS <= count; b += TILE_BLOCKS)
        route_tile(centroids, scales, biases, b, TILE_BLOCKS, width, queries, query_count);
    for (; b < count; b++) route_tile(centroids, scales, biases, b, 1, width, queries, query_count);
}

TARGET static void route(const uint8_t *centroids, const float *scales, const float *biases,
                         size_t count, size_t width, const RouteQuery *queries,
                         size_t query_count) {
#define ROUTE(n) route_all(centroids, scales, biases, count, width, queries, n)
    FOR_QUERY_COUNT(query_count, ROUTE);
}
