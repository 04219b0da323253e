/* Turns an instruction set's tiles into whole loops. Each tile shape is
   inlined with constant bounds, so that its sums stay in registers. */

#define FOR_QUERY_COUNT(count, call)                                                               \
    switch (count) {                                                                               \
    case 1: call(1); break;                                                                        \
    case 2: call(2); break;                                                                        \
    case 3: call(3); break;                                                                        \
    default: call(4); break;                                                                       \
    }

/* Most slabs hold nothing that passes, and their highest value shows that at little cost. */
TARGET INLINE bool mark_passed(ScanQuery *query, size_t items) {
    Floats best = splat(-INFINITY);
    for (size_t block = 0; block < items; block += BLOCK) {
        Floats own = FLOATS(query->values + block);
        UNROLL
        for (int i = LANES; i < BLOCK; i += LANES)
            own = larger(FLOATS(query->values + block + i), own);
        best = larger(own, best);
    }
    if (!((query->highest = largest_lane(best)) >= query->cut)) return false;
    for (size_t start = 0; start < items; start += 64) {
        uint64_t bits = 0;
        for (size_t i = 0; i < 64 && start + i < items; i += LANES)
            bits |= (uint64_t)lanes_at_least(FLOATS(query->values + start + i), splat(query->cut))
                    << i;
        query->passed[start / 64] = bits;
    }
    return true;
}

TARGET INLINE unsigned scan_all(const uint8_t *blocks, size_t count, size_t width,
                                ScanQuery *restrict queries, const int query_count,
                                const uint8_t *const *ahead, const bool outlines) {
    size_t b = 0, bytes = outlines ? outline_block_bytes(width) : block_bytes(width);
#define TILE(n)                                                                                    \
    outlines ? outline_tile(blocks + b * bytes, b, n, width, queries, query_count, ahead + b)      \
             : scan_tile(blocks + b * bytes, b, n, width, queries, query_count, ahead + b)
    size_t fetched = 0, tables = 2 * table_bytes(width);
    size_t share = outlines && queries->next_levels
                       ? in_lines((uint32_t)(tables * TILE_BLOCKS) / (uint32_t)count)
                       : 0;
    for (; b + TILE_BLOCKS <= count; b += TILE_BLOCKS) {
        TILE(TILE_BLOCKS);
        for (size_t end = least(fetched + share, tables); fetched < end; fetched += LINE) UNROLL
        for (int q = 0; q < query_count; q++) __builtin_prefetch(queries[q].next_levels + fetched);
    }
    for (; b < count; b++) TILE(1);
    unsigned passed = 0;
    UNROLL
    for (int q = 0; q < query_count; q++)
        passed |= (unsigned)mark_passed(queries + q, count * BLOCK) << q;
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

TARGET static void read_sketches(const uint8_t *const *rows, const int8_t *const *levels,
                                 size_t count, size_t width, int32_t *sums) {
    for (size_t i = 0; i < count; i++) sums[i] = read_sketch(rows[i], levels[i], width);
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
                    __builtin_prefetch(later + at * LANES + i, 0, 2);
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
