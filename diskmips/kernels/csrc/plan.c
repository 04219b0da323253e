#include "plan.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>

#include "contents.h"
#include "sorting.h"

static bool is_modest(float x) { return fabsf(x) < 1e6f; }

static bool fill_slots(Job *job, View *view, size_t index) {
    Segment *segment = view->segments + index;
    for (size_t i = 0; i < view->dim; i++)
        if (!is_modest(segment->centre[i])) return job_fail(job, BAD_CENTROID, index);
    for (size_t b = 0; b < blocks_for(segment->bucket_count) * BLOCK; b++) {
        size_t slot = segment->first_slot + b, live = 0;
        if (b < segment->bucket_count) {
            Bucket bucket = segment->directory[b];
            view->has_guests |= entries_of(segment, b) > bucket.count;
            if ((size_t)bucket.first_row + bucket.count > segment->count ||
                !fits_in_file(segment, bucket.offset, all_bytes(view, segment, b)))
                return job_fail(job, BAD_DIRECTORY, index);
            if (!is_modest(segment->steps[b]) || !is_modest(segment->spreads[b]) ||
                !is_modest(segment->lengths[b]))
                return job_fail(job, BAD_CENTROID, index);
            live = count_live(segment, bucket.first_row, bucket.count);
        }
        view->slot_segments[slot / BLOCK] = (uint32_t)index;
        view->slot_items[slot] = (uint32_t)live;
        segment->live_buckets += live > 0;
        segment->live_items += live;
        view->slot_steps[slot] = live ? segment->steps[b] * segment->unit : 0;
        float optimism = (float)segment->optimism * (b < segment->leading_buckets ? 2 : 1);
        view->slot_biases[slot] = live ? optimism * segment->spreads[b] * segment->unit : -INFINITY;
    }
    size_t bytes = segment->value_bytes / (segment->bucket_count + 1);
    view->bytes_a_bucket = bytes > view->bytes_a_bucket ? bytes : view->bytes_a_bucket;
    view->has_outlines |= segment->guests != NULL;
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
    view->slot_steps = aligned_alloc(64, (view->slot_count + BLOCK) * 4 * sizeof(float));
    if (!view->slot_steps) return job_fail(job, NO_MEMORY, 0);
    view->slot_biases = view->slot_steps + view->slot_count;
    view->slot_items = (uint32_t *)(view->slot_biases + view->slot_count);
    view->slot_segments = view->slot_items + view->slot_count;
    for (size_t index = 0; index < view->segment_count; index++) {
        view->segments[index].unit = (float)(view->scale / view->segments[index].scale);
        view->segments[index].inverse_unit = 1 / view->segments[index].unit;
        if (!fill_slots(job, view, index)) return false;
    }
    return true;
}

/* Finds at least the `wanted` best buckets, and returns how many. Folding the scores into a short
   list of maxima gives a bar that so many of them reach. */
static size_t gather(const Kernel *kernel, const float *estimates, size_t slots, size_t wanted,
                     float *maxima, uint32_t *found) {
    size_t folded = blocks_for(2 * wanted) * BLOCK;
    float bar = -FLT_MAX;
    if (2 * folded <= slots) {
        kernel->fold_maxima(estimates, slots, maxima, folded);
        bar = kernel->cut_at(maxima, folded, wanted, wanted / 8 + 1);
    } else if (wanted < slots) {
        bar = kernel->cut_at(estimates, slots, wanted, wanted / 8 + 1);
    }
    return kernel->find_at_least(estimates, slots, bar > -FLT_MAX ? bar : -FLT_MAX, found);
}

void list_buckets(const View *view, Group group, const float *estimates, int64_t budget,
                  size_t wanted, bool judged, void *working, Stream *stream, Step *steps) {
    const uint32_t *items = view->slot_items + group.first_slot;
    float *scores = working;
    uint32_t *found = (uint32_t *)working + group.slots, *order = found + group.slots;
    size_t count;
    estimates += group.first_slot;
    for (;; wanted *= 2) {
        count = gather(view->kernel, estimates, group.slots, wanted, scores, found);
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
