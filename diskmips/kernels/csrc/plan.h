/* Streams a query's learned buckets in descending order of s-hat.

   Only the start of the order is worked out, with room to spare. A stream that runs out lists a
   longer start and keeps its place. */
#ifndef DISKMIPS_PLAN_H
#define DISKMIPS_PLAN_H

#include "search.h"

typedef struct {
    uint32_t slot;
    float base; /* the query's score for the centroid */
} Step;

/* One query's way through the buckets that share a budget. */
typedef struct {
    size_t first; /* of its steps, among those of its piece */
    uint32_t listed, taken;
    int64_t listed_items, probed;
    float best_unlisted; /* the highest score for a centroid beyond the list, if the query is judged
                          */
} Stream;

/* The slots of the buckets that share a budget, and what qualifies in them. */
typedef struct {
    size_t first_slot, slots, live_buckets;
    int64_t live_items;
} Group;

/* Working memory, in words for each slot of the view. */
enum { LISTING_WORDS = 5 };

INLINE Group group_of(const Search *search, size_t group) {
    const View *view = search->view;
    const Segment *segment = view->segments + group;
    if (search->budget_count == 1)
        return (Group){0, view->slot_count, view->live_buckets, (int64_t)view->live_items};
    return (Group){segment->first_slot, blocks_for(segment->bucket_count) * BLOCK,
                   segment->live_buckets, (int64_t)segment->live_items};
}

/* Writes the start of the order to `steps`, given the s-hat of every slot: about `wanted` buckets,
   and at least enough for the budget. `steps` has room for every slot of the group. */
void list_buckets(const View *view, Group group, const float *estimates, int64_t budget,
                  size_t wanted, bool judged, void *working, Stream *stream, Step *steps);

#endif
