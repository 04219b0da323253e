/* Finding the best of many values without sorting them. */

TARGET static void fold_maxima(const float *values, size_t count, float *maxima, size_t slots) {
    for (size_t slot = 0; slot < slots; slot += LANES) {
        Floats best = splat(-INFINITY);
        for (size_t i = slot; i < count; i += slots) best = larger(FLOATS(values + i), best);
        FLOATS(maxima + slot) = best;
    }
}

/* Bisects between two of the values, and snaps each new end to a value, so that it ends exactly.
   Minus infinity marks an unused slot. If the rest weigh too little, returns the least of them. */
TARGET static float weighted_cut(const float *values, const float *weights, size_t count,
                                 float target) {
    const Floats none = splat(-INFINITY);
    Floats most = none, negated_least = none;
    for (size_t i = 0; i < count; i += LANES) {
        Floats v = FLOATS(values + i);
        most = larger(v, most);
        negated_least = larger(pick(v > none, -v, none), negated_least);
    }
    float low = -largest_lane(negated_least), high = largest_lane(most);
    while (low < high) {
        float middle = 0.5f * low + 0.5f * high;
        Floats pivot = splat(middle > low ? middle : high), weight = {0}, below = none, negated_above = none;
        for (size_t i = 0; i < count; i += LANES) {
            Floats v = FLOATS(values + i);
            Ints in = v >= pivot;
            weight += pick(in, weights ? FLOATS(weights + i) : splat(1), splat(0));
            negated_above = larger(pick(in, -v, none), negated_above);
            below = larger(pick(in, none, v), below);
        }
        bool enough = lane_sum(weight) >= target;
        float above_end = -largest_lane(negated_above), below_end = largest_lane(below);
        low = enough ? above_end : low;
        high = enough ? high : below_end;
    }
    return low;
}

TARGET static size_t find_at_least(const float *values, size_t count, float cut, uint32_t *found) {
    size_t total = 0;
    for (size_t start = 0; start < count; start += 64) {
        uint64_t bits = 0;
        for (size_t i = 0; i < 64 && start + i < count; i += LANES)
            bits |= (uint64_t)lanes_at_least(FLOATS(values + start + i), splat(cut)) << i;
        for (; bits; bits &= bits - 1) found[total++] = (uint32_t)(start + __builtin_ctzll(bits));
    }
    return total;
}

TARGET static size_t argmax(const float *values, size_t count) {
    Floats best = splat(-INFINITY);
    for (size_t i = 0; i < count; i += LANES) best = larger(FLOATS(values + i), best);
    best = splat(largest_lane(best));
    for (size_t i = 0; i < count; i += LANES) {
        unsigned bits = lanes_at_least(FLOATS(values + i), best);
        if (bits) return i + __builtin_ctz(bits);
    }
    return 0;
}

TARGET static float highest_of(const float *values, const uint16_t *bits, size_t count) {
    Ints lane_bits;
    for (int lane = 0; lane < LANES; lane++) lane_bits[lane] = 1 << lane;
    Floats none = splat(-INFINITY), best = none;
    for (size_t i = 0; i < count; i += LANES)
        best = larger(pick((lane_bits & bits[i / BLOCK] >> i % BLOCK) != 0, FLOATS(values + i), none), best);
    return largest_lane(best);
}

TARGET static float highest_below(const float *values, const float *biases, size_t count, float cut) {
    Floats none = splat(-INFINITY), best = none;
    for (size_t i = 0; i < count; i += LANES) {
        Floats v = FLOATS(values + i);
        best = larger(pick((v < splat(cut)) & (v > none), v - FLOATS(biases + i), none), best);
    }
    return largest_lane(best);
}

TARGET static void count_higher(const float *values, size_t count, uint32_t *higher) {
    for (size_t start = 0; start < count; start += BLOCK) {
        Ints counts[BLOCK / LANES] = {{0}};
        for (size_t i = 0; i < count; i++)
            UNROLL for (int v = 0; v < BLOCK / LANES; v++) counts[v] -= splat(values[i]) > FLOATS(values + start + v * LANES);
        memcpy(higher + start, counts, sizeof counts);
    }
}

TARGET INLINE unsigned hamming_of(const uint64_t *codes, size_t count, size_t words,
                                  const uint64_t *query, bool nibbles, uint16_t *restrict distances) {
    for (size_t i = 0; i < count; i++) {
        unsigned distance = 0;
        for (size_t w = 0; w < words; w++) {
            uint64_t x = codes[i * words + w] ^ query[w];
            if (nibbles) x |= x >> 2, x = (x | x >> 1) & 0x1111111111111111u;
            distance += __builtin_popcountll(x);
        }
        distances[i] = (uint16_t)distance;
    }
    uint16_t nearest = UINT16_MAX;
    for (size_t i = 0; i < count; i++) nearest = distances[i] < nearest ? distances[i] : nearest;
    return nearest;
}

TARGET static unsigned hamming(const uint64_t *codes, size_t count, size_t words,
                               const uint64_t *query, bool nibbles, uint16_t *distances) {
    if (words == 1 && !nibbles) return hamming_of(codes, count, 1, query, false, distances);
    return hamming_of(codes, count, words, query, nibbles, distances);
}

TARGET static size_t find_equal(const uint16_t *values, size_t count, uint16_t wanted,
                                uint32_t *found) {
    size_t total = 0;
    for (size_t start = 0; start < count; start += 32) {
        uint32_t bits = equal_among_32(values + start, wanted);
        if (count - start < 32) bits &= (1u << (count - start)) - 1;
        for (; bits; bits &= bits - 1) found[total++] = (uint32_t)(start + __builtin_ctz(bits));
    }
    return total;
}
