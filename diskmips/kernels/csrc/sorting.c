/* Neither way of sorting compares and branches, which is what makes qsort ten times slower. */
#include "sorting.h"

#include <math.h>

enum { MOST_COUNTED = 192 };

static size_t pad(float *values, size_t count) {
    for (; count % BLOCK; count++) values[count] = -INFINITY;
    return count;
}

float nth_highest(const Kernel *kernel, float *values, size_t count, size_t wanted) {
    return kernel->weighted_cut(values, NULL, pad(values, count), (float)wanted);
}

double nth_highest_double(double *values, size_t count, size_t wanted) {
    for (;;) {
        double pivot = values[count / 2];
        size_t above = 0, below = 0;
        for (size_t i = 0; i < count; i++) above += values[i] > pivot, below += values[i] < pivot;
        if (above < wanted && wanted <= count - below) return pivot;
        size_t kept = 0;
        for (size_t i = 0; i < count; i++) {
            double value = values[kept] = values[i];
            kept += above >= wanted ? value > pivot : value < pivot;
        }
        wanted -= above >= wanted ? 0 : count - below;
        count = kept;
    }
}

static void order_by_counting(const Kernel *kernel, float *values, size_t count, uint32_t *order, uint32_t *higher) {
    uint8_t tied[MOST_COUNTED + 1] = {0};
    pad(values, count);
    kernel->count_higher(values, count, higher);
    for (uint32_t i = 0; i < count; i++) order[higher[i] + tied[higher[i]]++] = i;
}

static void order_by_digits(const float *values, size_t count, uint32_t *order, uint32_t *spare) {
    uint32_t starts[4][256] = {{0}}, *keys = spare, *from = order, *to = spare + count;
    for (uint32_t i = 0; i < count; i++) {
        /* Adding zero makes the two zeros one. These keys rise as the values fall. */
        float value = values[i] + 0.0f;
        int32_t bits = load_int(&value);
        uint32_t key = keys[i] = (uint32_t)(bits < 0 ? bits : ~bits & INT32_MAX);
        for (int digit = 0; digit < 4; digit++) starts[digit][key >> 8 * digit & 255]++;
        order[i] = i;
    }
    for (int digit = 0; digit < 4; digit++) {
        uint32_t *start = starts[digit], *emptied = from;
        for (uint32_t value = 0, total = 0; value < 256; value++) {
            uint32_t own = start[value];
            start[value] = total;
            total += own;
        }
        for (size_t i = 0; i < count; i++) to[start[keys[from[i]] >> 8 * digit & 255]++] = from[i];
        from = to, to = emptied;
    }
}

void order_descending(const Kernel *kernel, float *values, size_t count, uint32_t *order, uint32_t *spare) {
    if (count <= MOST_COUNTED) order_by_counting(kernel, values, count, order, spare);
    else order_by_digits(values, count, order, spare);
}
