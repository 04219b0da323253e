#include "rounding.h"

#include <stdlib.h>

/* Rounding four levels can add 2 to their sum. */
enum { COARSE_LIMIT = TABLE_LIMIT - 2 };

static Rounded rounded_as(const int8_t *levels, float step, float middle) {
    return (Rounded){levels, step, step ? 1 / step : 0, middle};
}

/* Entry i is the sum of the sizes of the levels whose signs are the bits of i. A multiplication
   puts a level into eight entries at once. Returns the largest entry. */
INLINE int32_t fill_table(const int8_t *levels, int8_t *table) {
    const uint64_t all = 0x0101010101010101;
    int32_t negative = 0, size = 0;
    for (int i = 0; i < 4; i++) negative -= levels[i] < 0 ? levels[i] : 0, size += abs(levels[i]);
    uint64_t entries[2];
    entries[0] = all * (uint64_t)negative + (uint64_t)levels[0] * 0x0100010001000100 +
                 (uint64_t)levels[1] * 0x0101000001010000 +
                 (uint64_t)levels[2] * 0x0101010100000000;
    entries[1] = entries[0] + all * (uint64_t)levels[3];
    memcpy(table, entries, sizeof entries);
    return size;
}

static void round_for_outlines(Shortlist *list, int8_t *restrict coarse, int8_t *restrict tables) {
    const int8_t *levels = list->for_sketches.levels;
    size_t width = list->top.search->view->width;
    int32_t largest = 1, total = 0;
    for (size_t i = 0; i < width; i += 4) {
        int32_t size =
            abs(levels[i]) + abs(levels[i + 1]) + abs(levels[i + 2]) + abs(levels[i + 3]);
        largest = size > largest ? size : largest;
    }
    int32_t scale = (COARSE_LIMIT << 16) / largest;
    for (size_t i = 0; i < width; i++) coarse[i] = (int8_t)((levels[i] * scale + (1 << 15)) >> 16);
    for (size_t i = 0; i < width; i += 8)
        total += fill_table(coarse + i, tables + 2 * i) +
                 fill_table(coarse + i + 4, tables + table_bytes(width) + 2 * i);
    /* A sign that agrees gains twice its level on one that does not. */
    float step = 2 * list->for_sketches.step * (float)largest / COARSE_LIMIT;
    list->for_outlines = rounded_as(tables, step, (float)total / 2);
}

void round_query(Shortlist *list, float *working, int8_t *rounded) {
    const Top *top = &list->top;
    const View *view = top->search->view;
    size_t width = view->width;
    memset(working + view->dim, 0, (2 * width - view->dim) * sizeof(float));
    view->kernel->recentre(top->query, FLOATS_32, view->dim, top->norm ? 1 / top->norm : 0,
                           working + width, working);
    view->kernel->rotate(working, view->signs, width);
    float step = view->kernel->quantize(working, width, 127, rounded, &list->sum);
    list->for_sketches = rounded_as(rounded, step, 7.5f * (float)list->sum);
    list->span = (uint16_t)narrow_span(rounded, width);
    if (!view->has_outlines) return;

    int8_t *tables = rounded + in_lines(width), *halves = tables + 2 * table_bytes(width);
    memset(tables, 0, 2 * (table_bytes(width) + half_levels(width)));
    round_for_outlines(list, (int8_t *)working, tables);
    for (size_t i = 0; i < width; i += 8) {
        memcpy(halves + i / 2, rounded + i, 4);
        memcpy(halves + half_levels(width) + i / 2, rounded + i + 4, 4);
    }
    list->for_rows = halves;
}
