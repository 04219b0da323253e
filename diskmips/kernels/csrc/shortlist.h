/* The items whose sketches might put them among a query's best.

   A sketch gives an interval for the score. The bar is the lower end that `depth` items reach, and
   an item stays listed while its upper end reaches the bar. The list that is left at the end does
   not depend on the order of the scan. Sketch scores are for the unit query, on the view's scale,
   less `origin`. */
#ifndef DISKMIPS_SHORTLIST_H
#define DISKMIPS_SHORTLIST_H

#include "top.h"

typedef struct {
    float upper, lower;
    uint32_t row, segment;
    uint32_t rank : 30; /* of its bucket, in the query's stream */
    uint32_t scored : 1;
    uint32_t inherited : 1; /* from the list that this one was forked from */
} Candidate;

/* A query as one kind of scan takes it. Its score is `step` times the scan's value. */
typedef struct {
    const int8_t *levels;
    float step, inverse_step, shift;
} Rounded;

typedef struct {
    /* What every visit reads comes first, in one line. */
    _Alignas(LINE) Rounded for_sketches;
    Rounded for_outlines;
    float bar;
    float highest_bar; /* outlines are held to this one, which never falls */
    int32_t sum;
    uint32_t span;
    const int8_t *for_rows; /* the levels for sketches, as read_sketches takes them */
    uint32_t count, due, capacity, depth, chosen; /* the list is pruned when it has `due` entries */
    bool has_scored;
    Candidate *candidates;
    uint32_t *places; /* a hash table of the candidates, if an item can be met twice; else NULL */
    float *working;   /* shortlist_working_bytes(capacity), shared with other lists */
    double origin;
    Top top;
} Shortlist;

/* A query's visit to one bucket. */
typedef struct {
    uint32_t slot, rank;
    float base; /* the query's score for the centroid */
    uint16_t query;
    bool first;
    bool rough; /* it scans outlines, and not sketches */
} Visit;

/* The standard error of a sketch, for a unit query, as a share of the item's factor. */
#define SKETCH_ERROR 0.32f
/* The same for an outline, and the outline's factor over the sketch's. */
#define OUTLINE_ERROR 0.605f
#define OUTLINE_FACTOR 3.7f

INLINE size_t shortlist_capacity(size_t depth) { return 6 * depth + 160; }
INLINE size_t shortlist_working_bytes(size_t capacity) {
    return 2 * (capacity + BLOCK) * sizeof(double);
}
INLINE size_t shortlist_places(size_t capacity) {
    return (size_t)2 << (63 - __builtin_clzll(capacity + capacity / 4));
}
INLINE float middle_of(const Candidate *c) { return 0.5f * (c->lower + c->upper); }

void shortlist_start(Shortlist *list);
/* Takes the items that passed a scan of `items` rows from `first_row` on, if their bits are set in
   `live`. An excluded item's value becomes minus infinity. */
void shortlist_collect(Shortlist *list, ScanQuery *scanned, const uint8_t *blocks,
                       const Visit *visit, float base_error, size_t first_row, size_t items,
                       const uint64_t *live);
/* False if the item is excluded, or is listed already. It then keeps the earlier of its ranks. */
bool shortlist_offer(Shortlist *list, float estimate, float reach, uint32_t row, uint32_t segment,
                     uint32_t rank);
/* Fills a copy of the list, which has been given memory of its own. */
void shortlist_fork(Shortlist *copy, const Shortlist *list);
/* Takes what a fork has found. Its exact scores are not kept. */
void shortlist_merge(Shortlist *list, const Candidate *candidates, size_t count);
/* The estimate that `wanted` items reach. The list must have so many. */
float shortlist_nth(const Shortlist *list, size_t wanted);
/* The estimate that just `depth` items reach, or minus infinity if it has fewer. */
float shortlist_last(Shortlist *list);
/* Reranks and emits. Rows are requested some queries ahead of their use. */
void shortlists_finish(Shortlist *lists, size_t count, bool cold, void *working);

#endif
