#include "plan.h"

#include <float.h>
#include <stdlib.h>

static size_t count_live(const Segment *segment, size_t row, size_t count) {
    if (!segment->live) return count;
    size_t total = 0, end = row + count;
    for (; row < end && row % 8; row++) total += bit_at(segment->live, row);
    for (; row + 8 <= end; row += 8) total += (size_t)__builtin_popcount(segment->live[row / 8]);
    for (; row < end; row++) total += bit_at(segment->live, row);
    return total;
}

static bool is_modest(float x) { return fabsf(x) < 1e6f; }

static bool fill_slots(Job *job, View *view, size_t index) {
    const Segment *segment = view->segments + index;
    for (size_t i = 0; i < view->dim; i++)
        if (!is_modest(segment->centre[i])) return job_fail(job, BAD_CENTROID, index);
    for (size_t b = 0; b < blocks_for(segment->bucket_count) * BLOCK; b++) {
        size_t slot = segment->first_slot + b, live = 0;
        if (b < segment->bucket_count) {
            Bucket bucket = segment->directory[b];
            if ((size_t)bucket.first_row + bucket.count > segment->count ||
                !fits_in_file(segment, bucket.offset, blocks_for(bucket.count) * block_bytes(view->width)))
                return job_fail(job, BAD_DIRECTORY, index);
            if (!is_modest(segment->steps[b]) || !is_modest(segment->spreads[b]) || !is_modest(segment->lengths[b]))
                return job_fail(job, BAD_CENTROID, index);
            live = count_live(segment, bucket.first_row, bucket.count);
        }
        view->slot_segments[slot / BLOCK] = (uint32_t)index;
        view->slot_weights[slot] = (float)live;
        view->slot_steps[slot] = live ? segment->steps[b] * segment->unit : 0;
        view->slot_biases[slot] = live ? (float)segment->optimism * segment->spreads[b] * segment->unit : -INFINITY;
    }
    return true;
}

bool view_prepare_sketches(Job *job, View *view) {
    view->scale = DBL_MAX;
    for (Segment *segment = view->segments; segment < view->segments + view->segment_count; segment++) {
        segment->first_slot = view->slot_count;
        view->slot_count += blocks_for(segment->bucket_count) * BLOCK;
        view->scale = fmin(view->scale, segment->scale);
    }
    view->slot_steps = aligned_alloc(64, (view->slot_count + BLOCK) * 4 * sizeof(float));
    if (!view->slot_steps) return job_fail(job, NO_MEMORY, 0);
    view->slot_biases = view->slot_steps + view->slot_count;
    view->slot_weights = view->slot_biases + view->slot_count;
    view->slot_segments = (uint32_t *)(view->slot_weights + view->slot_count);
    for (size_t index = 0; index < view->segment_count; index++) {
        view->segments[index].unit = (float)(view->scale / view->segments[index].scale);
        if (!fill_slots(job, view, index)) return false;
    }
    return true;
}

/* Gathers a few more buckets than the budget takes, and returns how many. Folding the scores into
   a short list of maxima gives a bar that at least `wanted` of them reach. */
static size_t gather(Planner *planner, const Kernel *kernel, const float *estimates,
                     const float *weights, size_t slots, float budget, size_t wanted, float *total) {
    for (;; wanted *= 2) {
        size_t folded = blocks_for(2 * wanted) * BLOCK;
        float bar = -FLT_MAX;
        if (2 * folded <= slots) {
            kernel->fold_maxima(estimates, slots, planner->maxima, folded);
            bar = kernel->weighted_cut(planner->maxima, NULL, folded, (float)wanted);
        }
        size_t count = kernel->find_at_least(estimates, slots, bar, planner->found);
        uint64_t weight = 0;
        for (size_t i = 0; i < count; i++) {
            planner->scores[i] = estimates[planner->found[i]];
            weight += (uint32_t)(planner->weights[i] = weights[planner->found[i]]);
        }
        for (size_t i = count; i % BLOCK; i++) planner->scores[i] = -INFINITY, planner->weights[i] = 0;
        *total = (float)weight;
        if (*total >= budget || bar == -FLT_MAX) return count;
    }
}

static void plan_slots(Planner *planner, const Search *search, const float *estimates, size_t first,
                       size_t slots, size_t group, size_t query, Top *top) {
    const View *view = search->view;
    const Kernel *kernel = view->kernel;
    float budget = (float)search->budgets[group], total;
    size_t *expected = planner->expected + group;
    size_t count = gather(planner, kernel, estimates + first, view->slot_weights + first, slots, budget,
                          *expected + *expected / 4 + 2, &total);
    if (!count) return;
    size_t padded = blocks_for(count) * BLOCK;
    const float *scores = planner->scores;
    float bar = kernel->weighted_cut(scores, planner->weights, padded, budget);
    /* Nothing is late in a plan that leaves nothing out. */
    bool has_late = search->mark_late && total >= budget;
    float halfway = has_late ? kernel->weighted_cut(scores, planner->weights, padded, budget / 2) : -INFINITY;

    /* The best bucket comes first, to set a high bar for the rest. */
    size_t best = group ? SIZE_MAX : kernel->argmax(scores, padded);
    uint32_t *chosen = (uint32_t *)planner->maxima;
    size_t taken = kernel->find_at_least(scores, padded, bar, chosen);
    int64_t probed = 0;
    for (size_t i = 0; i < taken; i++) probed += (int64_t)planner->weights[chosen[i]];
    /* Of buckets tied at the bar, the first few may be enough. */
    for (size_t i = taken; i-- && probed > search->budgets[group];) {
        if (scores[chosen[i]] != bar) continue;
        int64_t without = probed - (int64_t)planner->weights[chosen[i]];
        if (without < search->budgets[group]) break;
        probed = without;
        chosen[i] = chosen[--taken];
    }
    Visit *visits = planner->visits + planner->visit_count;
    for (size_t i = 0; i < taken; i++) {
        size_t at = chosen[i], slot = first + planner->found[at];
        visits[i].slot = (uint32_t)slot;
        visits[i].query = (uint16_t)query;
        visits[i].first = at == best;
        visits[i].late = scores[at] <= halfway;
        visits[i].base = scores[at] - view->slot_biases[slot];
    }
    planner->visit_count += taken;
    top->probed += (size_t)probed;
    *expected = (3 * *expected + taken + 3) / 4;
}

void plan_query(Planner *planner, const Search *search, const float *estimates, size_t query, Top *top) {
    const View *view = search->view;
    if (search->budget_count == 1) {
        plan_slots(planner, search, estimates, 0, view->slot_count, 0, query, top);
        return;
    }
    for (size_t index = 0; index < view->segment_count; index++) {
        const Segment *segment = view->segments + index;
        plan_slots(planner, search, estimates, segment->first_slot,
                   blocks_for(segment->bucket_count) * BLOCK, index, query, top);
    }
}
