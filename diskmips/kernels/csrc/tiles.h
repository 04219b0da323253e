/* Turns an instruction set's scan_tile and route_tile into whole loops. Each tile shape is
   inlined with constant bounds, so that its sums stay in registers. */

#define FOR_QUERY_COUNT(count, call) \
    switch (count) {                 \
    case 1: call(1); break;          \
    case 2: call(2); break;          \
    case 3: call(3); break;          \
    default: call(4); break;         \
    }

TARGET INLINE unsigned scan_all(const uint8_t *blocks, size_t count, size_t width,
                                ScanQuery *restrict queries, const int query_count, const uint8_t *ahead) {
    size_t b = 0, bytes = block_bytes(width);
    UNROLL for (int q = 0; q < query_count; q++) queries[q].any_passed = 0;
    for (; b + TILE_BLOCKS <= count; b += TILE_BLOCKS)
        scan_tile(blocks + b * bytes, b, TILE_BLOCKS, width, queries, query_count, ahead + b * bytes);
    for (; b < count; b++)
        scan_tile(blocks + b * bytes, b, 1, width, queries, query_count, ahead + b * bytes);
    unsigned passed = 0;
    UNROLL for (int q = 0; q < query_count; q++) passed |= (unsigned)(queries[q].any_passed != 0) << q;
    return passed;
}

TARGET static unsigned scan(const uint8_t *blocks, size_t count, size_t width, ScanQuery *queries,
                            size_t query_count, const uint8_t *ahead) {
#define SCAN(n) return scan_all(blocks, count, width, queries, n, ahead)
    FOR_QUERY_COUNT(query_count, SCAN)
}

TARGET INLINE void route_all(const uint8_t *centroids, const float *scales, const float *biases,
                             size_t count, size_t width, const RouteQuery *queries,
                             const int query_count) {
    size_t b = 0;
    for (; b + TILE_BLOCKS <= count; b += TILE_BLOCKS)
        route_tile(centroids, scales, biases, b, TILE_BLOCKS, width, queries, query_count);
    for (; b < count; b++)
        route_tile(centroids, scales, biases, b, 1, width, queries, query_count);
}

TARGET static void route(const uint8_t *centroids, const float *scales, const float *biases,
                         size_t count, size_t width, const RouteQuery *queries, size_t query_count) {
#define ROUTE(n) route_all(centroids, scales, biases, count, width, queries, n)
    FOR_QUERY_COUNT(query_count, ROUTE)
}
