/* Finding the best of many values without sorting them. */

TARGET static void fold_maxima(const float *values, size_t count, float *maxima, size_t slots) {
    for (size_t slot = 0; slot < slots; slot += LANES) {
        Floats best = splat(-INFINITY);
        for (size_t i = slot; i < count; i += slots) best = larger(FLOATS(values + i), best);
        FLOATS(maxima + slot) = best;
    }
}

TARGET INLINE size_t count_at_least(const float *values, size_t count, float cut) {
    Ints even = {0}, odd = {0};
    size_t i = 0;
    for (; i + 2 * LANES <= count; i += 2 * LANES)
        even -= FLOATS(values + i) >= splat(cut), odd -= FLOATS(values + i + LANES) >= splat(cut);
    if (i < count) even -= FLOATS(values + i) >= splat(cut);
    return (size_t)lane_sum(CONVERT(even + odd, Floats));
}

/* Moves both ends inwards, each to the nearest value. */
TARGET INLINE void snap(const float *values, size_t count, float *low, float *high) {
    Floats none = splat(-INFINITY), most = none, negated_least = none;
    for (size_t i = 0; i < count; i += LANES) {
        Floats v = FLOATS(values + i);
        most = larger(pick(v <= splat(*high), v, none), most);
        negated_least = larger(pick(v >= splat(*low), -v, none), negated_least);
    }
    *low = -largest_lane(negated_least), *high = largest_lane(most);
}

/* Bisects, counting the values above each pivot. Snapping the ends to values now and then gets it
   past ties and outliers. */
TARGET static float cut_at(const float *values, size_t count, size_t wanted, size_t spare) {
    float low = -FLT_MAX, high = FLT_MAX;
    for (;;) {
        snap(values, count, &low, &high);
        if (!(low < high) || wanted >= count) return low <= FLT_MAX ? low : -INFINITY;
        for (int step = 0; step < 10 && low < high; step++) {
            /* The values thin out towards the top. */
            float pivot = 0.6f * low + 0.4f * high;
            pivot = pivot > low && pivot < high ? pivot : high;
            size_t reaching = count_at_least(values, count, pivot);
            if (reaching - wanted <= spare) {
                if (!spare) snap(values, count, &pivot, &high);
                return pivot;
            }
            if (reaching < wanted && pivot == high) return low;
            low = reaching > wanted ? pivot : low;
            high = reaching > wanted ? high : pivot;
        }
    }
}

TARGET INLINE Ints higher_than(const float *values, size_t count, Floats own) {
    Ints counts[4] = {{0}};
    for (size_t i = 0; i < count; i += 4) UNROLL
    for (int j = 0; j < 4; j++) counts[j] = count_above(counts[j], splat(values[i + j]), own);
    return (counts[0] + counts[1]) + (counts[2] + counts[3]);
}

TARGET static float nth_of_few(const float *values, size_t count, size_t wanted) {
    Floats none = splat(-INFINITY), negated = none;
    for (size_t i = 0; i < count; i += LANES) {
        Floats own = FLOATS(values + i);
        negated =
            larger(pick(higher_than(values, count, own) < (int32_t)wanted, -own, none), negated);
    }
    return -largest_lane(negated);
}

TARGET INLINE size_t list_at_least(const float *values, size_t at, float cut, uint32_t *found) {
    return list_lanes(lanes_at_least(FLOATS(values + at), splat(cut)), (uint32_t)at, found);
}

/* Mostly few reach the cut, so it first marks the runs of values that have any. */
TARGET static size_t find_at_least(const float *values, size_t count, float cut, uint32_t *found) {
    const size_t run = 4 * LANES, whole = count / run * run;
    size_t total = 0;
    for (size_t start = 0; start < whole; start += 64 * run) {
        uint64_t marked = 0;
        for (size_t at = least(start + 64 * run, whole); at > start;) {
            const float *own = values + (at -= run);
            Floats best = larger(larger(FLOATS(own), FLOATS(own + LANES)),
                                 larger(FLOATS(own + 2 * LANES), FLOATS(own + 3 * LANES)));
            marked = 2 * marked + (lanes_at_least(best, splat(cut)) != 0);
        }
        for (; marked; marked &= marked - 1) UNROLL
        for (size_t i = 0; i < run; i += LANES)
            total += list_at_least(values, start + run * (size_t)__builtin_ctzll(marked) + i, cut,
                                   found + total);
    }
    for (size_t at = whole; at < count; at += LANES)
        total += list_at_least(values, at, cut, found + total);
    return total;
}

TARGET static float highest(const float *values, size_t count) {
    Floats best = splat(-INFINITY);
    for (size_t i = 0; i < count; i += LANES) best = larger(FLOATS(values + i), best);
    return largest_lane(best);
}

TARGET static size_t argmax(const float *values, size_t count) {
    Floats best = splat(highest(values, count));
    for (size_t i = 0; i < count; i += LANES) {
        unsigned bits = lanes_at_least(FLOATS(values + i), best);
        if (bits) return i + __builtin_ctz(bits);
    }
    return 0;
}

TARGET static float highest_of(const float *values, const uint64_t *bits, size_t count) {
    Floats best = splat(-INFINITY);
    for (size_t i = 0; i < count; i += LANES)
        best = larger(only_lanes(FLOATS(values + i), (unsigned)(bits[i / 64] >> i % 64)), best);
    return largest_lane(best);
}

TARGET static float highest_below(const float *values, const float *biases, size_t count,
                                  float cut) {
    Floats none = splat(-INFINITY), best = none;
    for (size_t i = 0; i < count; i += LANES) {
        Floats v = FLOATS(values + i);
        best = larger(pick((v < splat(cut)) & (v > none), v - FLOATS(biases + i), none), best);
    }
    return largest_lane(best);
}

TARGET static void count_higher(const float *values, size_t count, uint32_t *higher) {
    for (size_t i = 0; i < count; i += LANES)
        *(Ints *)(higher + i) = higher_than(values, count, FLOATS(values + i));
}

TARGET INLINE unsigned hamming_of(const uint64_t *codes, size_t count, size_t words,
                                  const uint64_t *query, bool nibbles,
                                  uint16_t *restrict distances) {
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
