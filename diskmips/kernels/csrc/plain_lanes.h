/* For instruction sets that have no masks of bits. */

TARGET INLINE Floats only_lanes(Floats a, unsigned bits) {
    return pick((1 << lane_numbers() & (int32_t)bits) != 0, a, splat(-INFINITY));
}

TARGET INLINE Ints count_above(Ints counts, Floats a, Floats b) { return counts - (a > b); }

TARGET INLINE size_t list_lanes(unsigned bits, uint32_t first, uint32_t *found) {
    size_t total = 0;
    for (; bits; bits &= bits - 1) found[total++] = first + (uint32_t)__builtin_ctz(bits);
    return total;
}
