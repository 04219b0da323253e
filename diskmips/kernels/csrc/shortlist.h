/* The items whose sketches might put them among a query's k best.

   A sketch gives an interval for the score. The bar is the k-th highest lower end, and an item
   stays listed while its upper end reaches the bar. The list that is left at the end does not
   depend on the order of the scan. Sketch scores are for the unit query, on the view's scale,
   less `origin`. */
#ifndef DISKMIPS_SHORTLIST_H
#define DISKMIPS_SHORTLIST_H

#include "top.h"

typedef struct {
    float upper, lower;
    uint32_t row, segment : 31, late : 1;
} Candidate;

typedef struct {
    const int8_t *levels;
    float bar, step, inverse_step, shift, best_hidden;
    int32_t sum;
    uint32_t count, capacity, chosen;
    float *lowers; /* the k highest; the first is the least of them */
    Candidate *candidates;
    double origin;
    Top top;
} Shortlist;

/* A query's visit to one bucket. */
typedef struct {
    uint32_t slot;
    uint16_t query;
    bool first, late;
    float base; /* the query's score for the centroid */
} Visit;

/* The standard error of a sketch, for a unit query, as a share of the item's factor. */
#define SKETCH_ERROR 0.32f

INLINE size_t shortlist_capacity(size_t k) { return 8 * k + 160; }

void shortlist_start(Shortlist *list);
/* Takes the items that passed a scan of `items` rows from `first_row` on. */
void shortlist_collect(Shortlist *list, const ScanQuery *scanned, const uint8_t *blocks, const Visit *visit,
                       float base_error, size_t first_row, size_t items);
/* Reranks and emits. Rows are requested some queries ahead of their use. */
void shortlists_finish(Shortlist *lists, size_t count, bool cold);

#endif
