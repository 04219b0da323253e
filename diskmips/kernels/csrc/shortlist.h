/* The items whose sketches might put them among a query's best.

   A sketch gives an interval for the score. The bar is the lower end that `depth` items reach, and
   an item stays listed while its upper end reaches the bar. The list that is left at the end does
   not depend on the order of the scan. Sketch scores are for the unit query, on the view's scale,
   less `origin`. */
#ifndef DISKMIPS_SHORTLIST_H
#define DISKMIPS_SHORTLIST_H

#include <float.h>

#include "top.h"

typedef struct {
    float upper, lower;
    uint32_t row, segment;
    uint32_t rank : 31; /* of its bucket, in the query's stream */
    uint32_t scored : 1;
} Candidate;

/* A query as one kind of scan takes it. Its score is `step` times the scan's value. */
typedef struct {
    const int8_t *levels;
    float step, inverse_step;
    float middle; /* the sum of codes that score 0 */
} Rounded;

typedef struct {
    /* What every visit reads comes first, in one line. */
    _Alignas(LINE) Rounded for_sketches;
    Rounded for_outlines;
    float bar;
    float highest_bar;  /* outlines are held to this one, which never falls */
    float rough_origin; /* `origin` as a float */
    uint16_t span;
    uint16_t
        waiting; /* how many of its entries have passed the shared scan, and are not read yet */
    const int8_t *for_rows; /* the levels for sketches, as read_sketches takes them */
    uint32_t count, due, capacity, depth, chosen; /* the list is pruned when it has `due` entries */
    int32_t sum;                                  /* of the levels */
    bool has_scored;
    Candidate *candidates;
    uint32_t *places; /* a hash table of the candidates while an item can be met twice; else NULL */
    float *working;   /* rerank_working_bytes(capacity), shared with other lists */
    double origin;
    Top top;
} Shortlist;

/* A query's visit to one bucket. */
typedef struct {
    uint32_t slot, rank;
    float base; /* the query's score for the centroid */
    uint16_t query;
    bool rough; /* it scans outlines, and not sketches */
} Visit;

/* The standard error of a sketch, for a unit query, as a share of the item's factor. */
#define SKETCH_ERROR 0.32f
/* The same for an outline, and the outline's factor over the sketch's. */
#define OUTLINE_ERROR 0.605f
#define OUTLINE_FACTOR 3.7f

INLINE size_t shortlist_capacity(size_t depth) { return 6 * depth + 160; }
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
/* Fills the table, and keeps it up to date until it is given NULL. */
void shortlist_use_places(Shortlist *list, uint32_t *places);
/* Raises the bar, and drops what no longer reaches it. */
void shortlist_prune(Shortlist *list);
/* Keeps only the candidates from `from` on that reach the bar. */
void shortlist_keep(Shortlist *list, size_t from, float bar);
/* The lower end that `wanted` items reach, and at most `spare` more. */
float shortlist_lower(const Shortlist *list, size_t wanted, size_t spare);
/* The estimate that `wanted` items reach. The list must have so many. */
float shortlist_nth(const Shortlist *list, size_t wanted);
/* The estimate that just `depth` items reach, or minus infinity if it has fewer. */
float shortlist_last(Shortlist *list);
void shortlist_fetch(const Shortlist *list, size_t from, size_t to, bool cold);
/* Its exact score, which goes to the top if it is new. */
double shortlist_score(Shortlist *list, Candidate *c);
/* An exact score as a sketch score, rounded down so that an equal item is not lost. */
float on_sketch_scale(const Shortlist *list, double score);

/* The lists of a batch are too many for the nearer caches. */
INLINE void shortlist_fetch_itself(const Shortlist *list) {
    fetch_lines(list->candidates, least(list->count * sizeof(Candidate) + 1, FETCHED_BYTES));
}

/* The entry that holds this item's place in the list plus one, or the empty one where it would. */
INLINE uint32_t *place_of(const Shortlist *list, uint32_t row, uint32_t segment) {
    size_t size = shortlist_places(list->capacity);
    size_t at = (size_t)(uint32_t)((row ^ segment << 24) * 2654435769u) * size >> 32;
    for (;; at = (at + 1) & (size - 1)) {
        uint32_t place = list->places[at];
        if (!place || (list->candidates[place - 1].row == row &&
                       list->candidates[place - 1].segment == segment))
            return list->places + at;
    }
}

/* False if the item is excluded, or is listed already. It then keeps the earlier of its ranks. */
INLINE bool shortlist_offer(Shortlist *list, float upper, float lower, uint32_t row,
                            uint32_t segment, uint32_t rank) {
    /* A damaged sketch can give values that are not finite. */
    if (!(fabsf(upper) + fabsf(lower) <= FLT_MAX)) return false;
    if (list->top.excluded_count && top_excludes(&list->top, segment, row)) return false;
    if (list->places) {
        uint32_t *place = place_of(list, row, segment);
        if (*place) {
            Candidate *known = list->candidates + *place - 1;
            known->rank = rank < known->rank ? rank : known->rank;
            return false;
        }
        *place = list->count + 1;
    }
    list->candidates[list->count++] = (Candidate){upper, lower, row, segment, rank, false};
    if (list->count >= list->due) shortlist_prune(list);
    return true;
}

#endif
