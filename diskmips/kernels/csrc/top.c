#include "top.h"

#include <stdlib.h>

#include "advice.h"

bool top_start(Top *top, Job *job, size_t index, Hit *heap) {
    const Search *search = job->context;
    const View *view = search->view;
    const float *query = search->queries + index * view->dim;
    *top = (Top){.job = job, .search = search, .query = query, .heap = heap, .index = index,
                 .floor = search->min_score, .best_hidden = -INFINITY,
                 .norm = sqrt(view->kernel->dot(query, query, false, view->dim))};
    if (top->norm) top->best_hidden = search->usual_score * top->norm;
    if (search->spans) {
        top->excluded = search->excluded + search->spans[2 * index];
        top->excluded_count = (size_t)(search->spans[2 * index + 1] - search->spans[2 * index]);
    }
    return isfinite(top->norm) || job_fail(job, BAD_QUERY, index);
}

/* Ties go by place in the index, so that the order of the scan does not show in the answer. */
INLINE bool worse(Hit a, Hit b) {
    if (a.score != b.score) return a.score < b.score;
    return a.segment != b.segment ? a.segment > b.segment : a.row > b.row;
}

void top_insert(Top *top, Hit hit) {
    Hit *heap = top->heap;
    size_t k = top->search->k, at = 0;
    if (!(hit.score >= top->floor)) return;
    if (top->count < k) {
        for (at = top->count++; at && worse(hit, heap[(at - 1) / 2]); at = (at - 1) / 2)
            heap[at] = heap[(at - 1) / 2];
    } else {
        if (worse(hit, heap[0])) return;
        for (size_t child; (child = 2 * at + 1) < k; at = child) {
            child += child + 1 < k && worse(heap[child + 1], heap[child]);
            if (worse(hit, heap[child])) break;
            heap[at] = heap[child];
        }
    }
    heap[at] = hit;
    if (top->count == k) top->floor = heap[0].score;
}

static int64_t label_of(const Top *top, size_t segment, size_t row) {
    const Segment *source = top->search->view->segments + segment;
    uint32_t ordinal = source->ordinals[row];
    if (ordinal >= source->count) return job_fail(top->job, BAD_ORDINAL, segment);
    return source->ids ? source->ids[ordinal] : (int64_t)((uint64_t)source->first_label + ordinal);
}

bool top_excludes(const Top *top, size_t segment, size_t row) {
    int64_t label = label_of(top, segment, row);
    return top->excluded[bisect(top->excluded, top->excluded_count, label)] == label;
}

void top_consider(Top *top, size_t segment, size_t row, bool late) {
    double score = top_score(top, segment, row);
    if (score < top->floor) return;
    if (top->excluded_count && top_excludes(top, segment, row))
        top->best_hidden = fmax(top->best_hidden, score);
    else
        top_insert(top, (Hit){.score = score, .row = (uint32_t)row, .segment = segment, .late = late});
}

void top_fetch_labels(const Top *top, bool cold) {
    for (const Hit *hit = top->heap; hit < top->heap + top->count; hit++)
        fetch_ahead(top->search->view->segments[hit->segment].ordinals + hit->row, 4, cold);
}

INLINE bool precedes(const Hit *a, const Hit *b) {
    return (a->score > b->score) | ((a->score == b->score) & (a->label < b->label));
}

static int output_order(const void *a, const void *b) { return precedes(b, a) - precedes(a, b); }

static void sort_hits(Hit *hits, size_t count) {
    if (count > 32) {
        qsort(hits, count, sizeof *hits, output_order);
        return;
    }
    /* A heap is roughly worst first, so inserting from its far end moves little. */
    Hit sorted[32];
    for (size_t done = 0; done < count; done++) {
        Hit hit = hits[count - 1 - done];
        size_t at = done;
        for (; at && precedes(&hit, &sorted[at - 1]); at--) sorted[at] = sorted[at - 1];
        sorted[at] = hit;
    }
    memcpy(hits, sorted, count * sizeof *hits);
}

void top_emit(Top *top) {
    const Search *search = top->search;
    size_t k = search->k, late = 0;
    for (Hit *hit = top->heap; hit < top->heap + top->count; hit++) {
        late += hit->late;
        hit->label = label_of(top, hit->segment, hit->row);
    }
    sort_hits(top->heap, top->count);
    for (size_t i = 0; i < k; i++) {
        search->labels[top->index * k + i] = i < top->count ? top->heap[i].label : -1;
        search->scores[top->index * k + i] = i < top->count ? top->heap[i].score : -INFINITY;
    }
    int64_t *stats = search->stats + top->index * STATS;
    stats[STAT_COUNT] = (int64_t)top->count;
    stats[STAT_PROBED] = (int64_t)top->probed;
    stats[STAT_RERANKED] = (int64_t)top->reranked;
    stats[STAT_LATE] = (int64_t)late;
    stats[STAT_HIDDEN] = top->best_hidden > -INFINITY && top->best_hidden >= top->floor;
}
