/* Eight separate sums, which a compiler can keep in vector registers. */
TARGET INLINE void dot_tile(const float *query, const uint8_t *const *rows, const int count,
                            const bool half, size_t dim, const uint8_t *const *ahead, double *out) {
    const uint8_t *row = rows[0];
    double sums[8] = {0}, total = 0;
    size_t i = 0;
    for (; i + 8 <= dim; i += 8) {
        fetch_part(ahead, count, half, i);
        for (int j = 0; j < 8; j++) sums[j] += (double)query[i + j] * element_of(row, half, i + j);
    }
    for (; i < dim; i++) total += (double)query[i] * element_of(row, half, i);
    for (int j = 0; j < 8; j++) total += sums[j];
    *out = total;
}
