/* From a vector to its rotated, quantized forms. */

typedef float Quad __attribute__((vector_size(16), aligned(1), may_alias));

/* The steps of a Hadamard transform that stay within a vector. */
TARGET INLINE Floats hadamard_of_lanes(Floats x) {
    UNROLL
    for (int stride = 1; stride < LANES; stride *= 2) {
        Floats swapped;
        UNROLL
        for (int lane = 0; lane < LANES; lane++) swapped[lane] = x[lane ^ stride];
        x = swapped + x * pick((lane_numbers() & stride) != 0, splat(-1), splat(1));
    }
    return x;
}

TARGET INLINE void hadamard(float *v, size_t size) {
    float unit = 1.0f / sqrtf((float)size);
    if (size < LANES) {
        Floats x = {0};
        memcpy(&x, v, size * sizeof(float));
        x = hadamard_of_lanes(x) * unit;
        memcpy(v, &x, size * sizeof(float));
        return;
    }
    for (float *x = v; x < v + size; x += LANES) FLOATS(x) = hadamard_of_lanes(FLOATS(x)) * unit;
    size_t stride = LANES;
    for (; stride < size; stride *= 2)
        for (size_t start = 0; start < size; start += 2 * stride)
            for (float *x = v + start; x < v + start + stride; x += LANES) {
                Floats a = FLOATS(x), b = FLOATS(x + stride);
                FLOATS(x) = a + b, FLOATS(x + stride) = a - b;
            }
}

TARGET INLINE void mix_halves(float *restrict left, float *restrict right, size_t half) {
    for (size_t i = 0; i < half; i++) {
        float a = left[i], b = right[i];
        left[i] = (a + b) * 0.70710678f, right[i] = (a - b) * 0.70710678f;
    }
}

/* A Hadamard transform needs a power of two, so rounds take turns on the two ends of the vector,
   and its halves are mixed before the last. Mixing them twice would partly undo itself. */
TARGET static void rotate(float *restrict v, const float *restrict signs, size_t width) {
    size_t size = (size_t)1 << (63 - __builtin_clzll(width)), half = width / 2;
    for (int round = 0; round < ROTATION_ROUNDS; round++, signs += width) {
        if (round == ROTATION_ROUNDS - 1) mix_halves(v, v + half, half);
        for (size_t i = 0; i < width; i++) v[i] *= signs[i];
        hadamard(round % 2 ? v + width - size : v, size);
    }
}

TARGET static float quantize(const float *restrict v, size_t width, float limit,
                             int8_t *restrict levels, int32_t *sum) {
    /* Magnitudes order as their bits do, and integer maxima vectorize. */
    int32_t peak_bits = 0, total = 0;
    for (size_t i = 0; i < width; i++) {
        int32_t bits = load_int(v + i) & 0x7fffffff;
        peak_bits = bits > peak_bits ? bits : peak_bits;
    }
    float peak = load_float(&peak_bits);
    if (!(peak > 1e-30f && peak <= FLT_MAX)) {
        memset(levels, 0, width);
        *sum = 0;
        return 0;
    }
    float inverse = limit / peak;
    for (size_t i = 0; i < width; i++) {
        int32_t level = (int32_t)(v[i] * inverse + 128.5f) - 128;
        levels[i] = (int8_t)level;
        total += level;
    }
    *sum = total;
    return peak / limit;
}

TARGET static float sketch(const float *residual, size_t width, uint8_t *block, size_t item) {
    typedef int32_t QuadInts __attribute__((vector_size(16)));
    float squared = (float)dot(residual, residual, FLOATS_32, width);
    float inverse =
        squared > 1e-36f && squared <= FLT_MAX ? sqrtf((float)width / squared) / SKETCH_STEP : 0;
    Quad along = {0};
    for (size_t i = 0; i < width; i += 8) {
        QuadInts codes[2];
        for (int h = 0; h < 2; h++) {
            Quad x = inverse ? *(Quad *)(residual + i + 4 * h) : (Quad){0};
            QuadInts code = CONVERT(x * inverse + 8.0f, QuadInts);
            code &= code > 0;
            codes[h] = code = (code | (code > 15)) & 15;
            along += x * (CONVERT(code, Quad) - 7.5f);
        }
        QuadInts both = codes[0] | codes[1] << 4;
        for (int j = 0; j < 4; j++) block[i * 8 + item * 4 + j] = (uint8_t)both[j];
    }
    float factor = inverse ? squared / (along[0] + along[1] + along[2] + along[3]) : 0;
    memcpy(block + code_bytes(width) + item * sizeof factor, &factor, sizeof factor);
    return squared;
}

TARGET static void accumulate(float *restrict sum, const int8_t *restrict levels, float weight,
                              size_t width) {
    for (size_t i = 0; i < width; i++) sum[i] += weight * levels[i];
}

TARGET static void recentre(const void *row, Storage storage, size_t dim, double scale,
                            const float *restrict centre, float *restrict out) {
    const uint16_t *halves = row;
    const float *floats = row;
    if (storage == BYTES) {
        widen_bytes(row, dim, 0, dim, out);
        for (size_t i = 0; i < dim; i++) out[i] = (float)(out[i] * scale) - centre[i];
    } else if (storage == FLOATS_16)
        for (size_t i = 0; i < dim; i++) out[i] = (float)(widen(halves[i]) * scale) - centre[i];
    else
        for (size_t i = 0; i < dim; i++) out[i] = (float)(floats[i] * scale) - centre[i];
}
