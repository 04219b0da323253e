/* Rounds a query to the integers that the scans take. */
#ifndef DISKMIPS_ROUNDING_H
#define DISKMIPS_ROUNDING_H

#include "shortlist.h"

INLINE size_t rounded_bytes(const View *view) {
    size_t width = view->width;
    return view->has_outlines ? in_lines(width) + 2 * (table_bytes(width) + half_levels(width))
                              : width;
}

/* `working` holds twice the width, and `rounded` takes rounded_bytes. */
void round_query(Shortlist *list, float *working, int8_t *rounded);

#endif
