/* Turns an instruction set's scan_tile and route_tile into whole loops. Each tile shape is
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
                                const uint8_t *const *ahead) {
    size_t b = 0, bytes = block_bytes(width);
    for (; b + TILE_BLOCKS <= count; b += TILE_BLOCKS)
        scan_tile(blocks + b * bytes, b, TILE_BLOCKS, width, queries, query_count, ahead + b);
    for (; b < count; b++)
        scan_tile(blocks + b * bytes, b, 1, width, queries, query_count, ahead + b);
    unsigned passed = 0;
    UNROLL
    for (int q = 0; q < query_count; q++)
        passed |= (unsigned)mark_passed(queries + q, count * BLOCK) << q;
    return passed;
}

TARGET static unsigned scan(const uint8_t *blocks, size_t count, size_t width, ScanQuery *queries,
                            size_t query_count, const uint8_t *const *ahead){
#define SCAN(n) return scan_all(blocks, count, width, queries, n, ahead)
    FOR_QUERY_COUNT(query_count, SCAN)}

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
    FOR_QUERY_COUNT(query_count, ROUTE)
}
