/* Sorts and selects with few branches: mispredicted ones make qsort ten times slower. */
#include "sorting.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>

enum { FEW = 48, MOST_COUNTED = 255, DIGITS = 128 };

static size_t pad(float *values, size_t count) {
    for (; count % BLOCK; count++) values[count] = -INFINITY;
    return count;
}

float nth_highest(const Kernel *kernel, float *values, size_t count, size_t wanted, size_t spare) {
    size_t padded = pad(values, count);
    return count <= FEW ? kernel->nth_of_few(values, count, wanted)
                        : kernel->cut_at(values, padded, wanted, spare);
}

/* Folding the values into a short list of maxima gives a bar that so many of them reach. */
size_t find_best(const Kernel *kernel, const float *values, size_t count, size_t wanted,
                 uint32_t *found) {
    size_t folded = blocks_for(2 * wanted) * BLOCK;
    float bar = -FLT_MAX;
    if (2 * folded <= count) {
        kernel->fold_maxima(values, count, (float *)found, folded);
        bar = kernel->cut_at((float *)found, folded, wanted, wanted / 8 + 1);
    } else if (wanted < count) {
        bar = kernel->cut_at(values, count, wanted, wanted / 8 + 1);
    }
    size_t total = kernel->find_at_least(values, count, bar > -FLT_MAX ? bar : -FLT_MAX, found);
    /* Too few maxima were in use, so they may hide values. */
    if (total >= wanted || !(bar > -FLT_MAX)) return total;
    return kernel->find_at_least(values, count, -FLT_MAX, found);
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

static void order_by_counting(const Kernel *kernel, float *values, size_t count, uint32_t *order,
                              uint32_t *higher) {
    uint8_t tied[MOST_COUNTED + 1] = {0};
    pad(values, count);
    kernel->count_higher(values, count, higher);
    for (uint32_t i = 0; i < count; i++) order[higher[i] + tied[higher[i]]++] = i;
}

static int compare_keys(const void *a, const void *b) {
    uint64_t left, right;
    memcpy(&left, a, 8), memcpy(&right, b, 8);
    return (left > right) - (left < right);
}

static void order_by_comparing(const float *values, size_t count, uint32_t *order,
                               uint32_t *pairs) {
    for (uint32_t i = 0; i < count; i++) {
        /* Adding zero makes the two zeros one. These keys rise as the values fall. */
        float value = values[i] + 0.0f;
        int32_t bits = load_int(&value);
        pairs[2 * i] = i, pairs[2 * i + 1] = (uint32_t)(bits < 0 ? bits : ~bits & INT32_MAX);
    }
    qsort(pairs, count, 8, compare_keys);
    for (size_t i = 0; i < count; i++) order[i] = pairs[2 * i];
}

/* Two passes sort by 14 bits of each value's place between the highest and the least. Insertion
   mends the rest. False if that is too much. */
static bool order_by_digits(const Kernel *kernel, float *values, size_t count, uint32_t *order,
                            uint32_t *spare) {
    float high = kernel->highest(values, pad(values, count));
    float low = kernel->cut_at(values, blocks_for(count) * BLOCK, SIZE_MAX, 0),
          scale = (DIGITS * DIGITS - 1) / (high - low);
    if (!(scale > 0 && scale < INFINITY)) return false;
    uint32_t fine[DIGITS + 1] = {0}, coarse[DIGITS + 1] = {0}, *keys = spare,
                           *halfway = spare + count;
    for (size_t i = 0; i < count; i++) {
        float place = (high - values[i]) * scale;
        keys[i] = (uint32_t)(int32_t)(place < DIGITS * DIGITS - 1 ? place : DIGITS * DIGITS - 1);
    }
    for (size_t i = 0; i < count; i++) fine[keys[i] % DIGITS + 1]++, coarse[keys[i] / DIGITS + 1]++;
    for (uint32_t i = 1, a = 0, b = 0; i < DIGITS; i++)
        fine[i] = a += fine[i], coarse[i] = b += coarse[i];
    for (uint32_t i = 0; i < count; i++) halfway[fine[keys[i] % DIGITS]++] = i;
    for (size_t i = 0; i < count; i++) order[coarse[keys[halfway[i]] / DIGITS]++] = halfway[i];
    for (size_t i = 1, moves = 0; i < count; i++) {
        uint32_t place = order[i];
        size_t at = i;
        for (; at && values[order[at - 1]] < values[place]; at--) order[at] = order[at - 1];
        order[at] = place;
        if ((moves += i - at) > 32 * count) return false;
    }
    return true;
}

void order_descending(const Kernel *kernel, float *values, size_t count, uint32_t *order,
                      uint32_t *spare) {
    if (count <= kernel->most_counted)
        order_by_counting(kernel, values, count, order, spare);
    else if (!order_by_digits(kernel, values, count, order, spare))
        order_by_comparing(values, count, order, spare);
}
