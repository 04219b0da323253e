/* A matrix product with the queries in the lanes, so that rows are read where they lie. */

enum { SCREEN_QUERIES = SCREEN_VECTORS * LANES };

TARGET INLINE void screen_vectors(const float *const *rows, size_t dim, const float *queries,
                                  const int vectors, const float *cuts, uint64_t *passed) {
    Floats sums[ROW_TILE][SCREEN_VECTORS] = {{{0}}};
    for (size_t i = 0; i < dim; i++, queries += SCREEN_QUERIES) {
        Floats column[SCREEN_VECTORS];
        UNROLL
        for (int v = 0; v < vectors; v++) column[v] = FLOATS(queries + v * LANES);
        UNROLL
        for (int r = 0; r < ROW_TILE; r++) {
            Floats x = splat(rows[r][i]);
            UNROLL
            for (int v = 0; v < vectors; v++) sums[r][v] += x * column[v];
        }
    }
    UNROLL
    for (int r = 0; r < ROW_TILE; r++) {
        uint64_t bits = 0;
        UNROLL
        for (int v = 0; v < vectors; v++)
            bits |= (uint64_t)lanes_at_least(sums[r][v], FLOATS(cuts + v * LANES)) << v * LANES;
        passed[r] = bits;
    }
}

TARGET static void screen(const float *const *rows, size_t dim, const float *queries,
                          size_t query_count, const float *cuts, uint64_t *passed) {
    if (query_count <= LANES)
        screen_vectors(rows, dim, queries, 1, cuts, passed);
    else if (query_count <= 2 * LANES)
        screen_vectors(rows, dim, queries, 2, cuts, passed);
    else
        screen_vectors(rows, dim, queries, SCREEN_VECTORS, cuts, passed);
}
