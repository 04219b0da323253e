/* Eight separate sums, which a compiler can keep in vector registers. */
TARGET INLINE double dot_of(const float *query, const void *row, const bool half, size_t dim) {
    const uint16_t *halves = row;
    const float *floats = row;
    double sums[8] = {0}, total = 0;
    size_t i = 0;
    for (; i + 8 <= dim; i += 8)
        for (int j = 0; j < 8; j++)
            sums[j] += (double)query[i + j] * (half ? widen(halves[i + j]) : floats[i + j]);
    for (; i < dim; i++) total += (double)query[i] * (half ? widen(halves[i]) : floats[i]);
    for (int j = 0; j < 8; j++) total += sums[j];
    return total;
}
