#include "plan.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>

#include "sorting.h"

static bool is_modest(float x) { return fabsf(x) < 1e6f; }

static bool find_contents(Job *job, View *view, size_t index, size_t b) {
    const Segment *segment = view->segments + index;
    Bucket listed = segment->directory[b];
    size_t guests = segment->guests ? segment->guests[b] : 0, entries = listed.count + guests;
    size_t before = segment->guests ? bytes_before_sketches(entries, guests, view->width) : 0;
    if ((size_t)listed.first_row + listed.count > segment->count || entries > INT32_MAX ||
        !fits_in_file(segment, listed.offset,
                      before + sketch_bytes(entries, view->width, segment->guests)))
        return job_fail(job, BAD_DIRECTORY, index);
    float axis = segment->guests ? segment->axes[b] : 0;
    if (!is_modest(axis) || !is_modest(segment->steps[b]) || !is_modest(segment->spreads[b]) ||
        !is_modest(segment->lengths[b]))
        return job_fail(job, BAD_CENTROID, index);
    const uint8_t *start = segment->values + listed.offset;
    view->contents[segment->first_slot + b] =
        (Contents){start,
                   start + before,
                   listed.first_row,
                   listed.count,
                   (uint32_t)entries,
                   (uint32_t)index,
                   segment->lengths[b] * segment->unit,
                   SKETCH_STEP * segment->spreads[b] * segment->unit,
                   axis * segment->unit > 1e-30f ? 1 / (axis * segment->unit) : 0};
    view->has_guests |= guests > 0;
    view->most_blocks =
        blocks_for(entries) > view->most_blocks ? blocks_for(entries) : view->most_blocks;
    return true;
}

static bool fill_slots(Job *job, View *view, size_t index) {
    Segment *segment = view->segments + index;
    for (size_t i = 0; i < view->dim; i++)
        if (!is_modest(segment->centre[i])) return job_fail(job, BAD_CENTROID, index);
    for (size_t b = 0; b < blocks_for(segment->bucket_count) * BLOCK; b++) {
        size_t slot = segment->first_slot + b, live = 0;
        if (b < segment->bucket_count) {
            if (!find_contents(job, view, index, b)) return false;
            live =
                count_live(segment, segment->directory[b].first_row, segment->directory[b].count);
        }
        view->slot_items[slot] = (uint32_t)live;
        segment->live_buckets += live > 0;
        segment->live_items += live;
        view->slot_steps[slot] = live ? segment->steps[b] * segment->unit : 0;
        float optimism = (float)segment->optimism * (b < segment->leading_buckets ? 2 : 1);
        view->slot_biases[slot] = live ? optimism * segment->spreads[b] * segment->unit : -INFINITY;
    }
    view->has_filter |= segment->live != NULL;
    view->has_outlines |= segment->guests != NULL;
    view->has_plain |= segment->guests == NULL;
    view->live_buckets += segment->live_buckets;
    view->live_items += segment->live_items;
    return true;
}

bool view_prepare_sketches(Job *job, View *view) {
    view->scale = DBL_MAX;
    for (Segment *segment = view->segments; segment < view->segments + view->segment_count;
         segment++) {
        segment->first_slot = view->slot_count;
        view->slot_count += blocks_for(segment->bucket_count) * BLOCK;
        view->scale = fmin(view->scale, segment->scale);
    }
    view->slot_steps = aligned_alloc(
        64, in_lines((view->slot_count + BLOCK) * (3 * sizeof(float) + sizeof(Contents))));
    if (!view->slot_steps) return job_fail(job, NO_MEMORY, 0);
    view->slot_biases = view->slot_steps + view->slot_count;
    view->slot_items = (uint32_t *)(view->slot_biases + view->slot_count);
    view->contents = (Contents *)(view->slot_items + view->slot_count);
    for (size_t index = 0; index < view->segment_count; index++) {
        view->segments[index].unit = (float)(view->scale / view->segments[index].scale);
        view->segments[index].inverse_unit = 1 / view->segments[index].unit;
        if (!fill_slots(job, view, index)) return false;
    }
    return true;
}

void list_buckets(const View *view, Group group, const float *estimates, int64_t budget,
                  size_t wanted, bool judged, void *working, Stream *stream, Step *steps) {
    const uint32_t *items = view->slot_items + group.first_slot;
    float *scores = working;
    uint32_t *found = (uint32_t *)working + group.slots, *order = found + group.slots;
    size_t count;
    estimates += group.first_slot;
    for (;; wanted *= 2) {
        count = find_best(view->kernel, estimates, group.slots, wanted, found);
        stream->listed_items = 0;
        for (size_t i = 0; i < count; i++) {
            scores[i] = estimates[found[i]];
            stream->listed_items += items[found[i]];
        }
        if (stream->listed_items >= budget || count == group.live_buckets || wanted > group.slots)
            break;
    }
    order_descending(view->kernel, scores, count, order, order + group.slots);
    for (size_t i = 0; i < count; i++) {
        size_t slot = group.first_slot + found[order[i]];
        steps[i] = (Step){(uint32_t)slot, scores[order[i]] - view->slot_biases[slot]};
    }
    stream->listed = (uint32_t)count;
    float least_listed = count ? scores[order[count - 1]] : INFINITY;
    if (judged)
        stream->best_unlisted = view->kernel->highest_below(
            estimates, view->slot_biases + group.first_slot, group.slots, least_listed);
}
